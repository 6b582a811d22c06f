//! The children of a cluster other than its pods: Services, disruption budgets and Secrets.

use atoll_api::password::{PASSWORD_KEY, Password};
use k8s_openapi::api::core::v1::{Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::ResourceExt;
use rand::distr::{Alphanumeric, SampleString};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::conditions::Finding;
use super::labels::{self, Labels};
use super::pod::GRPC_PORT;
use super::snapshot::Subject;
use super::writer::Writer;
use crate::resolve::ProcessSet;

const PASSWORD_LENGTH: usize = 32;

/// Reads an object that is written out as it would be in YAML.
pub(super) fn typed<K: DeserializeOwned>(object: Value) -> K {
    serde_json::from_value(object).expect("the object has the form of its kind")
}

pub(super) fn metadata(name: &str, labels: Labels, owner: &Subject) -> Value {
    json!({ "name": name, "labels": labels, "ownerReferences": [owner.as_owner()] })
}

pub(super) fn service(coordinator: &str, set: &ProcessSet, owner: &Subject) -> Service {
    typed(json!({
        "metadata": metadata(&set.resource, labels::of_set(coordinator, set), owner),
        "spec": {
            "selector": labels::selector(set),
            "ports": [{
                "name": "grpc", "port": GRPC_PORT, "targetPort": "grpc", "protocol": "TCP",
                "appProtocol": "kubernetes.io/h2c",
            }],
        },
    }))
}

/// Lets one pod be evicted at a time. A lone one may be too: it serves until its replacement does.
pub(super) fn budget(coordinator: &str, set: &ProcessSet, owner: &Subject) -> PodDisruptionBudget {
    typed(json!({
        "metadata": metadata(&set.prefix(), labels::of_set(coordinator, set), owner),
        "spec": {
            "selector": { "matchLabels": labels::selector(set) },
            "minAvailable": set.replicas.saturating_sub(1),
            "unhealthyPodEvictionPolicy": "AlwaysAllow",
        },
    }))
}

/// The name of the Secret with the clients' password.
pub(super) fn client_secret(coordinator: &str) -> String {
    format!("{coordinator}-credentials")
}

/// The name of the Secret with the password of nodes, coordinators and the operator.
pub(super) fn peer_secret(coordinator: &str) -> String {
    format!("{coordinator}-peer-password")
}

/// The password in a Secret, which is made if it is missing and never changed.
pub(super) async fn password(
    writer: &Writer,
    name: &str,
    owner: &Subject,
) -> Result<Password, Finding> {
    let found = writer.api::<Secret>().get_opt(name).await;
    let secret =
        match found.map_err(|e| Finding::refused(&format!("read the Secret `{name}`"), &e))? {
            Some(secret) => secret,
            None => {
                let password = Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_LENGTH);
                let secret = json!({
                    "metadata": metadata(name, labels::common(), owner),
                    "stringData": { PASSWORD_KEY: password },
                });
                writer.create(&typed::<Secret>(secret)).await?
            }
        };
    let owner = owner.as_owner();
    if secret.owner_references().iter().any(|o| o.kind == owner.kind && o.uid != owner.uid) {
        let message = format!("the Secret `{name}` of a former Coordinator is about to be deleted");
        return Err(Finding::not_yet("Starting", message));
    }
    let bytes = secret.data.as_ref().and_then(|data| data.get(PASSWORD_KEY));
    String::from_utf8_lossy(bytes.map_or(&[], |bytes| &bytes.0)).parse().map_err(|error| {
        let message = format!("mend the key `{PASSWORD_KEY}` of the Secret `{name}`: {error}");
        Finding::fault("BadPassword", message)
    })
}
