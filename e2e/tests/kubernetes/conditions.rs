//! Mistakes are refused, or show as conditions that say what to do.

use serde_json::json;

use crate::harness::{GROUP, NODES, Sandbox, machine_of};

#[tokio::test]
async fn the_api_server_refuses_a_bad_spec_in_plain_words() {
    let sandbox = Sandbox::shared("rules").await;
    for (kind, spec, expected) in [
        ("BuddyGroup", "{}", "spec.coordinator: Required"),
        ("BuddyGroup", "{coordinator: c, replica: 3}", "unknown field"),
        ("BuddyGroup", "{coordinator: c, replicas: -1}", "choose from 0 to 1000"),
        ("BuddyGroup", "{coordinator: c, memory: 256m}", "such as 512Mi or 2Gi"),
        ("BuddyGroup", "{coordinator: c, memory: 32Mi}", "at least 64Mi"),
        ("BuddyGroup", "{coordinator: c, cacheSize: 193Mi}", "must leave 40Mi, and a quarter"),
        ("BuddyGroup", "{coordinator: c, memory: 64Mi, cacheSize: 25Mi}", "must leave 40Mi"),
        ("Coordinator", "{volume: v, replicas: 0}", "choose from 1 to 5"),
        ("Coordinator", "{volume: v, leaseDuration: '2'}", "from 200ms to 1m"),
        ("Coordinator", "{volume: v, leaseDuration: 2m}", "from 200ms to 1m"),
        ("StorageVolume", "{claim: {}, s3: {bucket: b}}", "not both"),
        ("StorageVolume", "{s3: {bucket: b, endpoint: 'minio:9000'}}", "must start with https://"),
        ("StorageVolume", "{claim: {subPath: a/../../b}}", "write a relative path"),
        ("StorageVolume", "{sizeLimit: lots}", "such as 512Mi or 2Gi"),
        ("StorageVolume", "{s3: {bucket: b, caBundle: {key: k}}}", "one of secret and configMap"),
        (
            "StorageVolume",
            "{s3: {bucket: b, credentialsSecret: s, instanceRole: true}}",
            "not both",
        ),
    ] {
        let error = sandbox.try_apply(kind, "bad", spec).await.expect_err(spec);
        assert!(error.contains(expected), "{spec}: {error}");
    }
    let error = sandbox.try_apply("BuddyGroup", "a.b", "{coordinator: c}").await.unwrap_err();
    assert!(error.contains("up to 40 lowercase letters"), "{error}");

    sandbox.apply("BuddyGroup", "good", "{coordinator: c, cacheSize: 192Mi}").await;
    let defaults = "kubectl get bg good -o jsonpath='{.spec.replicas} {.spec.memory} {.spec.role}'";
    assert_eq!(sandbox.run(defaults).await, "3 256Mi Home");
    sandbox
        .run("kubectl apply --dry-run=server -f manifests/s3.yaml -f manifests/claim.yaml")
        .await;
}

