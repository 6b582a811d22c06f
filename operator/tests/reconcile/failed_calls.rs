//! A call that fails or hangs stops neither the operator nor another cluster.

use serde_json::json;

use crate::api_server::{ApiServer, Fault};
use crate::{declare_cluster, metrics, until, until_exists, until_reason, with_operator};

#[tokio::test]
async fn a_lease_request_that_is_never_answered_is_sent_again() {
    let api = ApiServer::start().await;
    api.faults.lock().insert("PATCH leases/operator".into(), Fault::HangsOnce);
    declare_cluster(&api, "a", json!({}));
    with_operator(&api, async |_| _ = until_exists(&api, "pods/a-node-0").await).await;
    assert!(api.faults.lock().is_empty());
}

#[tokio::test]
async fn a_deleted_lease_is_made_again() {
    let api = ApiServer::start().await;
    let holder = || api.get("leases/operator")["spec"]["holderIdentity"].take();
    with_operator(&api, async |operator| {
        until("it leads", || metrics(operator).contains("\natoll_operator_leader 1")).await;
        api.delete("leases/operator");
        until("it holds the Lease again", || holder() == "replica").await;
        declare_cluster(&api, "a", json!({}));
        until_exists(&api, "pods/a-node-0").await;
    })
    .await;
    assert!(holder().is_null());
}

#[tokio::test]
async fn each_cluster_of_a_namespace_goes_on_by_itself() {
    let api = ApiServer::start().await;
    let calls = ["GET persistentvolumeclaims/a-data", "PATCH coordinators/b/status"];
    api.faults.lock().extend(calls.map(|call| (call.to_owned(), Fault::Fails)));
    for name in ["a", "b", "c"] {
        declare_cluster(&api, name, json!({}));
    }
    with_operator(&api, async |operator| {
        for name in ["b", "c"] {
            until_exists(&api, &format!("pods/{name}-node-1")).await;
            until_reason(&api, &format!("buddygroups/{name}"), "Starting").await;
        }
        let message = until_reason(&api, "buddygroups/a", "VolumeNotReady").await;
        assert!(message.contains("cannot read the PersistentVolumeClaim `a-data`"), "{message}");
        let none_failed = "\natoll_operator_failed_passes_total 0";
        until("the failure is counted", || !metrics(operator).contains(none_failed)).await;

        api.faults.lock().clear();
        until_exists(&api, "pods/a-node-1").await;
        until_reason(&api, "coordinators/b", "Starting").await;
    })
    .await;
}
