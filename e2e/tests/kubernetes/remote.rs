//! A remote group's pods.

use atoll_client::Client;

use crate::harness::{Sandbox, until};

#[tokio::test]
async fn a_remote_group_waits_for_a_home_mounts_no_volume_and_serves() {
    let sandbox = Sandbox::shared("remote").await.with_operator().await;
    sandbox.apply("StorageVolume", "quickstart", "{}").await;
    sandbox.apply("Coordinator", "quickstart", "{volume: quickstart}").await;
    sandbox
        .apply("BuddyGroup", "far", "{coordinator: quickstart, role: Remote, replicas: 2}")
        .await;
    sandbox.until_reason("BuddyGroup", "far", "NoHomeGroup").await;
    sandbox.apply("BuddyGroup", "quickstart", "{coordinator: quickstart, replicas: 1}").await;
    sandbox.until_reason("BuddyGroup", "far", "Ready").await;
    for pod in sandbox.pods("atoll.dev/group=far").await {
        assert!(pod.spec.unwrap().volumes.unwrap().iter().all(|volume| volume.secret.is_some()));
    }

    let (service, password) = (format!("far.{}:7400", sandbox.namespace), sandbox.password().await);
    let connect = async || Client::builder(&service).password(&password).connect().await.ok();
    let far = until("the Service answers", connect).await;
    assert!(Client::connect(&service).await.is_err());
    sandbox.client().await.put("d/from-home", "value").await.unwrap();
    far.put("d/from-far", "value").await.unwrap();

    sandbox.patch("buddygroup/far", r#"{"consistency": "Linearizable"}"#).await;
    sandbox.until_reason("BuddyGroup", "far", "Ready").await;
    assert_eq!(far.list("d").page(None).await.unwrap().objects.len(), 2);
    assert!(far.get("d/from-home").await.unwrap().is_some());
    assert_eq!(sandbox.failovers().await, 0.0);
}
