//! Tests that need the test cluster: its machines, its network, its audit log and its S3 server.

use std::env;
use std::time::Duration;

use atoll_client::Client;
use atoll_e2e::{metric, seeded_bytes};
use kube::ResourceExt;
use serde_json::Value;
use tokio::time::sleep;

use crate::harness::Strictness::{FirstTry, Retried};
use crate::harness::{
    GROUP, Load, NODES, Sandbox, context, is_serving, lives, machine_of, until, until_true,
};

/// Runs a line when the test ends, however it does.
struct Afterwards<'a>(&'a Sandbox, String);

impl Drop for Afterwards<'_> {
    fn drop(&mut self) {
        self.0.clean_up(&self.1);
    }
}

/// The folder of the test cluster.
fn test_cluster() -> String {
    let folder = env::var("ATOLL_TEST_CLUSTER").ok().filter(|_| context() == "atoll-test");
    folder.expect("this test needs e2e/cluster/test; on your own cluster, add `--skip machines::`")
}

#[tokio::test]
async fn draining_one_kubernetes_node_and_cutting_the_power_of_another_loses_nothing() {
    test_cluster();
    let sandbox = Sandbox::alone("power").await.with_cluster().await;
    let _repair = Afterwards(&sandbox, "machine on node-3; kubectl uncordon node-2".into());
    let on = async |machine| {
        let pods = sandbox.pods(NODES).await.into_iter();
        Vec::from_iter(
            pods.filter(|pod| pod.spec.as_ref().unwrap().node_name.as_deref() == Some(machine)),
        )
    };
    let throughout = Load::start(&sandbox, Retried).await;

    let strict = Load::start(&sandbox, FirstTry).await;
    assert_eq!(on("node-2").await.len(), 1);
    sandbox.run("kubectl drain node-2 --timeout 3m").await;
    sandbox.until_ready().await;
    assert_eq!((on("node-2").await.len(), sandbox.failovers().await), (0, 0.0));
    strict.finish(&sandbox.client().await).await;
    // Both coordinators may be on node-3 by now. The operator does not move one by itself.
    sandbox.run("kubectl uncordon node-2 && kubectl scale bg quickstart --replicas 4").await;
    sandbox.run(&format!("kubectl delete pod {}", sandbox.leader().await)).await;
    sandbox.until_ready().await;

    let (client, victims) = (sandbox.client().await, on("node-3").await);
    assert!(!victims.is_empty());
    sandbox.run("machine off node-3").await;
    until_true("the buckets have moved", async || {
        let nodes = client.status().await.unwrap().nodes;
        nodes.len() == 4 - victims.len() && nodes.iter().map(|node| node.buckets).sum::<u32>() == 16
    })
    .await;
    // Kubernetes has noticed nothing yet.
    assert!(on("node-3").await.iter().all(is_serving));

    until_true("the pods are given up", async || {
        on("node-3").await.iter().all(|pod| pod.metadata.deletion_timestamp.is_some())
    })
    .await;
    until_true("they are replaced", async || {
        sandbox.pods(NODES).await.iter().filter(|pod| is_serving(pod)).count() == 4
    })
    .await;
    sandbox.run("machine on node-3").await;
    sandbox.until_ready().await;
    throughout.finish(&client).await;
}

#[tokio::test]
async fn without_the_api_server_requests_go_on_and_no_pod_restarts() {
    /// Longer than it takes any liveness probe to fail, or the operator's lease to end.
    const OUTAGE: Duration = Duration::from_secs(35);
    test_cluster();
    let sandbox = Sandbox::alone("outage").await.with_cluster().await;
    let (mut load, before) =
        (Load::start(&sandbox, FirstTry).await, lives(&sandbox.pods("").await));
    {
        let _repair = Afterwards(&sandbox, "machine on api-server".into());
        sandbox.run("machine off api-server").await;
        sandbox.fails("kubectl get pods", "refused").await;
        sleep(OUTAGE).await;
        load.until_progress().await;
    }
    sandbox.run("kubectl scale bg quickstart --replicas 4").await;
    sandbox.until_ready().await;
    load.finish(&sandbox.client().await).await;
    let after = lives(&sandbox.pods("").await);
    assert!(before.iter().all(|life| after.contains(life)), "{before:?} {after:?}");
}

