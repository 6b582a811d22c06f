//! The children of a cluster other than its pods: Services and disruption budgets.

use k8s_openapi::api::core::v1::Service;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use serde_json::json;

use super::labels;
use super::object::{metadata, typed};
use super::pod::{GRPC_PORT, REDIS_PORT, Template};

pub(super) fn service(Template { coordinator, set, owner, tls, .. }: &Template) -> Service {
    let grpc = json!({
        "name": "grpc", "port": GRPC_PORT, "targetPort": "grpc", "protocol": "TCP",
        "appProtocol": if tls.is_some() { "https" } else { "kubernetes.io/h2c" },
    });
    let redis =
        json!({ "name": "redis", "port": REDIS_PORT, "targetPort": "redis", "protocol": "TCP" });
    typed(json!({
        "metadata": metadata(&set.resource, labels::of_set(coordinator, set), owner),
        "spec": {
            "selector": labels::selector(set),
            "ports": if set.is_nodes() { vec![grpc, redis] } else { vec![grpc] },
        },
    }))
}

/// Lets one of the `ready_pods` be evicted at a time, even the only one. Pods that must share a
/// machine can leave it only all together.
pub(super) fn budget(template: &Template, ready_pods: i32) -> PodDisruptionBudget {
    let Template { coordinator, set, owner, .. } = template;
    let all_but_one = (ready_pods.max(set.wanted() as i32) - 1).max(0);
    typed(json!({
        "metadata": metadata(&set.prefix(), labels::of_set(coordinator, set), owner),
        "spec": {
            "selector": { "matchLabels": labels::selector(set) },
            "minAvailable": if template.is_on_one_machine() { 0 } else { all_but_one },
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        },
    }))
}
