//! What users may set on the pods of a coordinator or a group.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, EnvVar, LocalObjectReference, PodSecurityContext, ResourceRequirements, Toleration,
    TopologySpreadConstraint,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::schema::built_in;

/// Placement, resources and identity. `atoll up` ignores them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct PodSettings {
    /// Labels to add. Those of the resource itself never reach its pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Annotations to add. Changing one rolls the pods, as every setting here does.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Requests and limits, each in place of the operator's own for that resource. It requests 100m
    /// of CPU for a node and 20m for a coordinator, and sets no CPU limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "built_in::<ResourceRequirements>")]
    pub resources: Option<ResourceRequirements>,
    /// The labels that a Kubernetes node must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// As in a Pod. Without a `podAntiAffinity`, the pods prefer different Kubernetes nodes and
    /// zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "built_in::<Affinity>")]
    pub affinity: Option<Affinity>,
    /// As in a Pod. Unless one says otherwise, a pod is replaced 10 s after its Kubernetes node is
    /// marked as not ready or unreachable.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "built_in::<Vec<Toleration>>")]
    pub tolerations: Vec<Toleration>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "built_in::<Vec<TopologySpreadConstraint>>")]
    pub topology_spread_constraints: Vec<TopologySpreadConstraint>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// As in a Pod, for cloud credentials. The pods never call the Kubernetes API.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
    /// As in a Pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "built_in::<Vec<LocalObjectReference>>")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// In place of the default, which has 65532 as user, group and `fsGroup`. `runAsNonRoot` and
    /// the runtime's seccomp profile stay unless they are set here. So does the one SELinux level
    /// of all pods that mount a claim, if `runAsUser` is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "built_in::<PodSecurityContext>")]
    pub security_context: Option<PodSecurityContext>,
    /// Environment variables to add, such as `ATOLL_LOG`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "built_in::<Vec<EnvVar>>")]
    pub env: Vec<EnvVar>,
}
