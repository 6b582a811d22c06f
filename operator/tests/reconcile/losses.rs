//! Secrets, claims and pods that are deleted or lost.

use serde_json::json;

use crate::api_server::ApiServer;
use crate::{declare, declare_cluster, metrics, until, until_exists, until_reason, with_operator};

#[tokio::test]
async fn a_deleted_secret_never_gets_a_new_password() {
    for path in ["secrets/a-credentials", "secrets/a-peer-password"] {
        let api = ApiServer::start().await;
        declare_cluster(&api, "a", json!({}));
        with_operator(&api, async |_| {
            until_reason(&api, "coordinators/a", "Intact").await;
            let before = api.delete(path);
            assert!(before["metadata"]["ownerReferences"].is_null());
            until_reason(&api, "coordinators/a", "SecretRestored").await;
            assert_eq!(api.get(path)["data"], before["data"]);
        })
        .await;

        // This operator has never seen it.
        let before = api.delete(path);
        with_operator(&api, async |_| {
            let message = until_reason(&api, "buddygroups/a", "SecretDeleted").await;
            assert!(message.contains("kubectl create secret generic a-"), "{message}");
            assert!(api.get(path).is_null());
            api.put(path, json!({ "data": before["data"] }));
            until_reason(&api, "buddygroups/a", "Starting").await;
        })
        .await;
    }
}

#[tokio::test]
async fn a_generated_secret_with_an_owner_is_reported() {
    let api = ApiServer::start().await;
    declare_cluster(&api, "a", json!({}));
    with_operator(&api, async |_| {
        until_reason(&api, "coordinators/a", "Intact").await;
        let owner = json!({ "apiVersion": "v1", "kind": "Pod", "name": "p", "uid": "1" });
        api.put("secrets/a-credentials", json!({ "metadata": { "ownerReferences": [owner] } }));
        until_reason(&api, "coordinators/a", "SecretOwned").await;
    })
    .await;
}

#[tokio::test]
async fn a_volume_that_is_not_valid_says_why() {
    let api = ApiServer::start().await;
    declare_cluster(&api, "a", json!({ "sizeLimit": "500KB" }));
    with_operator(&api, async |_| {
        let message = until_reason(&api, "storagevolumes/a", "Invalid").await;
        assert_eq!(message, "spec.sizeLimit: must be at least 1Mi");
    })
    .await;
}

fn declare_opened_cluster(api: &ApiServer) {
    declare_cluster(api, "a", json!({}));
    api.put("storagevolumes/a", json!({ "status": { "id": "lost" } }));
    api.put(
        "persistentvolumeclaims/a-data",
        json!({ "spec": { "accessModes": ["ReadWriteMany"] } }),
    );
}

fn pods_that_want_the_lost_volume(api: &ApiServer) -> usize {
    api.list("pods").iter().filter(|pod| pod.to_string().contains("--volume-id=lost")).count()
}

#[tokio::test]
async fn a_claim_in_use_is_guarded_and_after_its_loss_the_cluster_can_start_empty() {
    const CLAIM: &str = "persistentvolumeclaims/a-data";
    let api = ApiServer::start().await;
    declare_opened_cluster(&api);
    with_operator(&api, async |_| {
        until("all pods are made", || pods_that_want_the_lost_volume(&api) == 4).await;
        assert_eq!(api.get(CLAIM)["metadata"]["labels"]["atoll.dev/holds-data"], "true");

        api.put(CLAIM, json!({ "metadata": { "deletionTimestamp": "2000-01-01T00:00:00Z" } }));
        let message = until_reason(&api, "buddygroups/a", "VolumeNotReady").await;
        assert!(message.contains("is being deleted"), "{message}");
        api.delete(CLAIM);
        until_reason(&api, "storagevolumes/a", "ClaimNotFound").await;

        api.delete("storagevolumes/a");
        declare(&api, "StorageVolume", "a", json!({}));
        let are_new = || api.list("pods").len() == 4 && pods_that_want_the_lost_volume(&api) == 0;
        until("all pods are made anew", are_new).await;
    })
    .await;
}

#[tokio::test]
async fn a_pod_that_refuses_an_emptied_volume_is_replaced_only_once_the_user_starts_anew() {
    let api = ApiServer::start().await;
    declare_opened_cluster(&api);
    with_operator(&api, async |_| {
        let uid = || api.get("pods/a-node-0")["metadata"]["uid"].take();
        until_exists(&api, "pods/a-node-0").await;
        let before = uid();
        let log =
            json!({ "message": "stopping", "error": "not the volume", "blames_volume": true });
        let container = json!({
            "name": "atoll", "image": "atoll", "imageID": "", "ready": false, "restartCount": 1,
            "state": { "terminated": { "exitCode": 1, "message": log.to_string() } },
        });
        api.put("pods/a-node-0", json!({ "status": { "containerStatuses": [container] } }));
        let message = until_reason(&api, "storagevolumes/a", "VolumeUnusable").await;
        assert!(message.contains("not the volume"), "{message}");
        assert_eq!(uid(), before);

        api.delete("storagevolumes/a");
        declare(&api, "StorageVolume", "a", json!({}));
        let is_replaced = || api.list("pods").len() == 4 && uid() != before;
        until("the pod is replaced", is_replaced).await;
        assert_eq!(pods_that_want_the_lost_volume(&api), 3);
    })
    .await;
}

#[tokio::test]
async fn the_metrics_show_a_cluster_with_no_running_pod_until_it_is_deleted() {
    let api = ApiServer::start().await;
    declare_cluster(&api, "a", json!({}));
    declare(&api, "BuddyGroup", "parked", json!({ "coordinator": "a", "replicas": 0 }));
    declare(&api, "BuddyGroup", "typo", json!({ "coordinator": "b" }));
    let series = |metric: &str, kind: &str, name: &str| {
        let labels = format!(r#"kind="{kind}",name="{name}",resource_namespace="default""#);
        format!("atoll_operator_resource_{metric}{{{labels}}}")
    };
    with_operator(&api, async |operator| {
        until_reason(&api, "buddygroups/a", "Starting").await;
        let text = metrics(operator);
        for line in [
            series("available", "BuddyGroup", "a") + " 0",
            series("available", "Coordinator", "a") + " 0",
            series("faulty", "BuddyGroup", "a") + " 0",
            series("faulty", "BuddyGroup", "typo") + " 1",
        ] {
            assert!(text.contains(&line), "{line} is not in {text}");
        }
        assert!(!text.contains(&series("available", "BuddyGroup", "parked")), "{text}");

        for path in ["buddygroups/a", "buddygroups/parked", "buddygroups/typo", "coordinators/a"] {
            api.delete(path);
        }
        until("the groups' series are gone", || !metrics(operator).contains("BuddyGroup")).await;
        api.delete("storagevolumes/a");
        until("all series are gone", || !metrics(operator).contains("_resource_")).await;
    })
    .await;
}
