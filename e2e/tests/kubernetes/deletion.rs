//! Deleting resources finishes, and keeps the data.

use crate::harness::{Sandbox, until_true};

#[tokio::test]
async fn deleting_all_resources_and_applying_them_again_brings_the_data_back() {
    let sandbox = Sandbox::shared("again").await.with_cluster().await;
    let keys = Vec::from_iter((0..100).map(|number| format!("key-{number}")));
    for key in &keys {
        sandbox.client().await.put(key, key.clone()).await.unwrap();
    }
    // First after all pods have gone, then while they are still stopping.
    for waits in [true, false] {
        sandbox.run("kubectl delete -f manifests/quickstart.yaml").await;
        if waits {
            until_true("no pod is left", async || {
                sandbox.pods("atoll.dev/coordinator").await.is_empty()
            })
            .await;
        }
        sandbox.apply_quickstart().await;
        let objects = sandbox.client().await.batch_get(&keys).await.unwrap();
        assert_eq!(Vec::from_iter(objects.into_iter().map(|object| object.unwrap().value)), keys);
    }
}

#[tokio::test]
async fn deletion_finishes_in_every_order_and_for_a_whole_namespace() {
    const ORDERS: [&str; 6] =
        ["asv aco bg", "asv bg aco", "aco asv bg", "aco bg asv", "bg asv aco", "bg aco asv"];
    let sandbox = Sandbox::alone("orders").await.with_operator().await;
    let small = "--set coordinator.replicas=1 --set group.replicas=1";
    sandbox
        .run(&format!(
            "for name in c{{0..6}}; do helm template $name charts/atoll {small}; done | kubectl apply -f -
            kubectl wait --for condition=Ready --timeout 4m atoll --all"
        ))
        .await;
    for step in 0..3 {
        let kinds = ORDERS.iter().map(|order| order.split(' ').nth(step).unwrap());
        let names =
            Vec::from_iter(kinds.enumerate().map(|(number, kind)| format!("{kind}/c{number}")));
        sandbox.run(&format!("kubectl delete --timeout 1m {}", names.join(" "))).await;
    }
    let children = "kubectl get pods,services,pdb -l app.kubernetes.io/name=atoll -o name";
    until_true("only the last cluster's children are left", async || {
        sandbox.run(children).await.lines().all(|name| name.contains("/c6"))
    })
    .await;
    assert_eq!(sandbox.run("kubectl get pvc -o name").await.lines().count(), 7);
    let secrets = sandbox.run("kubectl get secrets -l app.kubernetes.io/name=atoll -o name").await;
    assert_eq!(secrets.lines().count(), 2 * 7);

    // The operator goes with it, so nothing may wait for the operator.
    sandbox.run("kubectl delete namespace $NAMESPACE --timeout 3m").await;
}