#[tokio::test]
async fn a_cut_off_owner_acknowledges_nothing_even_on_an_open_connection() {
    test_cluster();
    let s3 = env::var("ATOLL_TEST_S3_ENDPOINT").expect("this test needs e2e/cluster/test");
    let sandbox = Sandbox::shared("cut-off").await.with_operator().await;
    sandbox
        .run(&format!(
            "kubectl create secret generic s3-credentials --from-env-file <(env | grep ^AWS_)
            sed 's|example|quickstart|; s|1Gi|256Mi|; s|bucket: my-bucket|bucket: atoll\\n    endpoint: {s3}|' \
                manifests/s3.yaml | kubectl apply -f -"
        ))
        .await;
    sandbox.until_ready().await;
    sandbox.until_reason("StorageVolume", GROUP, "Opened").await;

    let (client, victim) = (sandbox.client().await, sandbox.pods(NODES).await.remove(0));
    let nodes = client.status().await.unwrap().nodes;
    let node = nodes.iter().find(|node| node.name == victim.name_any()).unwrap();
    let pinned = Client::builder(&node.grpc).password(sandbox.password().await).direct(false);
    let pinned = pinned.timeout(Duration::from_secs(3)).connect().await.unwrap();
    // Enough for some to be the victim's own. It caches them all.
    let keys = Vec::from_iter((0..48).map(|number| format!("key-{number}")));
    for key in &keys {
        pinned.put(key, "before").await.unwrap();
        pinned.get(key).await.unwrap();
    }

    // It reaches neither its peers nor the volume. Only this test and the kubelet reach it.
    let ip = victim.status.as_ref().unwrap().pod_ip.as_ref().unwrap();
    let firewall = |action| {
        let rule =
            format!("machine exec {} iptables {action} FORWARD -s {ip}", machine_of(&victim));
        format!(
            "{rule} -j DROP; {rule} -d $ATOLL_TEST_S3_IP -p tcp -m multiport --sports 7400,9400 -j ACCEPT"
        )
    };
    let repair = Afterwards(&sandbox, firewall("-D"));
    sandbox.run(&firewall("-I")).await;
    let write_to_both = async |key| {
        let (stale, fresh) = tokio::join!(pinned.put(key, "stale"), client.put(key, "after"));
        assert!(stale.is_err() && fresh.is_ok(), "{key}: {stale:?}, {fresh:?}");
        assert!(pinned.get(key).await.is_err(), "{key}");
    };
    futures::future::join_all(keys.iter().map(write_to_both)).await;
    assert_eq!(metric(&node.metrics, "atoll_lease_valid").await.unwrap(), 0.0);

    drop(repair);
    until_true("it has found its seal and joined anew", async || {
        let nodes = client.status().await.unwrap().nodes;
        nodes.len() == 3 && nodes.iter().all(|node| node.ready)
    })
    .await;
}

#[tokio::test]
async fn an_owner_that_reaches_only_the_volume_is_fenced_and_loses_nothing() {
    test_cluster();
    let sandbox = Sandbox::shared("fenced").await.with_cluster().await;
    let (client, victim) = (sandbox.client().await, sandbox.pods(NODES).await.remove(0));
    let (machine, ip) = (machine_of(&victim), victim.status.unwrap().pod_ip.unwrap());
    let pinned = Client::builder(format!("{ip}:7400")).password(sandbox.password().await);
    let pinned = pinned.direct(false).timeout(Duration::from_secs(1)).connect().await.unwrap();
    let firewall = |action| {
        let rule = format!("machine exec {machine} iptables {action} FORWARD -j DROP -p tcp");
        format!("{rule} -s {ip} --dport 7400; {rule} -d {ip} --dport 7400 ! -s $ATOLL_TEST_S3_IP")
    };
    let _repair = Afterwards(&sandbox, firewall("-D"));
    sandbox.run(&firewall("-I")).await;

    // It may go on writing its own keys until its log is sealed, and not after.
    let (mut acknowledged, mut rounds) = (Vec::new(), 0..);
    until_true("it is evicted", async || {
        let is_evicted = client.status().await.unwrap().nodes.len() == 2;
        let round = rounds.next().unwrap();
        let write = async |number| {
            let key = format!("key-{round}-{number}");
            pinned.put(&key, "v").await.is_ok().then_some(key)
        };
        let written = Vec::from_iter(
            futures::future::join_all((0..48).map(write)).await.into_iter().flatten(),
        );
        assert!(!is_evicted || written.is_empty(), "{written:?}");
        acknowledged.extend(written);
        is_evicted
    })
    .await;
    assert!(client.batch_get(&acknowledged).await.unwrap().iter().all(Option::is_some));
}

