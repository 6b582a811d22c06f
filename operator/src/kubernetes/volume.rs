//! Gets a `StorageVolume` ready for pods, and says how it is doing.

use atoll_api::resources::{AccessMode, CaBundle, S3Spec, StorageVolume, StorageVolumeStatus};
use k8s_openapi::api::core::v1::{ConfigMap, Pod, Secret};
use kube::ResourceExt;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::claim::{self, Claim};
use super::conditions::{Finding, Verdict};
use super::labels;
use super::writer::Writer;
use crate::resolve::{known_id, location};

/// A volume that pods can be started on.
pub(super) struct Usable {
    pub(super) location: String,
    pub(super) mount: Mount,
    /// The id on it, once a pod has opened it.
    pub(super) id: Option<String>,
    /// Changes with the S3 credentials, and with the authorities that pods trust for S3.
    pub(super) credentials_hash: u64,
    /// What is amiss all the same.
    pub(super) caveat: Option<Finding>,
}

impl Usable {
    pub(super) fn is_on_one_machine(&self) -> bool {
        matches!(self.mount, Mount::Claim(Claim { access: AccessMode::ReadWriteOnce, .. }))
    }

    /// A pod that was made for an earlier claim of the same name is not on a volume that starts
    /// anew. It would report the lost volume's id, and every new pod would then insist on that.
    pub(super) fn is_used_by(&self, pod: &Pod) -> bool {
        let annotation = |key: &str| pod.annotations().get(key);
        let has_former_claim = match (&self.mount, &self.id, annotation(labels::CLAIM)) {
            (Mount::Claim(claim), None, Some(uid)) => *uid != claim.uid,
            _ => false,
        };
        annotation(labels::VOLUME) == Some(&self.location) && !has_former_claim
    }
}

pub(super) enum Mount {
    Claim(Claim),
    S3(S3Spec),
}

/// What the pods of a volume say about it.
#[derive(Default)]
pub(super) struct Testimony {
    pub(super) id: Option<String>,
    pub(super) fault: Option<Finding>,
}

/// Makes the claim if that is needed. The error says what keeps pods from using the volume.
pub(super) async fn prepare(writer: &Writer, volume: &StorageVolume) -> Result<Usable, Finding> {
    let (mount, credentials_hash, caveat) = match &volume.spec.s3 {
        Some(s3) => {
            let read_at_start =
                json!([credentials(writer, s3).await?, ca_bundle(writer, s3).await?]);
            (Mount::S3(s3.clone()), xxh3_64(read_at_start.to_string().as_bytes()), None)
        }
        None => {
            let (claim, caveat) = claim::prepare(writer, volume).await?;
            (Mount::Claim(claim), 0, caveat)
        }
    };
    Ok(Usable { location: location(volume), id: known_id(volume), mount, credentials_hash, caveat })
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
            (Mount::Claim(_), None) => Finding::holds("Bound", "the claim is bound"),
            (Mount::S3(_), None) => {
                Finding::new(Verdict::Unknown, "NotOpened", "no pod has opened it yet")
            }
        }),
    };
    (StorageVolumeStatus { location: Some(location(volume)), id, conditions: Vec::new() }, ready)
}

async fn credentials(writer: &Writer, s3: &S3Spec) -> Result<Value, Finding> {
    const KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
    let Some(name) = &s3.credentials_secret else { return Ok(Value::Null) };
    let Some(secret) = writer.get::<Secret>(name).await? else {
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
        None => Ok(json!(data)),
    }
}

async fn ca_bundle(writer: &Writer, s3: &S3Spec) -> Result<Value, Finding> {
    let (kind, name, key, object) = match &s3.ca_bundle {
        Some(CaBundle { secret: Some(name), key, .. }) => {
            ("Secret", name, key, json!(writer.get::<Secret>(name).await?))
        }
        Some(CaBundle { config_map: Some(name), key, .. }) => {
            ("ConfigMap", name, key, json!(writer.get::<ConfigMap>(name).await?))
        }
        _ => return Ok(Value::Null),
    };
    let bundle = ["data", "binaryData"].into_iter().find_map(|field| object[field].get(key));
    bundle.cloned().ok_or_else(|| {
        let message = format!(
            "there is no {kind} `{name}` with the key `{key}`; make it, or correct spec.s3.caBundle"
        );
        Finding::fault("CaBundleNotFound", message)
    })
}
