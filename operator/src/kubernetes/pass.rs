//! One pass over a namespace: its volumes, then its clusters, then every status.

use std::collections::HashMap;

use atoll_api::resources::{BuddyGroupStatus, CoordinatorStatus};
use futures::future::try_join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::cluster::{Reconciler, Standing};
use super::conditions::{Finding, READY, Verdict};
use super::observe::is_node;
use super::pod::GRPC_PORT;
use super::snapshot::Snapshot;
use super::status::SetStatus;
use super::volume::{self, Testimony, Usable};
use super::writer::Writer;
use super::{Operator, labels, migration};
use crate::resolve::{Cluster, find};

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

pub(super) async fn run(operator: &Operator, namespace: &str) -> kube::Result<Outcome> {
    let snapshot = Snapshot::read(&operator.client, namespace).await?;
    if snapshot.is_empty() {
        return Ok(Outcome::Empty);
    }
    let pass = Pass { operator, writer: Writer::new(operator, namespace), snapshot };
    let findings = pass.reconcile().await?;
    let is_ready = pass.report(findings).await?;
    migration::tidy(&pass.writer, &pass.snapshot).await?;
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
    operator: &'a Operator,
    writer: Writer,
    snapshot: Snapshot,
}

impl Pass<'_> {
    async fn reconcile(&self) -> kube::Result<Findings> {
        let mut found = Findings::default();
        for volume in &self.snapshot.resources.volumes {
            found.volumes.insert(volume.name_any(), volume::prepare(&self.writer, volume).await?);
        }
        let (clusters, flaws) = self.snapshot.resources.resolve();
        for flaw in flaws {
            let message = format!("spec.{}: {}", flaw.field, flaw.message);
            found.sets.insert((flaw.kind, flaw.name), Err(Finding::fault(flaw.reason, message)));
        }

        let reconciled = clusters.iter().map(|cluster| self.reconcile_cluster(cluster, &found));
        for (cluster, (volume, standing)) in clusters.iter().zip(try_join_all(reconciled).await?) {
            let keys = cluster.sets.iter().map(|set| {
                (if set.is_nodes() { "BuddyGroup" } else { "Coordinator" }, set.resource.clone())
            });
            match standing {
                Ok(Standing { sets, testimony }) => {
                    found.sets.extend(keys.zip(sets.into_iter().map(Ok)));
                    found.testimonies.insert(volume, testimony);
                }
                Err(finding) => found.sets.extend(keys.map(|key| (key, Err(finding.clone())))),
            }
        }
        Ok(found)
    }

    /// Also returns the name of the cluster's volume.
    async fn reconcile_cluster(
        &self,
        cluster: &Cluster,
        found: &Findings,
    ) -> kube::Result<(String, Result<Standing, Finding>)> {
        let coordinator = find(&self.snapshot.resources.coordinators, &cluster.sets[0].resource);
        let coordinator = coordinator.expect("the cluster was resolved from it");
        let name = &coordinator.spec.volume;
        let standing = match &found.volumes[name] {
            Ok(volume) => {
                let (writer, snapshot) = (&self.writer, &self.snapshot);
                let default_image = &self.operator.options.image;
                Reconciler { writer, snapshot, cluster, coordinator, volume, default_image }
                    .run()
                    .await?
            }
            Err(fault) => {
                let message = format!("StorageVolume `{name}`: {}", fault.message);
                Err(Finding::fault("VolumeNotReady", message))
            }
        };
        Ok((name.clone(), standing))
    }

    /// Writes every status. Returns whether all resources are ready.
    async fn report(&self, mut found: Findings) -> kube::Result<bool> {
        let Self { writer, snapshot, .. } = self;
        let mut verdicts = Vec::new();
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
            writer.report(snapshot.subject(coordinator), status, &set.conditions()).await?;
            verdicts.push(set.ready.verdict);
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
            writer.report(snapshot.subject(group), status, &set.conditions()).await?;
            verdicts.push(set.ready.verdict);
        }
        for volume in &snapshot.resources.volumes {
            let testimony = found.testimonies.remove(&volume.name_any()).unwrap_or_default();
            let (status, ready) =
                volume::status(volume, &found.volumes[&volume.name_any()], testimony);
            writer.report(snapshot.subject(volume), status, &[(READY, ready.clone())]).await?;
            verdicts.push(ready.verdict);
        }
        for (subject, cause) in &snapshot.unreadable {
            let message = format!("{cause}; correct that, or upgrade the operator");
            writer
                .report(subject, subject.status(), &[(READY, Finding::fault("Invalid", message))])
                .await?;
        }
        Ok(verdicts.iter().all(|verdict| *verdict == Verdict::Holds))
    }
}