#[tokio::test]
async fn a_claim_with_other_files_is_refused_until_the_volume_has_a_folder_of_its_own() {
    test_cluster();
    let sandbox = Sandbox::shared("sub-path").await.with_operator().await;
    let folder = sandbox
        .run(
            "sed '/^---/,$d' manifests/claim.yaml | kubectl apply -f - >&2
            kubectl wait --for 'jsonpath={.status.phase}=Bound' pvc/shared-data >&2
            volume=$(kubectl get pvc shared-data -o jsonpath={.spec.volumeName})
            kubectl get pv $volume -o jsonpath={.spec.hostPath.path}",
        )
        .await;
    sandbox.run(&format!("mkdir {folder}/logs && echo mine >{folder}/logs/app.log")).await;
    sandbox.apply("StorageVolume", GROUP, "{claim: {existing: shared-data}}").await;
    sandbox.apply("Coordinator", GROUP, "{volume: quickstart, replicas: 1}").await;
    sandbox.apply("BuddyGroup", GROUP, "{coordinator: quickstart, replicas: 1}").await;
    let message = sandbox.until_reason("StorageVolume", GROUP, "VolumeUnusable").await;
    assert!(message.contains("other files") && message.contains("claim.subPath"), "{message}");

    sandbox.patch("storagevolume/quickstart", r#"{"claim": {"subPath": "apps/atoll"}}"#).await;
    sandbox.until_ready().await;
    sandbox.client().await.put("k", "v").await.unwrap();
    let others = format!("cd {folder} && find . -path ./apps -prune -o -print | sort");
    assert_eq!(sandbox.run(&others).await, ".\n./logs\n./logs/app.log\n");
    sandbox.fails("kubectl delete pvc shared-data", "atoll.dev/delete-data=true").await;
}

#[tokio::test]
async fn the_first_pods_of_a_cluster_refuse_an_emptied_volume_until_it_is_back() {
    test_cluster();
    let sandbox = Sandbox::shared("emptied").await.with_small_cluster().await;
    sandbox.client().await.put("k", "v").await.unwrap();
    let all = "atoll.dev/coordinator";
    until_true("every pod has the volume's id", async || {
        let pods = sandbox.pods(all).await;
        pods.iter().all(|pod| pod.annotations().contains_key("atoll.dev/volume-id"))
    })
    .await;
    let signal = async |name| {
        for pod in sandbox.pods(all).await {
            let (machine, uid) = (machine_of(&pod), pod.uid().unwrap());
            let find = format!("grep -l {uid} /proc/$p/cgroup >/dev/null && kill -{name} $p");
            let each = format!("for p in $(pgrep -x atoll); do {find}; done; true");
            sandbox.run(&format!("machine exec {machine} sh -c '{each}'")).await;
        }
    };
    let folder = "volume=$(kubectl get pvc quickstart-data -o jsonpath={.spec.volumeName})
        kubectl get pv $volume -o jsonpath={.spec.hostPath.path}";
    let (folder, elsewhere) = (sandbox.run(folder).await, tempfile::tempdir().unwrap());
    let elsewhere = elsewhere.path().display();

    signal("STOP").await;
    sandbox.run(&format!("mv {folder}/* {elsewhere}")).await;
    signal("KILL").await;
    let message = sandbox.until_reason("StorageVolume", GROUP, "VolumeUnusable").await;
    assert!(message.contains("is not the volume"), "{message}");
    assert_eq!(sandbox.run(&format!("ls -A {folder}")).await, "");

    sandbox.run(&format!("mv {elsewhere}/* {folder}")).await;
    sandbox.until_ready().await;
    assert_eq!(sandbox.client().await.get("k").await.unwrap().unwrap().value, "v");
}

#[tokio::test]
async fn a_settled_idle_cluster_causes_no_api_writes() {
    let audit_log = format!("{}/logs/audit", test_cluster());
    let sandbox = Sandbox::shared("idle").await.with_cluster().await;
    let user = format!("system:serviceaccount:{}:atoll-operator", sandbox.namespace);
    let writes = || {
        let log = std::fs::read_to_string(&audit_log).unwrap();
        let entries = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let own = entries
            .filter(|e| e["user"]["username"] == user && e["objectRef"]["resource"] != "leases");
        Vec::from_iter(own.map(|entry| entry["requestURI"].to_string()))
    };
    let until_passes = async |count: f64| {
        let passes = async || {
            sandbox
                .metric("app.kubernetes.io/name=atoll-operator", "atoll_operator_passes_total")
                .await
        };
        let wanted = passes().await + count;
        until("the operator has looked again", async || (passes().await >= wanted).then_some(()))
            .await;
    };
    until_passes(1.0).await;
    let before = writes();
    assert!(before.iter().any(|uri| uri.contains("/pods")));

    sandbox.run("kubectl annotate atoll,pods,services,pdb --all note=added-by-someone-else").await;
    until_passes(1.0).await;
    until_passes(2.0).await;
    assert_eq!(writes(), before);
}

#[tokio::test]
#[ignore = "needs a test cluster that was started with ATOLL_TEST_IPV6=1"]
async fn a_cluster_runs_on_ipv6() {
    test_cluster();
    let sandbox = Sandbox::shared("ipv6").await.with_cluster().await;
    let (client, load) = (sandbox.client().await, Load::start(&sandbox, FirstTry).await);
    assert!(
        client.status().await.unwrap().nodes.iter().all(|node| node.grpc.starts_with("[fd78:"))
    );
    client.put("large", seeded_bytes(0, 1 << 20)).await.unwrap();
    sandbox.run("kubectl scale bg quickstart --replicas 2").await;
    sandbox.until_ready().await;
    assert!(client.get("large").await.unwrap().unwrap().value == seeded_bytes(0, 1 << 20));
    load.finish(&client).await;
    assert_eq!(sandbox.failovers().await, 0.0);
}
