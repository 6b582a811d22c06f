//! A namespace with an operator, real `kubectl` and `helm`, and a load that checks itself.

mod load;
mod sandbox;
mod shell;
mod slow_watches;

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use serde_json::json;

pub(crate) use self::load::{Load, Strictness};
pub(crate) use self::sandbox::{GROUP, NODES, Sandbox};
pub(crate) use self::shell::{ROOT, Shell, context};
pub(crate) use self::slow_watches::SlowWatches;

/// Kubernetes takes about a minute to give up on a dead node.
const PATIENCE: Duration = Duration::from_secs(240);

/// Polls until `check` gives a value. `what` completes "timed out waiting until".
pub(crate) async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            if let Some(value) = check().await {
                return value;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    };
    let result = tokio::time::timeout(PATIENCE, poll).await;
    result.unwrap_or_else(|_| panic!("timed out waiting until {what}"))
}

/// Polls until `check` holds.
pub(crate) async fn until_true(what: &str, mut check: impl AsyncFnMut() -> bool) {
    until(what, async || check().await.then_some(())).await;
}

/// Whether Kubernetes sends the Service's traffic to a pod.
pub(crate) fn is_serving(pod: &Pod) -> bool {
    let conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let mut ready = conditions.filter(|c| c.type_ == "Ready" && c.status == "True");
    pod.metadata.deletion_timestamp.is_none() && ready.next().is_some()
}

pub(crate) fn machine_of(pod: &Pod) -> String {
    pod.spec.as_ref().unwrap().node_name.clone().unwrap()
}

/// Each pod's identity and restarts, which stay the same while nothing replaces or restarts one.
pub(crate) fn lives(pods: &[Pod]) -> Vec<(String, u64)> {
    let restarts = |pod: &Pod| json!(pod.status)["containerStatuses"][0]["restartCount"].as_u64();
    pods.iter().map(|pod| (pod.metadata.uid.clone().unwrap(), restarts(pod).unwrap())).collect()
}
