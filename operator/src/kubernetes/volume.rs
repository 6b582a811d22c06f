//! Gets a `StorageVolume` ready for pods, and says how it is doing.

use atoll_api::quantity::ByteSize;
use atoll_api::resources::{AccessMode, ClaimSpec, S3Spec, StorageVolume, StorageVolumeStatus};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::children::typed;
use super::conditions::{Finding, Verdict};
use super::labels;
use super::writer::Writer;
use crate::resolve::{claim_name, location};

/// A volume that pods can be started on.
pub(super) struct Usable {
    pub(super) location: String,
    pub(super) mount: Mount,
    /// The id on it, once a pod has opened it.
    pub(super) id: Option<String>,
    /// Changes with the S3 credentials.
    pub(super) credentials_hash: u64,
    /// What is amiss all the same.
    pub(super) caveat: Option<Finding>,
}

impl Usable {
    pub(super) fn is_on_one_machine(&self) -> bool {
        matches!(self.mount, Mount::Claim { access: AccessMode::ReadWriteOnce, .. })
    }
}

pub(super) enum Mount {
    Claim { name: String, access: AccessMode },
    S3(S3Spec),
}

/// What the pods of a volume say about it.
#[derive(Default)]
pub(super) struct Testimony {
    pub(super) id: Option<String>,
    pub(super) fault: Option<Finding>,
}

/// Makes the claim if that is needed. The inner error says what keeps pods from using the volume.
pub(super) async fn prepare(
    writer: &Writer,
    volume: &StorageVolume,
) -> kube::Result<Result<Usable, Finding>> {
    let usable = |mount| Usable {
        location: location(volume),
        id: known_id(volume),
        mount,
        credentials_hash: 0,
        caveat: None,
    };
    if let Some(s3) = &volume.spec.s3 {
        let hash = match &s3.credentials_secret {
            Some(name) => credentials_hash(name, writer.api().get_opt(name).await?),
            None => Ok(0),
        };
        return Ok(
            hash.map(|hash| Usable { credentials_hash: hash, ..usable(Mount::S3(s3.clone())) })
        );
    }
    let (name, spec) = (claim_name(volume), volume.spec.claim.clone().unwrap_or_default());
    let claim = match writer.api().get_opt(&name).await? {
        Some(claim) => Ok(claim),
        None => make_claim(writer, volume, &spec).await,
    };
    let claim = match claim.and_then(|claim| check_access(claim, spec.access_mode)) {
        Ok(claim) => claim,
        Err(finding) => return Ok(Err(finding)),
    };
    let caveat = match binding_fault(&claim) {
        None if spec.existing.is_none() => expand(writer, &claim, spec.size).await.err(),
        fault => fault,
    };
    Ok(Ok(Usable { caveat, ..usable(Mount::Claim { name, access: spec.access_mode }) }))
}

/// A volume's status, and its `Ready` condition.
pub(super) fn status(
    volume: &StorageVolume,
    prepared: &Result<Usable, Finding>,
    testimony: Testimony,
) -> (StorageVolumeStatus, Finding) {
    let id = known_id(volume).or(testimony.id);
    let ready = match prepared {
        Err(finding) | Ok(Usable { caveat: Some(finding), .. }) => finding.clone(),
        Ok(usable) => testimony.fault.unwrap_or_else(|| match (&usable.mount, &id) {
            (_, Some(_)) => Finding::holds("Opened", "a pod has opened it"),
            (Mount::Claim { .. }, None) => Finding::holds("Bound", "the claim is bound"),
            (Mount::S3(_), None) => {
                Finding::new(Verdict::Unknown, "NotOpened", "no pod has opened it yet")
            }
        }),
    };
    (StorageVolumeStatus { location: Some(location(volume)), id, conditions: Vec::new() }, ready)
}

fn known_id(volume: &StorageVolume) -> Option<String> {
    volume.status.as_ref()?.id.clone()
}

fn credentials_hash(name: &str, secret: Option<Secret>) -> Result<u64, Finding> {
    const KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
    let Some(secret) = secret else {
        let message =
            format!("there is no Secret named `{name}`; make it, with {}", KEYS.join(" and "));
        return Err(Finding::fault("SecretNotFound", message));
    };
    let data = secret.data.unwrap_or_default();
    match KEYS.into_iter().find(|key| !data.contains_key(*key)) {
        Some(key) => Err(Finding::fault(
            "SecretIncomplete",
            format!("add the key {key} to the Secret `{name}`"),
        )),
        None => Ok(xxh3_64(json!(data).to_string().as_bytes())),
    }
}

/// The claim has no owner, so that it outlasts every resource.
async fn make_claim(
    writer: &Writer,
    volume: &StorageVolume,
    spec: &ClaimSpec,
) -> Result<PersistentVolumeClaim, Finding> {
    let name = claim_name(volume);
    let advice = if spec.existing.is_some() {
        "make it, or correct spec.claim.existing"
    } else if known_id(volume).is_some() {
        "it held this volume's data, so restore it, or start empty by deleting the StorageVolume and \
         applying it again"
    } else {
        let claim = json!({
            "metadata": { "name": name, "labels": labels::common() },
            "spec": {
                "accessModes": [spec.access_mode],
                "storageClassName": spec.storage_class_name,
                "resources": { "requests": { "storage": spec.size } },
            },
        });
        return writer.create(&typed(claim)).await;
    };
    let message = format!("there is no PersistentVolumeClaim named `{name}`; {advice}");
    Err(Finding::fault("ClaimNotFound", message))
}

fn check_access(
    claim: PersistentVolumeClaim,
    needed: AccessMode,
) -> Result<PersistentVolumeClaim, Finding> {
    let modes =
        claim.spec.as_ref().and_then(|spec| spec.access_modes.as_deref()).unwrap_or_default();
    let suffices = |mode: &String| mode == "ReadWriteMany" || json!(needed) == **mode;
    if modes.iter().any(suffices) {
        return Ok(claim);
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
    if claim.metadata.deletion_timestamp.is_some() {
        let message = format!(
            "the claim `{name}` is being deleted, and goes with its last pod; to keep the data, \
             give its PersistentVolume the reclaim policy Retain"
        );
        return Some(Finding::fault("ClaimDeleted", message));
    }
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
    let patch =
        Patch::Merge(json!({ "spec": { "resources": { "requests": { "storage": size } } } }));
    let (api, name) = (writer.api::<PersistentVolumeClaim>(), claim.name_any());
    let patched = api.patch(&name, &PatchParams::default(), &patch).await;
    patched
        .map(drop)
        .map_err(|error| Finding::refused(&format!("expand the claim `{name}`"), &error))
}
