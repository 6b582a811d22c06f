//! `StorageVolume`.

use atoll_core::stored;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use kube::core::Rule;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema::{conditions, name_rule, size_rules};
use super::search::{MAX_SEARCH_KEYS, SearchKey, stored_keys};
use crate::Durability;
use crate::quantity::ByteSize;

/// Where data rests: in a claim, or in S3. Deleting the resource keeps the data.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(group = "atoll.dev", version = "v1alpha1", kind = "StorageVolume", namespaced)]
#[kube(doc = "Where the data of an Atoll cluster rests.", shortname = "asv", category = "atoll")]
#[kube(status = "StorageVolumeStatus", validation = name_rule(), validation = fixed_place_rule())]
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
    printcolumn(name = "Location", type_ = "string", json_path = ".status.location"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        priority = 1,
        json_path = ".status.conditions[?(@.type==\"Ready\")].message"
    )
)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
#[schemars(extend("x-kubernetes-validations" = [
    { "rule": "!(has(self.claim) && has(self.s3))", "message": "set claim or s3, not both" }
]))]
pub struct StorageVolumeSpec {
    /// Keep the data in a PersistentVolumeClaim. This is the default. `atoll up` uses a folder
    /// instead.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<ClaimSpec>,
    /// Keep the data in S3, or in a server that speaks its protocol and honours `If-None-Match`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Spec>,
    /// Where a write must be before it is acknowledged. With `Volume` it survives the loss of every
    /// node. With `Memory` it is on two other nodes, and the last moments of a node's writes can be
    /// lost if all three die together.
    pub durability: Durability,
    /// How much the volume may hold. Past it new data is refused, while reads and deletes go on.
    /// Unset: as much as the claim or the store takes. A change rolls the pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", length(max = 24), extend("x-kubernetes-validations" = size_rules("1Mi")))]
    pub size_limit: Option<ByteSize>,
    /// Lets `FLUSHDB` and `FLUSHALL` on the Redis port erase the whole volume, even though gRPC or
    /// the CLI has written to it. A change rolls the nodes.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allow_flush: bool,
    /// The attributes that queries can search, by directory. Each node keeps their values in up to
    /// half of its cache. A change takes effect on running nodes, which read new ones in the
    /// background.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_SEARCH_KEYS))]
    pub search_keys: Vec<SearchKey>,
}

impl StorageVolumeSpec {
    /// Its search keys as nodes store them, sorted by directory. The error says what to change.
    pub fn stored_search_keys(&self) -> Result<Vec<stored::SearchKey>, String> {
        stored_keys(&self.search_keys)
    }
}

/// A PersistentVolumeClaim that all pods mount.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct ClaimSpec {
    /// The name of a claim to use. Unset, the operator makes the claim `NAME-data`, and never
    /// deletes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub existing: Option<String>,
    /// The folder within the claim that holds the volume, such as `atoll`. It is made if it is
    /// missing. Unset: the claim's root. A new volume is refused in a folder that holds other files.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[-_A-Za-z0-9][-_.A-Za-z0-9]*(/[-_A-Za-z0-9][-_.A-Za-z0-9]*)*$')",
        "message": "write a relative path such as apps/atoll, of letters, digits, '-', '_' and '.', \
                    with no part that begins with '.'"
    }]))]
    pub sub_path: Option<String>,
    /// The size of the claim to make. Raising it expands the claim, if its class can.
    #[schemars(with = "String", length(max = 24), extend("x-kubernetes-validations" = size_rules("1Mi")))]
    pub size: ByteSize,
    /// The StorageClass of the claim to make. Unset: the default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class_name: Option<String>,
    /// What the claim must allow. With `ReadWriteOnce` all pods run on one Kubernetes node, which
    /// suits a trial.
    pub access_mode: AccessMode,
}

impl Default for ClaimSpec {
    fn default() -> Self {
        Self {
            existing: None,
            sub_path: None,
            size: ByteSize::mebibytes(10 << 10),
            storage_class_name: None,
            access_mode: AccessMode::ReadWriteMany,
        }
    }
}

/// How many Kubernetes nodes can mount a claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AccessMode {
    /// Any number.
    ReadWriteMany,
    /// One.
    ReadWriteOnce,
}

/// A place in S3.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.credentialsSecret) && self.?instanceRole.orValue(false))",
    "message": "set credentialsSecret or instanceRole, not both"
}]))]
pub struct S3Spec {
    /// The name of an S3 bucket that exists.
    #[schemars(length(min = 1, max = 255), extend("x-kubernetes-validations" = [
        { "rule": "!self.contains('/')", "message": "give the bucket's name alone, and any path in prefix" }
    ]))]
    pub bucket: String,
    /// The path within it under which Atoll keeps everything.
    #[serde(default)]
    #[schemars(length(max = 512))]
    pub prefix: String,
    /// The region. Unset: `AWS_REGION`, else `us-east-1`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// The URL of a server other than AWS's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), extend("x-kubernetes-validations" = [
        { "rule": "self.matches('^https?://.')", "message": "must start with https:// or http://" }
    ]))]
    pub endpoint: Option<String>,
    /// The name of a Secret with the keys `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`. A change
    /// to it rolls the pods. Unset, they need credentials through `pod.serviceAccountName` or
    /// `instanceRole`. `atoll up` reads its own environment instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1))]
    pub credentials_secret: Option<String>,
    /// Takes credentials from the instance metadata service of the machine that a pod runs on.
    /// Without this, that service is never called.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub instance_role: bool,
    /// The authorities to trust for a server with a private one. A change to them rolls the pods.
    /// `atoll up` reads the file that its own `AWS_CA_BUNDLE` names instead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("x-kubernetes-validations" = [
        { "rule": "has(self.secret) != has(self.configMap)", "message": "set one of secret and configMap" }
    ]))]
    pub ca_bundle: Option<CaBundle>,
}

/// Certificates in PEM, in a Secret or in a ConfigMap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CaBundle {
    /// The name of a Secret that holds them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret: Option<String>,
    /// The name of a ConfigMap that holds them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub config_map: Option<String>,
    /// The key in it that has the certificates, in PEM.
    #[serde(default = "default_ca_key")]
    #[schemars(length(min = 1, max = 253))]
    pub key: String,
}

fn default_ca_key() -> String {
    "ca.crt".into()
}

/// How a volume is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct StorageVolumeStatus {
    /// The claim or the S3 path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
    /// The id that is stored on the volume, once a pod has opened it. From then on the
    /// location cannot change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// `Ready`: the claim is bound or the S3 path has been opened, and no pod reports a fault of it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "conditions")]
    pub conditions: Vec<Condition>,
}

fn fixed_place_rule() -> Rule {
    // Kubernetes cannot bound the cost of comparing two optionals, so these use `has`.
    let same_in_claim = |field| {
        let has = |root| format!("(has({root}.spec.claim) && has({root}.spec.claim.{field}))");
        let (new, old) = (has("self"), has("oldSelf"));
        format!(
            "{new} == {old} && (!{new} || self.spec.claim.{field} == oldSelf.spec.claim.{field})"
        )
    };
    let place = [
        "has(self.spec.s3) == has(oldSelf.spec.s3)".into(),
        same_in_claim("existing"),
        same_in_claim("subPath"),
        "(!has(self.spec.s3) || (self.spec.s3.bucket == oldSelf.spec.s3.bucket \
         && self.spec.s3.prefix == oldSelf.spec.s3.prefix))"
            .into(),
    ];
    Rule::new(format!("!oldSelf.?status.?id.hasValue() || ({})", place.join(" && ")))
        .message("the volume is in use, and its data would not move; declare another StorageVolume")
}
