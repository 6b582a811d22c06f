//! One pass over a namespace: each volume with its cluster, and then every status.
//!
//! They go side by side, so a call that fails or hangs for one cluster stops no other.

use std::collections::HashMap;
use std::time::Duration;

use atoll_api::resources::{BuddyGroupStatus, CoordinatorStatus, StorageVolume};
use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::cluster::{Reconciler, Standing};
use super::conditions::{Finding, READY, Verdict};
use super::context::Context;
use super::metrics::Reading;
use super::observe::is_node;
use super::pod::GRPC_PORT;
use super::snapshot::{Snapshot, Subject};
use super::status::SetStatus;
use super::volume::{self, Testimony, Usable};
use super::writer::Writer;
use super::{labels, migration};
use crate::resolve::{Cluster, find};

/// The next pass over the other clusters of a namespace waits no longer than this for a slow one.
const CLUSTER_LIMIT: Duration = Duration::from_secs(45);

/// How soon a namespace needs another pass.
pub(super) enum Outcome {
    /// It has no resources.
    Empty,
    Settled,
    /// Settled, with a group that the load could resize at any time.
    Watchful,
    Unsettled,
}

/// What a pass has found, by the names of the resources.
#[derive(Default)]
struct Findings {
    volumes: HashMap<String, Result<Usable, Finding>>,
    testimonies: HashMap<String, Testimony>,
    /// By kind and name. The error is why its pods are not being managed.
    sets: HashMap<(&'static str, String), Result<SetStatus, Finding>>,
}

/// The status that one resource is to get.
struct Report<'a> {
    subject: &'a Subject,
    fields: Value,
    /// `Ready` is the first.
    conditions: Vec<(&'static str, Finding)>,
    /// Unset for a resource that is to have no pods.
    is_available: Option<bool>,
}

impl<'a> Report<'a> {
    fn of_set(subject: &'a Subject, fields: Value, set: &SetStatus, wants_pods: bool) -> Self {
        let is_available = wants_pods.then_some(set.available.verdict == Verdict::Holds);
        Self { subject, fields, conditions: set.conditions(), is_available }
    }

    fn without_pods(subject: &'a Subject, fields: Value, ready: Finding) -> Self {
        Self { subject, fields, conditions: vec![(READY, ready)], is_available: None }
    }

    fn verdict(&self) -> Verdict {
        self.conditions[0].1.verdict
    }

    fn reading(&self) -> Reading {
        Reading {
            kind: self.subject.kind.kind.clone(),
            name: self.subject.object.name_any(),
            is_available: self.is_available,
            is_faulty: self.verdict() == Verdict::Fault,
        }
    }
}

/// Fails if the namespace cannot be read, or after all else is done if a status cannot be written.
pub(super) async fn run(context: &Context, namespace: &str) -> kube::Result<Outcome> {
    let snapshot = Snapshot::read(&context.client, namespace).await?;
    if snapshot.is_empty() {
        context.metrics.show(namespace, Vec::new());
        return Ok(Outcome::Empty);
    }
    let writer = Writer::new(context.client.clone(), namespace, &context.options.identity);
    let pass = Pass { context, writer, snapshot };
    let reports = pass.reports(pass.reconcile().await);
    context.metrics.show(namespace, reports.iter().map(Report::reading).collect());
    let writes = reports.iter().map(|r| pass.writer.report(r.subject, &r.fields, &r.conditions));
    let written = join_all(writes).await;
    let tidied = migration::tidy(&pass.writer, &pass.snapshot).await;
    written.into_iter().chain([tidied]).collect::<kube::Result<()>>()?;

    let is_ready = reports.iter().all(|report| report.verdict() == Verdict::Holds);
    let is_settled = is_ready && migration::unfinished(&pass.snapshot).next().is_none();
    let may_resize =
        pass.snapshot.resources.groups.iter().any(|group| group.spec.max_replicas.is_some());
    Ok(match (is_settled, may_resize) {
        (false, _) => Outcome::Unsettled,
        (true, true) => Outcome::Watchful,
        (true, false) => Outcome::Settled,
    })
}

struct Pass<'a> {
    context: &'a Context,
    writer: Writer,
    snapshot: Snapshot,
}

