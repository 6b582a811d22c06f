//! The labels and annotations of the operator's children. None is copied from a parent, so a tool
//! that tracks the parent by label does not take the children for its own.

use std::collections::BTreeMap;

use kube::ResourceExt;

use crate::resolve::ProcessSet;

pub(super) type Labels = BTreeMap<String, String>;

/// The operator's name as a manager of fields, and as a source of events.
pub(super) const MANAGER: &str = "atoll-operator";
/// Selects all children.
pub(super) const MANAGED: &str = "app.kubernetes.io/managed-by=atoll-operator";
const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
const COMPONENT: &str = "app.kubernetes.io/component";
pub(super) const COORDINATOR: &str = "atoll.dev/coordinator";
pub(super) const GROUP: &str = "atoll.dev/group";
/// On a pod: a hash of all that it has in common with the others of its set.
pub(super) const SPEC_HASH: &str = "atoll.dev/spec-hash";
/// On a pod whose claim only one machine can mount.
pub(super) const ONE_MACHINE: &str = "atoll.dev/one-machine";
/// A pod's annotation of where its volume is.
pub(super) const VOLUME: &str = "atoll.dev/volume";
/// The id of the volume, on a pod that was made before that was known.
pub(super) const VOLUME_ID: &str = "atoll.dev/volume-id";
/// A pod's annotation of the uid of the claim that it was made for.
pub(super) const CLAIM: &str = "atoll.dev/claim-uid";
/// On a claim that the API server refuses to delete by accident.
pub(super) const HOLDS_DATA: &str = "atoll.dev/holds-data";
/// The annotation of a Secret that was deleted, and that the operator has put back.
pub(super) const RESTORED: &str = "atoll.dev/restored";

pub(super) fn from<const N: usize>(pairs: [(&str, &str); N]) -> Labels {
    pairs.into_iter().map(|(key, value)| (key.into(), value.into())).collect()
}

/// Those of every child.
pub(super) fn common() -> Labels {
    from([("app.kubernetes.io/name", "atoll"), (MANAGED_BY, MANAGER)])
}

/// Those of a set's pods and other children.
pub(super) fn of_set(coordinator: &str, set: &ProcessSet) -> Labels {
    let own = from([(COORDINATOR, coordinator), (COMPONENT, set.component())]);
    common().into_iter().chain(own).chain(selector(set)).collect()
}

/// Selects a set's pods.
pub(super) fn selector(set: &ProcessSet) -> Labels {
    match set.is_nodes() {
        true => from([(GROUP, &set.resource)]),
        false => from([(COORDINATOR, &set.resource), (COMPONENT, set.component())]),
    }
}

pub(super) fn has(object: &impl ResourceExt, key: &str, value: &str) -> bool {
    object.labels().get(key).is_some_and(|found| found == value)
}

pub(super) fn is_managed(object: &impl ResourceExt) -> bool {
    has(object, MANAGED_BY, MANAGER)
}
