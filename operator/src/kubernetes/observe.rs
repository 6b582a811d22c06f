//! Makes sense of a Pod, together with what its process says.

use std::net::SocketAddr;

use atoll_api::internal::InspectResponse;
use atoll_placement::Member;
use k8s_openapi::api::core::v1::{ContainerState, ContainerStatus, Pod, PodCondition};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::conditions::Finding;
use super::keys::Keys;
use super::labels;
use super::pod::{CONTAINER, GRPC_PORT, volume_id};
use super::volume::Usable;
use crate::decide::{Fit, Health, Observed, Running};
use crate::last_words::last_words;
use crate::peers::{CallError, Peer};

pub(super) const VOLUME_UNUSABLE: &str = "VolumeUnusable";

/// A pod, and its process's answer or why there is none.
pub(super) struct Seen<'a> {
    pub(super) pod: &'a Pod,
    pub(super) name: String,
    /// Set if it has answered.
    pub(super) peer: Option<Peer>,
    pub(super) answer: Result<InspectResponse, CallError>,
}

impl<'a> Seen<'a> {
    pub(super) async fn ask(keys: &Keys, pod: &'a Pod) -> Self {
        let is_over =
            pod.metadata.deletion_timestamp.is_some() && (is_overdue(pod) || has_ended(pod));
        let peer = address(pod).map(|address| keys.peer(pod, address));
        let answer = match &peer {
            Some(_) if is_over || has_failed(pod) => Err("it has stopped".into()),
            Some(peer) => peer.inspect(!is_node(pod)).await,
            None => Err("it has no address".into()),
        };
        Self { pod, name: pod.name_any(), peer: peer.filter(|_| answer.is_ok()), answer }
    }

    /// `volume` and `hash` are those that the pod would get now.
    pub(super) fn observed(&self, volume: &Usable, hash: &str) -> Observed {
        if self.pod.metadata.deletion_timestamp.is_some() {
            return Observed::Stopping { overdue: is_overdue(self.pod) };
        }
        if (has_failed(self.pod) && !is_young(self.pod)) || self.insists_on_another(volume) {
            return Observed::Failed;
        }
        let is_foreign = !volume.is_used_by(self.pod);
        let is_outdated = !labels::has(self.pod, labels::SPEC_HASH, hash);
        let fit = match (is_foreign, is_outdated) {
            (true, _) => Fit::Foreign,
            (false, true) => Fit::Outdated,
            (false, false) => Fit::Current,
        };
        Observed::Running(Running::new(self.health(), fit, self.answer.as_ref().ok()))
    }

    /// Whether it keeps failing to start, and wants an id that the `StorageVolume` does not have.
    fn insists_on_another(&self, volume: &Usable) -> bool {
        volume_id(self.pod).is_some_and(|wanted| Some(wanted) != volume.id.as_deref())
            && self.answer.is_err()
            && self.start_fault().is_some_and(|(reason, _)| reason == VOLUME_UNUSABLE)
    }

    /// Kubernetes alone is not believed: a pod on a dead machine stays ready for most of a minute.
    pub(super) fn health(&self) -> Health {
        match (is_ready(self.pod), self.answer.as_ref().is_ok_and(|answer| answer.ready)) {
            (true, true) if self.answer.iter().all(|answer| answer.problem.is_none()) => {
                Health::Ready
            }
            (false, false) => Health::Down,
            _ => Health::Doubtful,
        }
    }

    /// What is wrong with the pod that will not pass by itself.
    pub(super) fn fault(&self) -> Option<Finding> {
        let name = &self.name;
        let (reason, message) = match &self.answer {
            _ if self.pod.metadata.deletion_timestamp.is_some() => return None,
            Ok(InspectResponse { problem: Some(problem), .. }) => {
                (VOLUME_UNUSABLE, format!("{name}: {problem}"))
            }
            Ok(answer) => self.start_fault().filter(|_| !answer.ready)?,
            Err(cause) => self.start_fault().or_else(|| {
                let message = format!(
                    "{name} does not answer the operator: {cause}; see whether its Kubernetes node \
                     is up, and whether a NetworkPolicy keeps the operator from port 7400"
                );
                is_ready(self.pod).then_some(("Unreachable", message))
            })?,
        };
        Some(Finding::fault(reason, message))
    }

