//! The CustomResourceDefinitions.

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON,
};
use kube::CustomResourceExt;
use serde_json::json;

use super::{BuddyGroup, Coordinator, Migration, StorageVolume};

/// The definitions of all four kinds.
pub fn definitions() -> [CustomResourceDefinition; 4] {
    let mut volume = StorageVolume::crd();
    // Each of its fields has a default, so `spec` may be left out.
    let versions = volume.spec.versions.iter_mut();
    for root in versions.filter_map(|v| v.schema.as_mut()?.open_api_v3_schema.as_mut()) {
        root.required = None;
        if let Some(spec) = root.properties.as_mut().and_then(|fields| fields.get_mut("spec")) {
            spec.default = Some(JSON(json!({})));
        }
    }
    [volume, Coordinator::crd(), BuddyGroup::crd(), Migration::crd()]
}
