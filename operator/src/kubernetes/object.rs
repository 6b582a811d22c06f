//! Builds Kubernetes objects from JSON, which reads like the YAML that users know.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::labels::Labels;
use super::snapshot::Subject;

/// Reads an object that is written out as it would be in YAML.
pub(super) fn typed<K: DeserializeOwned>(object: Value) -> K {
    serde_json::from_value(object).expect("the object has the form of its kind")
}

pub(super) fn metadata(name: &str, labels: Labels, owner: &Subject) -> Value {
    json!({ "name": name, "labels": labels, "ownerReferences": [owner.as_owner()] })
}
