//! The resources that users declare. The field comments are their manual.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::quantity::{ByteSize, LeaseDuration};

/// The `apiVersion` of every resource.
pub const API_VERSION: &str = "atoll.dev/v1alpha1";

/// Where data rests. Deleting the resource keeps the data.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "StorageVolume", namespaced)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct StorageVolumeSpec {
    /// Keep the data in S3. Unset, it rests in a folder that all nodes share.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Spec>,
    /// Where a write must be before it is acknowledged.
    pub durability: Durability,
}

/// A place in S3, or in a server that speaks its protocol and honours `If-None-Match`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct S3Spec {
    /// The name of an S3 bucket that exists.
    pub bucket: String,
    /// The path within it under which Atoll keeps everything.
    #[serde(default)]
    pub prefix: String,
    /// The region. Unset: `AWS_REGION`, else `us-east-1`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// The URL of a server other than AWS's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
}

/// Where a write must be before it is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Durability {
    /// On the volume, so that it survives the loss of every node.
    #[default]
    Volume,
}

/// The processes that keep membership and the ownership table of one volume.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "Coordinator", namespaced)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CoordinatorSpec {
    /// The name of the `StorageVolume`.
    pub volume: String,
    /// How many to run. One leads, and the others stand by.
    #[serde(default = "default_coordinators")]
    pub replicas: u32,
    /// How long a node serves after a log append began, from `200ms` to `1m`. A failover takes
    /// one lease after a crash and two after a hang. An append must take well under one.
    #[serde(default)]
    #[schemars(with = "String")]
    pub lease_duration: LeaseDuration,
}

/// A set of equal nodes.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "BuddyGroup", namespaced)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct BuddyGroupSpec {
    /// The name of the `Coordinator`.
    pub coordinator: String,
    /// What the group's nodes do.
    #[serde(default)]
    pub role: Role,
    /// How many nodes to run.
    #[serde(default = "default_nodes")]
    pub replicas: u32,
    /// All the memory of one node, at least `64Mi`.
    #[serde(default = "default_memory")]
    #[schemars(with = "String")]
    pub memory: ByteSize,
    /// The part of `memory` that holds cached pages. Unset: half, or as much as leaves 40Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>")]
    pub cache_size: Option<ByteSize>,
    /// What a node does with the pool's last copy of a page that it must drop.
    #[serde(default)]
    pub eviction: Eviction,
    /// Whether a writer waits for the group's copies.
    #[serde(default)]
    pub consistency: Consistency,
}

/// What a group's nodes do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Role {
    /// They reach the volume and own buckets. All home groups share one memory pool.
    #[default]
    Home,
}

/// What a node does with the pool's last copy of a page that it must drop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Eviction {
    /// It forwards the page to a node drawn by free room, preferring those that use it often.
    #[default]
    Lottery,
}

/// Whether a writer waits for a group's copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Consistency {
    /// A write shows once every holder has dropped the old value or lost its lease.
    #[default]
    Linearizable,
}

fn default_coordinators() -> u32 {
    2
}

fn default_nodes() -> u32 {
    3
}

fn default_memory() -> ByteSize {
    ByteSize::mebibytes(256)
}
