//! `Migration`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema::conditions;

/// One move of all of a node's buckets to the other nodes. The operator makes one before it removes
/// a pod. Make one to drain a node: it goes on caching and answering, and takes no bucket until its
/// pod is deleted or `atoll drain --undo` is run.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "Migration", namespaced)]
#[kube(doc = "A move of buckets between Atoll nodes.", shortname = "amg", category = "atoll")]
#[kube(status = "MigrationStatus")]
#[kube(
    printcolumn(name = "Reason", type_ = "string", json_path = ".spec.reason"),
    printcolumn(name = "Source", type_ = "string", json_path = ".spec.source"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Buckets", type_ = "integer", json_path = ".status.buckets"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.bytes"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Targets", type_ = "string", priority = 1, json_path = ".status.targets"),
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
    /// Why the buckets move. `ScaleIn` and `Roll` are the operator's.
    #[serde(default)]
    pub reason: MigrationReason,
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
    /// About how much they hold, without values over 128 KiB. None of it is copied.
    pub bytes: i64,
    /// `Complete`: the source owns no bucket. Its message says what the migration waits for, or why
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
    /// It owns none.
    Completed,
    /// It is gone, or has stopped draining.
    Failed,
}
