//! `Migration`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema::conditions;

/// One move of buckets off a node. The operator makes one for each step of a plan, and before it
/// removes a pod. Make one with only a `source` to drain a node: it goes on caching and answering,
/// and takes no bucket until its pod is deleted or `atoll drain --undo` is run.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "Migration", namespaced)]
#[kube(doc = "A move of buckets between Atoll nodes.", shortname = "amg", category = "atoll")]
#[kube(status = "MigrationStatus")]
#[kube(
    printcolumn(name = "Reason", type_ = "string", json_path = ".spec.reason"),
    printcolumn(name = "Source", type_ = "string", json_path = ".spec.source"),
    printcolumn(name = "Target", type_ = "string", json_path = ".status.targets[0]"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Buckets", type_ = "integer", json_path = ".status.buckets"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.bytes"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Targets", type_ = "string", priority = 1, json_path = ".status.targets"),
    printcolumn(name = "Why", type_ = "string", priority = 1, json_path = ".spec.why"),
    printcolumn(
        name = "Message",
        type_ = "string",
        priority = 1,
        json_path = ".status.conditions[0].message"
    )
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [
    { "rule": "self == oldSelf", "message": "a Migration cannot change; make another" }
]))]
pub struct MigrationSpec {
    /// The name of the node's pod.
    #[schemars(length(min = 1, max = 253))]
    pub source: String,
    /// Why the buckets move. All but `Drain` are the operator's.
    #[serde(default)]
    pub reason: MigrationReason,
    /// The same in words.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 1024))]
    pub why: String,
    /// The ranges to move, each with a `start`, an `end`, a `target` and its load in `bytes`, as
    /// `atoll plan --json` gives them. Unset: all that the source owns.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 4096))]
    pub moves: Vec<RangeMove>,
}

/// A range of addresses, and the node that is to own it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RangeMove {
    /// In hexadecimal: a directory's hash, and then perhaps a key.
    pub start: String,
    /// The first address beyond the range. Unset: there is none.
    #[serde(default)]
    pub end: String,
    /// The name of the node's pod.
    pub target: String,
    /// The range's memory load.
    #[serde(default)]
    pub bytes: i64,
}

/// Why buckets move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum MigrationReason {
    /// A user asked for it.
    #[default]
    Drain,
    /// The group is shrinking.
    ScaleIn,
    /// The pod is being replaced by one with a new spec.
    Roll,
    /// The source has passed its memory danger level.
    Memory,
    /// It has passed its CPU danger level.
    Cpu,
    /// The ranges are used through another node.
    Use,
    /// The source has general access, and is not needed any more.
    Rebalance,
}

/// How far a migration is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct MigrationStatus {
    /// `Completed` and `Failed` are final. No data is lost when one fails.
    pub phase: Phase,
    /// The start of the source's process that is being drained.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_id: Option<String>,
    /// The nodes that have taken buckets.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub targets: Vec<String>,
    /// How many buckets have moved.
    pub buckets: i32,
    /// For `moves`, their memory load. For a drain, about how much the buckets hold, without values
    /// over 128 KiB. No stored data is copied.
    pub bytes: i64,
    /// `Complete`: all has moved. Its message says what the migration waits for, or why
    /// it failed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "conditions")]
    pub conditions: Vec<Condition>,
}

/// The stage of a migration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    /// The source has not been asked yet.
    #[default]
    Pending,
    /// Its buckets are moving.
    Running,
    /// They have moved.
    Completed,
    /// It is gone, or has stopped draining.
    Failed,
}
