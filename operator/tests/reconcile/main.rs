//! The real operator against an API server in memory: what it writes, and how it meets failed calls.
//!
//! `e2e/tests/kubernetes` has the tests that need running pods.
#![allow(clippy::unwrap_used)]

mod api_server;
mod failed_calls;
mod losses;
mod pods;

use std::time::Duration;

use atoll_api::resources::API_VERSION;
use atoll_operator::kubernetes::{Operator, Options};
use atoll_server::probes::Probed;
use serde_json::{Value, json};

use self::api_server::{ApiServer, NAMESPACE};

/// Runs an operator for as long as `test` takes.
async fn with_operator(api: &ApiServer, test: impl AsyncFnOnce(&Operator)) {
    let options = Options {
        namespace: Some(NAMESPACE.into()),
        image: "atoll".into(),
        lease: "operator".into(),
        identity: "replica".into(),
    };
    let operator = Operator::at(&kube::Config::new(api.url.clone()), options).unwrap();
    operator.run(test(&operator)).await;
}

/// Makes or changes a resource.
fn declare(api: &ApiServer, kind: &str, name: &str, spec: Value) {
    let resource = json!({ "apiVersion": API_VERSION, "kind": kind, "spec": spec });
    api.put(&format!("{}s/{name}", kind.to_lowercase()), resource);
}

/// Two coordinators and two nodes.
fn declare_cluster(api: &ApiServer, name: &str, volume: Value) {
    declare(api, "StorageVolume", name, volume);
    declare(api, "Coordinator", name, json!({ "volume": name }));
    declare(api, "BuddyGroup", name, json!({ "coordinator": name, "replicas": 2 }));
}

/// `what` completes "timed out waiting until".
async fn until(what: &str, mut check: impl FnMut() -> bool) {
    let poll = async {
        while !check() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    let result = tokio::time::timeout(Duration::from_secs(90), poll).await;
    result.unwrap_or_else(|_| panic!("timed out waiting until {what}"));
}

/// Waits until one of a resource's conditions has this reason, and returns its message.
async fn until_reason(api: &ApiServer, path: &str, reason: &str) -> String {
    let mut message = None;
    until(&format!("{path} says {reason}"), || {
        let conditions = api.get(path)["status"]["conditions"].as_array().cloned();
        let found = conditions.into_iter().flatten().find(|found| found["reason"] == reason);
        message = found.map(|found| found["message"].as_str().unwrap().to_owned());
        message.is_some()
    })
    .await;
    message.unwrap()
}

async fn until_exists(api: &ApiServer, path: &str) -> Value {
    until(&format!("{path} exists"), || !api.get(path).is_null()).await;
    api.get(path)
}

fn metrics(operator: &Operator) -> String {
    prometheus::TextEncoder::new().encode_to_string(&operator.metrics().gather()).unwrap()
}