#[tokio::test]
async fn each_missing_piece_is_named_until_it_is_there() {
    let sandbox = Sandbox::shared("missing").await.with_operator().await;
    let says = async |kind, name, reason, expected: &str| {
        let message = sandbox.until_reason(kind, name, reason).await;
        assert!(message.contains(expected), "{kind} {name}: {message}");
    };
    sandbox.run("kubectl create service clusterip quickstart --tcp 80").await;
    sandbox.apply("BuddyGroup", GROUP, "{coordinator: typo, replicas: 2}").await;
    says("BuddyGroup", GROUP, "CoordinatorNotFound", "no Coordinator named `typo`").await;
    sandbox.patch("buddygroup/quickstart", r#"{"coordinator": "quickstart"}"#).await;
    sandbox.apply("Coordinator", GROUP, "{volume: quickstart, replicas: 1}").await;
    says("Coordinator", GROUP, "VolumeNotFound", "no StorageVolume named `quickstart`").await;

    sandbox.apply("StorageVolume", GROUP, "{s3: {bucket: b, credentialsSecret: keys}}").await;
    says("StorageVolume", GROUP, "SecretNotFound", "AWS_ACCESS_KEY_ID").await;
    // Only a pod can find out that it has no credentials.
    sandbox
        .apply("StorageVolume", GROUP, "{s3: {bucket: b, endpoint: 'http://localhost:1'}}")
        .await;
    says("StorageVolume", GROUP, "VolumeUnusable", "S3 needs credentials").await;

    sandbox.apply("StorageVolume", GROUP, "{claim: {existing: shared-data}}").await;
    says("BuddyGroup", GROUP, "VolumeNotReady", "no PersistentVolumeClaim named `shared-data`")
        .await;
    sandbox
        .run("sed '/^---/,$d; s/WriteMany]/WriteOnce]/' manifests/claim.yaml | kubectl apply -f -")
        .await;
    says("StorageVolume", GROUP, "ClaimNotShared", "use one with ReadWriteMany").await;

    sandbox
        .patch("storagevolume/quickstart", r#"{"claim": {"accessMode": "ReadWriteOnce"}}"#)
        .await;
    says("BuddyGroup", GROUP, "NameTaken", "the Service `quickstart` exists").await;
    sandbox.run("kubectl delete service quickstart").await;
    sandbox.until_ready().await;
    sandbox.client().await.put("k", "v").await.unwrap();
    let pods = sandbox.pods("atoll.dev/coordinator").await;
    assert!(pods.iter().all(|pod| machine_of(pod) == machine_of(&pods[0])));

    sandbox.apply("Coordinator", "second", "{volume: quickstart}").await;
    says("Coordinator", "second", "VolumeInUse", "Coordinator `quickstart` uses pvc/shared-data")
        .await;
    for (kind, spec, expected) in [
        ("StorageVolume", "{claim: {existing: other}}", "its data would not move"),
        (
            "StorageVolume",
            "{claim: {existing: shared-data, subPath: a}}",
            "its data would not move",
        ),
        ("Coordinator", "{volume: other}", "its data would not move"),
        ("BuddyGroup", "{coordinator: second}", "scale it to 0 first"),
    ] {
        let error = sandbox.try_apply(kind, GROUP, spec).await.expect_err(spec);
        assert!(error.contains(expected), "{spec}: {error}");
    }
}

#[tokio::test]
async fn pods_spread_and_get_their_settings_but_none_of_their_parents_labels() {
    let sandbox = Sandbox::shared("labels").await.with_operator().await;
    sandbox
        .run(
            "kubectl label --local -f manifests/quickstart.yaml -o json app.kubernetes.io/instance=tracked |
                kubectl annotate --local -f - -o json argocd.argoproj.io/tracking-id=tracked |
                sed 's/\"memory\"/\"pod\": {\"labels\": {\"team\": \"a\"}}, &/' | kubectl apply -f -",
        )
        .await;
    sandbox.until_ready().await;
    assert_eq!(
        sandbox
            .run("kubectl get atoll -l app.kubernetes.io/instance=tracked -o name")
            .await
            .lines()
            .count(),
        3
    );
    let children =
        "kubectl get pods,services,pvc,pdb,secrets -l app.kubernetes.io/managed-by=atoll-operator";
    assert_eq!(
        sandbox.run(&format!("{children} -o name")).await.lines().count(),
        5 + 1 + 1 + 2 + 2
    );
    assert!(!sandbox.run(&format!("{children} -o yaml")).await.contains("tracked"));

    let pods = sandbox.pods(&format!("{NODES},team=a")).await;
    assert_eq!(std::collections::BTreeSet::from_iter(pods.iter().map(machine_of)).len(), 3);
    assert_eq!(
        json!(pods[0].spec)["containers"][0]["resources"],
        json!({ "requests": { "cpu": "100m", "memory": "352Mi" }, "limits": { "memory": "352Mi" } })
    );

    // A child that someone changes or deletes is put right.
    sandbox.run(r#"kubectl patch pdb quickstart-node -p '{"spec": {"minAvailable": 0}}'"#).await;
    sandbox.run("kubectl wait --for 'jsonpath={.spec.minAvailable}=2' pdb/quickstart-node").await;
    sandbox
        .run("kubectl delete service quickstart && kubectl wait --for create service/quickstart")
        .await;
}
