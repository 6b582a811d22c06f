//! `BuddyGroup`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use kube::core::Rule;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::PodSettings;
use super::schema::{conditions, name_rule, range_rules, size_rules};
use crate::Eviction;
use crate::quantity::ByteSize;

/// A set of equal nodes, behind a Service of the group's name.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "BuddyGroup", namespaced)]
#[kube(doc = "Nodes of an Atoll cluster.", shortname = "bg", category = "atoll")]
#[kube(status = "BuddyGroupStatus", validation = name_rule(), validation = fixed_cluster_rule())]
#[kube(scale(
    spec_replicas_path = ".spec.replicas",
    status_replicas_path = ".status.replicas",
    label_selector_path = ".status.selector"
))]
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
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicas"),
    printcolumn(name = "Max", type_ = "integer", json_path = ".spec.maxReplicas"),
    printcolumn(name = "Serving", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Memory", type_ = "string", json_path = ".spec.memory"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        priority = 1,
        json_path = ".status.conditions[?(@.type==\"Ready\")].message"
    )
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = spec_rules()))]
pub struct BuddyGroupSpec {
    /// The name of the `Coordinator`.
    #[schemars(length(min = 1, max = 253))]
    pub coordinator: String,
    /// What the nodes do. `Home` nodes reach the volume and own buckets, and all home groups share
    /// one memory pool. `Remote` nodes only cache, at the far end of a slow link. They need no
    /// volume, and reach home through the Service of the cluster's first home group.
    #[serde(default)]
    pub role: Role,
    /// Whether its machines are there for Atoll alone. `General` ones, such as spot machines, own
    /// buckets only while the `Restricted` ones have no room.
    #[serde(default)]
    pub access: Access,
    /// How many nodes to run at least, up to 1,000.
    #[serde(default = "default_replicas")]
    #[schemars(with = "i32", extend("x-kubernetes-validations" = range_rules(0, 1000)))]
    pub replicas: u32,
    /// Up to how many nodes the operator may run when the load needs them. Unset: `replicas`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", extend("x-kubernetes-validations" = range_rules(0, 1000)))]
    pub max_replicas: Option<u32>,
    /// All the memory of one node, at least `64Mi`. Its pod requests, and is limited to, a quarter
    /// and 32Mi more.
    #[serde(default = "default_memory")]
    #[schemars(with = "String", length(max = 24), extend("x-kubernetes-validations" = size_rules("64Mi")))]
    pub memory: ByteSize,
    /// The part of `memory` that holds cached pages. Unset: half, or as much as leaves 40Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", length(max = 24), extend("x-kubernetes-validations" = size_rules("1Mi")))]
    pub cache_size: Option<ByteSize>,
    /// Which page a full node drops, and where the pool's last copy of one goes. `Lottery` resists
    /// scans, keeps few duplicates, and forwards to a node drawn by its free or cold memory. The
    /// others are there to compare it with. A change restarts no pod. Only for a home group.
    #[serde(default)]
    pub eviction: Eviction,
    /// Whether a writer waits for the group's copies. With `Linearizable` a write shows once every
    /// holder has dropped the old value or lost its lease. With `Session` a connection reads its own
    /// writes, never goes back in time, and is at most one lease stale. Unset: `Session` for a remote
    /// group. A home group is always linearizable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub consistency: Option<Consistency>,
    /// The image of the nodes. Unset: the coordinator's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub image: Option<String>,
    /// Settings of the nodes' pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,
}

/// Whether a group's machines are there for Atoll alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Access {
    /// They are.
    #[default]
    Restricted,
    /// They may be taken back at short notice.
    General,
}

/// What a group's nodes do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Role {
    /// They reach the volume and own buckets.
    #[default]
    Home,
    /// They only cache.
    Remote,
}

/// Whether a writer waits for a group's copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Consistency {
    /// It does.
    Linearizable,
    /// It does not.
    Session,
}

/// How a group is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct BuddyGroupStatus {
    /// How many pods there are, but for those that are stopping.
    pub replicas: i32,
    /// How many pods beyond `spec.replicas` the load needs.
    pub added_replicas: i32,
    /// How many pods are ready.
    pub ready_replicas: i32,
    /// How many of them have the current spec.
    pub updated_replicas: i32,
    /// The label selector of the pods.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub selector: String,
    /// The Service's gRPC address.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub endpoint: String,
    /// `Ready`: just the wanted pods run, all ready and up to date. `Available`: at least one is
    /// ready. `HasRoom`: every overload in the cluster has somewhere to go.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "conditions")]
    pub conditions: Vec<Condition>,
}

fn default_replicas() -> u32 {
    3
}

fn default_memory() -> ByteSize {
    ByteSize::mebibytes(256)
}

fn spec_rules() -> Value {
    let rest = "quantity(self.memory).sub(quantity(self.cacheSize))";
    let rule = format!(
        "!has(self.cacheSize) || !isQuantity(self.cacheSize) || !isQuantity(self.memory) \
         || (!{rest}.isLessThan(quantity('40Mi')) \
         && {rest}.asApproximateFloat() * 4.0 >= quantity(self.memory).asApproximateFloat())"
    );
    json!([
        { "rule": rule, "message": "cacheSize must leave 40Mi, and a quarter of memory" },
        { "rule": "!has(self.maxReplicas) || self.maxReplicas >= self.replicas", "message": "maxReplicas must be at least replicas" },
        { "rule": "self.role != 'Remote' || !has(self.maxReplicas)", "message": "a remote group does not grow by itself; leave maxReplicas out" },
        { "rule": "self.role != 'Remote' || self.eviction == 'Lottery'", "message": "a remote group has no choice of eviction; leave it out" },
    ])
}

fn fixed_cluster_rule() -> Rule {
    Rule::new("oldSelf.?status.?replicas.orValue(0) == 0 || self.spec.coordinator == oldSelf.spec.coordinator")
        .message("spec.coordinator cannot change while the group has pods; scale it to 0 first")
}
