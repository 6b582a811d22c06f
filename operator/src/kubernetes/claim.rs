//! Makes, checks, guards and expands the PersistentVolumeClaim of a `StorageVolume`.

use atoll_api::quantity::ByteSize;
use atoll_api::resources::{AccessMode, ClaimSpec, StorageVolume};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use serde_json::json;

use super::conditions::Finding;
use super::labels;
use super::object::typed;
use super::writer::Writer;
use crate::resolve::{claim_name, known_id};

/// A claim that pods can be started on.
pub(super) struct Claim {
    pub(super) name: String,
    /// Tells it from an earlier claim of its name.
    pub(super) uid: String,
    pub(super) sub_path: Option<String>,
    pub(super) access: AccessMode,
}

/// Makes the claim if that is needed. Also returns what is amiss with it all the same.
pub(super) async fn prepare(
    writer: &Writer,
    volume: &StorageVolume,
) -> Result<(Claim, Option<Finding>), Finding> {
    let (name, spec) = (claim_name(volume), volume.spec.claim.clone().unwrap_or_default());
    let claim = match writer.get(&name).await? {
        Some(claim) => claim,
        None => make(writer, volume, &spec).await?,
    };
    check_not_deleted(&claim)?;
    // A user's claim that no pod has opened may hold nothing of Atoll's.
    let guarded = match known_id(volume) {
        Some(_) => guard(writer, &claim).await,
        None => Ok(()),
    };
    check_access(&claim, spec.access_mode)?;
    let caveat = match binding_fault(&claim).or(guarded.err()) {
        None if spec.existing.is_none() => expand(writer, &claim, spec.size).await.err(),
        fault => fault,
    };
    let uid = claim.uid().unwrap_or_default();
    Ok((Claim { name, uid, sub_path: spec.sub_path, access: spec.access_mode }, caveat))
}

/// The claim has no owner, so that it outlasts every resource.
async fn make(
    writer: &Writer,
    volume: &StorageVolume,
    spec: &ClaimSpec,
) -> Result<PersistentVolumeClaim, Finding> {
    let name = claim_name(volume);
    let advice = match (known_id(volume), &spec.existing) {
        (Some(_), None) => {
            "it held this volume's data, so restore it, or start empty by deleting the StorageVolume \
             and applying it again"
        }
        (Some(_), Some(_)) => {
            "it held this volume's data, so restore it, or start empty by making it anew, deleting \
             the StorageVolume and applying it again"
        }
        (None, Some(_)) => "make it, or correct spec.claim.existing",
        (None, None) => {
            let mut labels = labels::common();
            labels.insert(labels::HOLDS_DATA.into(), "true".into());
            let claim = json!({
                "metadata": { "name": name, "labels": labels },
                "spec": {
                    "accessModes": [spec.access_mode],
                    "storageClassName": spec.storage_class_name,
                    "resources": { "requests": { "storage": spec.size } },
                },
            });
            return writer.create(&typed(claim)).await;
        }
    };
    let message = format!("there is no PersistentVolumeClaim named `{name}`; {advice}");
    Err(Finding::fault("ClaimNotFound", message))
}

/// Puts the claim under the admission policy in `crds/claim-protection.yaml`.
async fn guard(writer: &Writer, claim: &PersistentVolumeClaim) -> Result<(), Finding> {
    if labels::has(claim, labels::HOLDS_DATA, "true") {
        return Ok(());
    }
    let patch = json!({ "metadata": { "labels": { labels::HOLDS_DATA: "true" } } });
    writer.patch(claim, "label", patch).await
}

/// Only its running pods keep a deleted claim, so the operator must stop none of them.
fn check_not_deleted(claim: &PersistentVolumeClaim) -> Result<(), Finding> {
    if claim.metadata.deletion_timestamp.is_none() {
        return Ok(());
    }
    let message = format!(
        "the claim `{}` is being deleted, and goes with its last pod; no new pod can start. To keep \
         the data, first give its PersistentVolume the reclaim policy Retain, or take a backup. \
         Then delete the cluster's pods",
        claim.name_any()
    );
    Err(Finding::fault("ClaimDeleted", message))
}

fn check_access(claim: &PersistentVolumeClaim, needed: AccessMode) -> Result<(), Finding> {
    let modes =
        claim.spec.as_ref().and_then(|spec| spec.access_modes.as_deref()).unwrap_or_default();
    let suffices = |mode: &String| mode == "ReadWriteMany" || json!(needed) == **mode;
    if modes.iter().any(suffices) {
        return Ok(());
    }
    let message = format!(
        "the claim `{}` allows only {}, and all pods must mount it; use one with ReadWriteMany, or \
         keep all pods on one Kubernetes node with spec.claim.accessMode: ReadWriteOnce",
        claim.name_any(),
        modes.join(" and "),
    );
    Err(Finding::fault("ClaimNotShared", message))
}

/// Pods are started on an unbound claim too, since some classes bind only then.
fn binding_fault(claim: &PersistentVolumeClaim) -> Option<Finding> {
    let name = claim.name_any();
    let class =
        claim.spec.as_ref().and_then(|spec| spec.storage_class_name.as_deref()).unwrap_or_default();
    let message = format!(
        "the claim `{name}` of the class `{class}` is not bound; if that lasts, `kubectl describe pvc {name}` says why. \
         To try another class or access mode, change spec.claim and delete the claim"
    );
    let phase = claim.status.as_ref().and_then(|status| status.phase.as_deref());
    (phase != Some("Bound")).then(|| Finding::not_yet("ClaimNotBound", message))
}

async fn expand(
    writer: &Writer,
    claim: &PersistentVolumeClaim,
    size: ByteSize,
) -> Result<(), Finding> {
    let requested =
        json!(claim.spec)["resources"]["requests"]["storage"].as_str().map(str::parse::<ByteSize>);
    if !matches!(requested, Some(Ok(requested)) if requested < size) {
        return Ok(());
    }
    let patch = json!({ "spec": { "resources": { "requests": { "storage": size } } } });
    writer.patch(claim, "expand", patch).await
}