impl Pass<'_> {
    async fn reconcile(&self) -> Findings {
        let mut found = Findings::default();
        let (clusters, flaws) = self.snapshot.resources.resolve();
        for flaw in flaws {
            let message = format!("spec.{}: {}", flaw.field, flaw.message);
            found.sets.insert((flaw.kind, flaw.name), Err(Finding::fault(flaw.reason, message)));
        }
        let volumes = self.snapshot.resources.volumes.iter();
        for part in join_all(volumes.map(|volume| self.reconcile_volume(volume, &clusters))).await {
            found.volumes.extend(part.volumes);
            found.testimonies.extend(part.testimonies);
            found.sets.extend(part.sets);
        }
        found
    }

    /// Reconciles a volume, and the one of `clusters` that rests on it.
    async fn reconcile_volume(&self, volume: &StorageVolume, clusters: &[Cluster]) -> Findings {
        let (mut found, name) = (Findings::default(), volume.name_any());
        let prepared = volume::prepare(&self.writer, volume).await;
        let own = clusters.iter().find_map(|cluster| {
            let coordinator =
                find(&self.snapshot.resources.coordinators, &cluster.sets[0].resource);
            Some((cluster, coordinator.ok().filter(|own| own.spec.volume == name)?))
        });
        if let Some((cluster, coordinator)) = own {
            let standing = match &prepared {
                Ok(volume) => {
                    let reconciler = Reconciler {
                        writer: &self.writer,
                        snapshot: &self.snapshot,
                        cluster,
                        coordinator,
                        volume,
                        default_image: &self.context.options.image,
                        password_copies: &self.context.password_copies,
                    };
                    let slow = Finding::not_yet("SlowApiServer", "the API server answers slowly");
                    timeout(CLUSTER_LIMIT, reconciler.run()).await.unwrap_or(Err(slow))
                }
                Err(fault) => {
                    let message = format!("StorageVolume `{name}`: {}", fault.message);
                    Err(Finding::fault("VolumeNotReady", message))
                }
            };
            let keys = cluster.sets.iter().map(|set| {
                (if set.is_nodes() { "BuddyGroup" } else { "Coordinator" }, set.resource.clone())
            });
            match standing {
                Ok(Standing { sets, testimony }) => {
                    found.sets.extend(keys.zip(sets.into_iter().map(Ok)));
                    found.testimonies.insert(name.clone(), testimony);
                }
                Err(finding) => found.sets.extend(keys.map(|key| (key, Err(finding.clone())))),
            }
        }
        found.volumes.insert(name, prepared);
        found
    }

    fn reports(&self, mut found: Findings) -> Vec<Report<'_>> {
        let Self { writer, snapshot, .. } = self;
        let mut reports = Vec::new();
        let mut status_of = |kind, name: &str, is_own: &dyn Fn(&&Pod) -> bool| {
            let unknown = || Err(Finding::fault("Invalid", "its StorageVolume is not valid"));
            let status = found.sets.remove(&(kind, name.to_owned())).unwrap_or_else(unknown);
            status.unwrap_or_else(|fault| {
                SetStatus::unmanaged(snapshot.pods.iter().filter(is_own), fault)
            })
        };

        for coordinator in &snapshot.resources.coordinators {
            let name = coordinator.name_any();
            let is_own =
                |pod: &&Pod| !is_node(pod) && labels::has(*pod, labels::COORDINATOR, &name);
            let set = status_of("Coordinator", &name, &is_own);
            let opened =
                found.testimonies.get(&coordinator.spec.volume).filter(|_| set.ready_pods > 0);
            let status = CoordinatorStatus {
                ready_replicas: set.ready_pods,
                leader: set.leader.clone(),
                volume_id: opened
                    .and_then(|testimony| testimony.id.clone())
                    .or_else(|| coordinator.status.as_ref()?.volume_id.clone()),
                conditions: Vec::new(),
            };
            reports.push(Report::of_set(snapshot.subject(coordinator), json!(status), &set, true));
        }
        for group in &snapshot.resources.groups {
            let name = group.name_any();
            let set =
                status_of("BuddyGroup", &name, &|pod| labels::has(*pod, labels::GROUP, &name));
            let status = BuddyGroupStatus {
                replicas: set.pods,
                added_replicas: set
                    .added_pods
                    .map_or(group.status.as_ref().map_or(0, |s| s.added_replicas), |n| n as i32),
                ready_replicas: set.ready_pods,
                updated_replicas: set.updated_pods,
                selector: format!("{}={name}", labels::GROUP),
                endpoint: format!("{name}.{}.svc:{GRPC_PORT}", writer.namespace),
                conditions: Vec::new(),
            };
            let wants_pods = group.spec.replicas > 0;
            reports.push(Report::of_set(snapshot.subject(group), json!(status), &set, wants_pods));
        }
        for volume in &snapshot.resources.volumes {
            let testimony = found.testimonies.remove(&volume.name_any()).unwrap_or_default();
            let (status, ready) =
                volume::status(volume, &found.volumes[&volume.name_any()], testimony);
            let flaw = found.sets.remove(&("StorageVolume", volume.name_any()));
            let ready = flaw.and_then(Result::err).unwrap_or(ready);
            reports.push(Report::without_pods(snapshot.subject(volume), json!(status), ready));
        }
        for (subject, cause) in &snapshot.unreadable {
            let message = format!("{cause}; correct that, or upgrade the operator");
            let ready = Finding::fault("Invalid", message);
            reports.push(Report::without_pods(subject, subject.status().clone(), ready));
        }
        reports
    }
}