    fn start_fault(&self) -> Option<(&'static str, String)> {
        let name = &self.name;
        if let Some(scheduled) = condition(self.pod, "PodScheduled").filter(|c| c.status == "False")
        {
            let why = scheduled.message.as_deref().unwrap_or_default();
            return Some(("Unschedulable", format!("no Kubernetes node takes {name}: {why}")));
        }
        if has_failed(self.pod) {
            let why = self.pod.status.as_ref()?.message.as_deref().unwrap_or_default();
            return Some(("CannotStart", format!("the kubelet has given {name} up: {why}")));
        }
        let container = container(self.pod)?;
        let waiting = container.state.as_ref().and_then(|state| state.waiting.as_ref());
        match waiting.and_then(|waiting| waiting.reason.as_deref()).unwrap_or_default() {
            "ErrImagePull" | "ImagePullBackOff" | "InvalidImageName" | "ErrImageNeverPull" => {
                let advice = "correct spec.image, or add spec.pod.imagePullSecrets";
                let message = format!("{name} cannot pull `{}`; {advice}", container.image);
                return Some(("ImagePullFailed", message));
            }
            "CreateContainerConfigError" | "CreateContainerError" => {
                let why = waiting?.message.as_deref().unwrap_or_default();
                return Some(("CannotStart", format!("{name} cannot start: {why}")));
            }
            _ => {}
        }
        let states = container.state.iter().chain(&container.last_state);
        let end = states.filter_map(|state| state.terminated.as_ref()).next()?;
        if is_ready(self.pod) {
            return None;
        }
        Some(match end.message.as_deref().and_then(last_words) {
            Some(words) if words.blames_volume => {
                let advice = "mend the volume, or the StorageVolume's spec, whose claim.subPath \
                              or s3.prefix can give a new volume a folder of its own";
                (VOLUME_UNUSABLE, format!("{name}: {}; {advice}", words.error))
            }
            Some(words) => ("Crashed", format!("{name} ended: {}", words.error)),
            None if end.reason.as_deref() == Some("OOMKilled") => {
                ("Crashed", format!("{name} was killed for memory; raise its memory limit"))
            }
            None => {
                let advice = format!("see `kubectl logs --previous {name}`");
                ("Crashed", format!("{name} ended with code {}; {advice}", end.exit_code))
            }
        })
    }
}

/// Whether a member's process has ended, going by `pods` and by the answers in `seen`.
///
/// A wrong yes would cost a needless failover. So `pods` must be newer than the table that lists
/// the member, and a pod whose address the kubelet has not reported yet counts as the member's.
pub(super) fn is_gone(member: &Member, pods: &[Pod], seen: &[Seen]) -> bool {
    let (name, grpc) = (&member.contact.name, &member.contact.grpc);
    let answers = seen.iter().any(|seen| seen.name == *name && seen.answer.is_ok());
    pods.iter().find(|pod| pod.name_any() == *name).is_none_or(|pod| {
        address(pod).is_some_and(|address| address.to_string() != *grpc)
            || has_failed(pod)
            || (has_ended(pod) && !answers)
    })
}

/// A pod's gRPC address, once the kubelet has reported it.
fn address(pod: &Pod) -> Option<SocketAddr> {
    Some(SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, GRPC_PORT))
}

/// The coordinator that leads.
pub(super) fn leader<'a>(cluster: &'a [Seen]) -> Option<&'a Peer> {
    cluster
        .iter()
        .find(|seen| seen.answer.as_ref().is_ok_and(|answer| answer.leader))?
        .peer
        .as_ref()
}

pub(super) fn is_node(pod: &Pod) -> bool {
    pod.labels().contains_key(labels::GROUP)
}

pub(super) fn is_ready(pod: &Pod) -> bool {
    condition(pod, "Ready").is_some_and(|ready| ready.status == "True")
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
}

fn container(pod: &Pod) -> Option<&ContainerStatus> {
    pod.status.as_ref()?.container_statuses.as_ref()?.iter().find(|c| c.name == CONTAINER)
}

/// Whether its process has ended, and no new one runs yet.
fn has_ended(pod: &Pod) -> bool {
    let is_end = |state: &ContainerState| state.terminated.is_some();
    container(pod).is_some_and(|c| {
        c.state.as_ref().is_some_and(|state| state.running.is_none())
            && c.state.iter().chain(&c.last_state).any(is_end)
    })
}

/// Whether the kubelet has given it up, as it does under memory pressure.
fn has_failed(pod: &Pod) -> bool {
    let phase = pod.status.as_ref().and_then(|status| status.phase.as_deref());
    matches!(phase, Some("Failed" | "Succeeded"))
}

/// A pod that a kubelet refuses fails at once, and so would its replacement. It stays a while.
fn is_young(pod: &Pod) -> bool {
    let age = |made: Time| Timestamp::now().duration_since(made.0);
    pod.creation_timestamp().is_some_and(|made| age(made).as_secs() < 30)
}

/// The timestamp of a deletion is the end of its grace period.
fn is_overdue(pod: &Pod) -> bool {
    pod.metadata.deletion_timestamp.as_ref().is_some_and(|end| end.0 < Timestamp::now())
}
