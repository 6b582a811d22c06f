//! A Secret, a resource or a claim is deleted by mistake.

use serde_json::json;

use crate::harness::{GROUP, Sandbox, lives, until_true};

const PODS: &str = "atoll.dev/coordinator";

#[tokio::test]
async fn the_password_outlasts_its_secret_and_every_resource() {
    let sandbox = Sandbox::shared("secrets").await.with_small_cluster().await;
    let password = sandbox.password().await;
    sandbox.client().await.put("k", "v").await.unwrap();

    sandbox.run("kubectl delete secret quickstart-credentials quickstart-peer-password").await;
    let intact = "kubectl wait --timeout 3m coordinator/quickstart --for condition=SecretsIntact";
    sandbox.run(&format!("{intact}=False")).await;
    assert_eq!(sandbox.password().await, password);
    let dismiss =
        "kubectl annotate secret quickstart-{credentials,peer-password} atoll.dev/restored-";
    sandbox.run(&format!("{dismiss} && {intact}")).await;

    // With `foreground`, each deletion returns only once Kubernetes has collected all that it owned.
    let uids = "kubectl get secrets -l app.kubernetes.io/name=atoll -o jsonpath={..metadata.uid}";
    let before = sandbox.run(uids).await;
    sandbox.run("kubectl delete --cascade=foreground coordinator quickstart").await;
    sandbox.apply("Coordinator", GROUP, "{volume: quickstart, replicas: 1}").await;
    sandbox.until_ready().await;
    sandbox.run("kubectl delete --cascade=foreground storagevolume quickstart").await;
    sandbox.apply("StorageVolume", GROUP, "{}").await;
    sandbox.until_reason("StorageVolume", GROUP, "Opened").await;
    assert_eq!((sandbox.run(uids).await, sandbox.password().await), (before, password));
    assert_eq!(sandbox.client().await.get("k").await.unwrap().unwrap().value, "v");
}

#[tokio::test]
async fn deleting_the_claim_takes_two_steps_and_the_manual_rescues_it_or_starts_empty() {
    let sandbox = Sandbox::shared("claim").await.with_small_cluster().await;
    sandbox.client().await.put("k", "v").await.unwrap();
    let before = lives(&sandbox.pods(PODS).await);
    sandbox.fails("kubectl delete pvc quickstart-data", "atoll.dev/delete-data=true").await;
    sandbox.fails("kubectl delete pvc --all", "holds the data of an Atoll cluster").await;

    let page = include_str!("../../../docs/operating.md");
    let section = page.split_once("## Rescue a volume").unwrap().1;
    let steps =
        Vec::from_iter(section.split("```sh\n").skip(1).map(|b| b.split("```").next().unwrap()));
    let delete = "kubectl annotate pvc quickstart-data atoll.dev/delete-data=true
        kubectl delete pvc quickstart-data --wait=false";
    sandbox.run(delete).await;
    let message = sandbox.until_reason("BuddyGroup", GROUP, "VolumeNotReady").await;
    assert!(message.contains("is being deleted"), "{message}");
    assert_eq!(lives(&sandbox.pods(PODS).await), before);
    sandbox.run(&format!("{}{}", steps[0], steps[1])).await;
    sandbox.until_ready().await;
    assert_eq!(sandbox.client().await.get("k").await.unwrap().unwrap().value, "v");

    // Pods that still want the lost volume's id are what could keep an empty start from working.
    let mut stale = sandbox.pods(PODS).await;
    for pod in &mut stale {
        let spec = pod.spec.as_mut().unwrap();
        (spec.node_name, spec.affinity, pod.metadata.uid) = (None, None, None);
    }
    let stale = json!({ "apiVersion": "v1", "kind": "List", "items": stale }).to_string();
    assert!(stale.contains("--volume-id="));
    sandbox.run(delete).await;
    sandbox.until_reason("StorageVolume", GROUP, "ClaimDeleted").await;
    sandbox.run(&format!("kubectl delete pods -l {PODS} --grace-period 1")).await;
    sandbox.until_reason("StorageVolume", GROUP, "ClaimNotFound").await;
    sandbox.attempt("kubectl create -f -", &stale).await.unwrap();
    sandbox.run("kubectl delete storagevolume quickstart").await;
    sandbox.apply("StorageVolume", GROUP, "{}").await;
    sandbox.until_reason("StorageVolume", GROUP, "Opened").await;
    sandbox.until_ready().await;
    assert!(sandbox.client().await.get("k").await.unwrap().is_none());

    // A guarded claim does not keep its namespace.
    sandbox.run("kubectl delete namespace $NAMESPACE --wait=false").await;
    until_true("the claim is gone", async || {
        sandbox.run("kubectl get pvc -o name").await.is_empty()
    })
    .await;
}
