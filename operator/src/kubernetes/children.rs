//! The children of a cluster other than its pods: Services, disruption budgets and Secrets.

use atoll_api::password::{PASSWORD_KEY, Password};
use k8s_openapi::api::core::v1::{Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use rand::distr::{Alphanumeric, SampleString};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::conditions::Finding;
use super::labels::{self, Labels};
use super::pod::{GRPC_PORT, REDIS_PORT, Template};
use super::snapshot::Subject;
use super::writer::Writer;

const PASSWORD_LENGTH: usize = 32;

/// Reads an object that is written out as it would be in YAML.
pub(super) fn typed<K: DeserializeOwned>(object: Value) -> K {
    serde_json::from_value(object).expect("the object has the form of its kind")
}

pub(super) fn metadata(name: &str, labels: Labels, owner: &Subject) -> Value {
    json!({ "name": name, "labels": labels, "ownerReferences": [owner.as_owner()] })
}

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

/// The name of the Secret with the clients' password.
pub(super) fn client_secret(coordinator: &str) -> String {
    format!("{coordinator}-credentials")
}

/// The name of the Secret with the password of nodes, coordinators and the operator.
pub(super) fn peer_secret(coordinator: &str) -> String {
    format!("{coordinator}-peer-password")
}

/// The password in a Secret, which is made if it is missing and never changed. It has two owners, so
/// that running pods keep their password when one is deleted and applied again.
pub(super) async fn password(
    writer: &Writer,
    name: &str,
    owners: [&Subject; 2],
) -> Result<Password, Finding> {
    let coordinator = owners[0];
    let owners = owners.map(|owner| OwnerReference { controller: None, ..owner.as_owner() });
    let found = writer.api::<Secret>().get_opt(name).await;
    let secret = match found
        .map_err(|e| Finding::refused(&format!("read the Secret `{name}`"), &e))?
    {
        Some(secret) => secret,
        None => {
            let password = Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_LENGTH);
            let secret = json!({
                "metadata": { "name": name, "labels": labels::common(), "ownerReferences": owners },
                "stringData": { PASSWORD_KEY: password },
            });
            let secret = writer.create(&typed::<Secret>(secret)).await?;
            let message = format!("made the Secret `{name}` with a new password");
            writer.tell(coordinator, &Finding::holds("PasswordGenerated", message)).await;
            secret
        }
    };
    let found = secret.owner_references();
    if labels::is_managed(&secret) && !found.is_empty() && found.iter().all(|o| !owners.contains(o))
    {
        let message = format!("the Secret `{name}` of a former Coordinator is about to be deleted");
        return Err(Finding::not_yet("Starting", message));
    }
    let bytes = secret.data.as_ref().and_then(|data| data.get(PASSWORD_KEY));
    Password::from_file(bytes.map_or(&[], |bytes| &bytes.0)).map_err(|error| {
        let message = format!("mend the key `{PASSWORD_KEY}` of the Secret `{name}`: {error}");
        Finding::fault("BadPassword", message)
    })
}
