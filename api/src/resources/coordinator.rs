//! `Coordinator`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use kube::core::Rule;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema::{conditions, name_rule, range_rules};
use super::{CredentialSettings, MigrationSettings, PodSettings, TlsSettings};
use crate::quantity::LeaseDuration;

/// The processes that keep membership and the ownership table of one volume. With the groups that
/// name it, it is one cluster. The clients' password is in the Secret `NAME-credentials`.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "Coordinator", namespaced)]
#[kube(doc = "The head of an Atoll cluster.", shortname = "aco", category = "atoll")]
#[kube(status = "CoordinatorStatus", validation = name_rule(), validation = fixed_volume_rule())]
#[kube(validation = gradual_tls_rule())]
#[kube(
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Leader", type_ = "string", json_path = ".status.leader"),
    printcolumn(name = "Volume", type_ = "string", json_path = ".spec.volume"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        priority = 1,
        json_path = ".status.conditions[?(@.type==\"Ready\")].message"
    )
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CoordinatorSpec {
    /// The name of the `StorageVolume`.
    #[schemars(length(min = 1, max = 253))]
    pub volume: String,
    /// How many to run, from 1 to 5. One leads, and the others stand by.
    #[serde(default = "default_replicas")]
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(1, 5)))]
    pub replicas: u32,
    /// How long a node serves after a log append began, from `200ms` to `1m`. A failover takes
    /// one lease after a crash and two after a hang. An append must take well under one.
    #[serde(default)]
    #[schemars(with = "String", length(max = 24), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^([0-9]+([.][0-9]+)?(ms|s|m))+$') \
                 && duration(self) >= duration('200ms') && duration(self) <= duration('1m')",
        "message": "write a number and a unit, from 200ms to 1m, such as 2s"
    }]))]
    pub lease_duration: LeaseDuration,
    /// When buckets move, and where to. A change takes effect without a roll.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-validations" = [
        { "rule": "self.cpuDangerLevel > self.safeLevel", "message": "cpuDangerLevel must be above safeLevel" }
    ]))]
    pub migration: MigrationSettings,
    /// Who may call the cluster. Unset: whoever has the password in `NAME-credentials`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "!(has(self.usersSecret) && self.?allowAnyone.orValue(false))",
        "message": "with allowAnyone no user can be confined; set only one of the two"
    }]))]
    pub credentials: Option<CredentialSettings>,
    /// TLS on the gRPC and Redis ports, and mutual TLS between pods. Unset: none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsSettings>,
    /// The image of all the cluster's pods. Unset: the operator's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// Settings of the coordinators' pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,
}

/// How the coordinators are doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct CoordinatorStatus {
    /// How many pods are ready.
    pub ready_replicas: i32,
    /// The pod that leads.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leader: Option<String>,
    /// The id of the volume that the cluster has opened. From then on `volume` cannot change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume_id: Option<String>,
    /// `Ready`: just the wanted pods run, all ready and up to date, and one leads. `Available`: one
    /// leads. `HasRoom`: every overload has somewhere to go. `NothingLost`: no possible loss of
    /// `durability: Memory` waits to be dismissed. `SecretsIntact`: neither password Secret has been
    /// deleted, or could be by Kubernetes itself.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "conditions")]
    pub conditions: Vec<Condition>,
}

fn default_replicas() -> u32 {
    2
}

fn fixed_volume_rule() -> Rule {
    Rule::new("!oldSelf.?status.?volumeId.hasValue() || self.spec.volume == oldSelf.spec.volume")
        .message("spec.volume is in use, and its data would not move; declare another Coordinator")
}

/// Pods that insist on TLS could not reach those that have none.
fn gradual_tls_rule() -> Rule {
    Rule::new(
        "!oldSelf.?status.?volumeId.hasValue() || has(self.spec.tls) == has(oldSelf.spec.tls) \
         || self.spec.?tls.?allowPlaintext.orValue(false) \
         || oldSelf.spec.?tls.?allowPlaintext.orValue(false)",
    )
    .message(
        "to turn TLS on or off in a running cluster, first roll it with tls.allowPlaintext: true",
    )
}
