//! Observes, decides and applies for one cluster.

use std::time::Duration;

use atoll_api::resources::Coordinator;
use atoll_placement::{NodeId, Table, VolumeId};
use futures::future::join_all;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::json;

use super::conditions::{Finding, Verdict};
use super::keys::Keys;
use super::observe::{Seen, VOLUME_UNUSABLE, is_gone, is_node, leader};
use super::passwords::{Copies, Passwords};
use super::pod::Template;
use super::snapshot::{self, Snapshot};
use super::status::SetStatus;
use super::volume::{Testimony, Usable};
use super::writer::Writer;
use super::{children, labels, migration};
use crate::decide::{Action, Observed, decide};
use crate::resolve::{Cluster, ProcessSet, find};
use crate::sizing::{self, Measure};

/// One cluster during one pass.
pub(super) struct Reconciler<'a> {
    pub(super) writer: &'a Writer,
    pub(super) snapshot: &'a Snapshot,
    pub(super) cluster: &'a Cluster,
    pub(super) coordinator: &'a Coordinator,
    pub(super) volume: &'a Usable,
    pub(super) default_image: &'a str,
    pub(super) password_copies: &'a Copies,
}

/// How a cluster stands.
pub(super) struct Standing {
    /// In the order of its sets.
    pub(super) sets: Vec<SetStatus>,
    pub(super) testimony: Testimony,
}

impl<'a> Reconciler<'a> {
    /// The error says what keeps the cluster from being managed at all.
    pub(super) async fn run(&self) -> Result<Standing, Finding> {
        let templates = Vec::from_iter(self.cluster.sets.iter().map(|set| self.template(set)));
        let set_of = |name: &str| templates.iter().position(|t| t.set.number_of(name).is_some());

        let pods = self.snapshot.pods.iter().filter(|pod| set_of(&pod.name_any()).is_some());
        let pods = Vec::from_iter(pods);
        let keys = Keys::read(self.passwords(), &self.coordinator.spec, &pods).await?;
        let seen = join_all(pods.iter().map(|pod| Seen::ask(&keys, pod))).await;
        let hashes = Vec::from_iter(templates.iter().map(Template::hash));
        let observe = |seen: &Seen| {
            let hash = &hashes[set_of(&seen.name)?];
            Some((seen.name.clone(), seen.observed(self.volume, hash)))
        };
        let mut observed = Vec::from_iter(seen.iter().filter_map(observe));
        let mut sets =
            Vec::from_iter(templates.iter().map(|t| SetStatus::of(t.set, &seen, &observed)));
        let gone = self.gone(&seen).await;
        observed.extend(gone.map_err(|error| Finding::refused("list the pods", &error))?);

        // A migration is recorded as completed before its source is stopped.
        let advanced = migration::advance(self.writer, self.snapshot, &seen).await;
        advanced.map_err(|error| Finding::refused("record a Migration", &error))?;
        for action in decide(self.cluster, &observed) {
            let Some(set) = set_of(action.subject()) else { continue };
            if let Err(refusal) = self.apply(action, &templates[set], &seen).await {
                sets[set].ready = refusal;
            }
        }
        let room = self.follow_plan(&templates, &seen, &observed, &mut sets).await;
        for (template, set) in templates.iter().zip(&mut sets) {
            set.room = room.clone();
            if let Err(refusal) = self.ensure_children(template, &pods, set.ready_pods).await {
                set.ready = refusal;
            }
        }
        if let Some(flaw) = keys.flaw.filter(|_| sets[0].ready.verdict == Verdict::Holds) {
            sets[0].ready = flaw;
        }
        sets[0].secrets = Some(keys.intact);
        Ok(Standing { sets, testimony: self.testimony(&seen) })
    }

    fn passwords(&self) -> Passwords<'a> {
        let has_run = self.coordinator.status.as_ref().is_some_and(|s| s.volume_id.is_some());
        let name = self.coordinator.name_any();
        let mut pods =
            self.snapshot.pods.iter().filter(|p| labels::has(*p, labels::COORDINATOR, &name));
        Passwords {
            writer: self.writer,
            copies: self.password_copies,
            coordinator: self.snapshot.subject(self.coordinator),
            are_in_use: has_run || pods.any(|pod| pod.metadata.deletion_timestamp.is_none()),
        }
    }

    fn template(&self, set: &'a ProcessSet) -> Template<'a> {
        let group =
            find(&self.snapshot.resources.groups, &set.resource).ok().filter(|_| set.is_nodes());
        let (owner, image, settings) = match group {
            Some(group) => (self.snapshot.subject(group), &group.spec.image, &group.spec.pod),
            None => (self.snapshot.subject(self.coordinator), &None, &self.coordinator.spec.pod),
        };
        let image = image.as_deref().or(self.coordinator.spec.image.as_deref());
        Template {
            set,
            owner,
            coordinator: &self.cluster.sets[0].resource,
            credentials: self.coordinator.spec.credentials.clone().unwrap_or_default(),
            tls: self.coordinator.spec.tls.as_ref(),
            volume: self.volume,
            environment: self.cluster.environment(set),
            home: self.cluster.home().map_or("", |home| &home.resource),
            image: image.unwrap_or(self.default_image),
            settings: settings.clone().unwrap_or_default(),
        }
    }

    /// The members of the ownership table whose processes have ended.
    async fn gone(&self, seen: &[Seen<'_>]) -> kube::Result<Vec<(String, Observed)>> {
        let tables = seen.iter().flat_map(|seen| &seen.answer).flat_map(|answer| &answer.table);
        let table = tables.max_by_key(|table| table.version).cloned();
        let mut members = table.and_then(|t| Table::try_from(t).ok()).unwrap_or_default().members;
        members.retain(|member| is_gone(member, &self.snapshot.pods, seen));
        if !members.is_empty() {
            let pods = snapshot::pods(&self.writer.client, &self.writer.namespace).await?;
            members.retain(|member| is_gone(member, &pods, seen));
        }
        let ended =
            |id| Observed::Ended { unreported: Some(id), since: Duration::ZERO, failed_starts: 0 };
        Ok(members.into_iter().map(|member| (member.contact.name, ended(member.id))).collect())
    }

    async fn apply(
        &self,
        action: Action,
        template: &Template<'_>,
        all: &[Seen<'_>],
    ) -> Result<(), Finding> {
        let (writer, name) = (self.writer, action.subject());
        let seen = all.iter().find(|seen| seen.name == name);
        let unreachable = |cause| Finding::not_yet("Unreachable", format!("{name}: {cause}"));
        let event = match (&action, seen) {
            (Action::Start(process), _) => {
                writer.create(&template.pod(process)).await?;
                Finding::holds("PodCreated", format!("made the pod {name}"))
            }
            (Action::Stop(_), Some(seen)) => {
                writer.delete(seen.pod).await?;
                Finding::holds("PodDeleted", format!("deleted the pod {name}"))
            }
            (Action::Drain(_, reason), _) => {
                let spec =
                    migration::spec(name, *reason, Vec::new(), format!("{name} is to be removed"));
                return migration::request(writer, self.snapshot, template.owner, spec).await;
            }
            (Action::Restore(_), Some(Seen { peer: Some(peer), answer: Ok(answer), .. })) => {
                peer.set_drain(NodeId(answer.id), None).await.map_err(unreachable)?;
                Finding::holds("PodKept", format!("{name} takes its share again"))
            }
            (
                Action::SetEviction(_, policy),
                Some(Seen { peer: Some(peer), answer: Ok(own), .. }),
            ) => {
                peer.set_eviction(NodeId(own.id), *policy).await.map_err(unreachable)?;
                Finding::holds("EvictionSet", format!("{name} evicts by {policy}"))
            }
            (Action::SetSearchKeys(_), Some(Seen { peer: Some(peer), .. })) => {
                peer.set_search_keys(self.cluster.search_keys.clone())
                    .await
                    .map_err(unreachable)?;
                Finding::holds("SearchKeysSet", format!("{name} stores the search keys"))
            }
            (Action::ReportGone(_, node), _) => {
                let can_act =
                    |s: &&Seen| !is_node(s.pod) && s.answer.as_ref().is_ok_and(|a| a.ready);
                // One that does not hear it goes by the node's silence.
                let reports = all
                    .iter()
                    .filter(can_act)
                    .flat_map(|s| &s.peer)
                    .map(|peer| peer.report_gone(*node));
                if join_all(reports).await.iter().all(Result::is_err) {
                    return Ok(());
                }
                Finding::holds("ReportedGone", format!("told the coordinators that {name} is gone"))
            }
            (
                Action::Stop(_)
                | Action::Restore(_)
                | Action::SetEviction(..)
                | Action::SetSearchKeys(_),
                _,
            ) => return Ok(()),
        };
        writer.tell(template.owner, &event).await;
        Ok(())
    }

    /// Takes the planner's next steps. Returns whether the cluster has room.
    async fn follow_plan(
        &self,
        templates: &[Template<'_>],
        seen: &[Seen<'_>],
        observed: &[(String, Observed)],
        sets: &mut [SetStatus],
    ) -> Option<Finding> {
        let plan = leader(seen)?.plan(sizing::policy(self.cluster, observed)).await.ok()?;
        let room = match &plan.no_room {
            Some(why) => Finding::fault(
                "NoRoom",
                format!("{why}; raise maxReplicas, or memory and cacheSize. The cluster serves on"),
            ),
            None => Finding::new(Verdict::Holds, "HasRoom", "every overload has somewhere to go"),
        };
        let mut under_way =
            migration::unfinished(self.snapshot).filter(|m| !m.spec.moves.is_empty());
        if under_way.any(|migration| seen.iter().any(|pod| pod.name == migration.spec.source)) {
            return Some(room);
        }
        for Measure { action, why } in sizing::choose(self.cluster, observed, plan) {
            let mut sets = templates.iter().zip(&mut *sets).filter(|(t, _)| t.set.is_nodes());
            match action {
                sizing::Action::Migrate { source, reason, moves } => {
                    let Some((template, set)) =
                        sets.find(|(t, _)| t.set.number_of(&source).is_some())
                    else {
                        continue;
                    };
                    let spec = migration::spec(&source, reason, moves, why);
                    if let Err(refusal) =
                        migration::request(self.writer, self.snapshot, template.owner, spec).await
                    {
                        set.ready = refusal;
                    }
                }
                // The next pass reads this from the status, so a restart cannot lose it.
                sizing::Action::SetAdded { group, added } => {
                    let Some((template, set)) = sets.find(|(t, _)| t.set.resource == group) else {
                        continue;
                    };
                    let reason = if added > template.set.added { "Growing" } else { "Shrinking" };
                    let message = format!("to {} pods, since {why}", template.set.replicas + added);
                    (set.added_pods, set.ready) = (Some(added), Finding::not_yet(reason, message));
                }
            }
        }
        Some(room)
    }

    async fn ensure_children(
        &self,
        template: &Template<'_>,
        pods: &[&Pod],
        ready_pods: i32,
    ) -> Result<(), Finding> {
        self.writer.ensure(children::budget(template, ready_pods)).await?;
        if template.set.is_nodes() {
            self.writer.ensure(children::service(template)).await?;
        }
        for pod in pods.iter().filter(|pod| template.set.number_of(&pod.name_any()).is_some()) {
            let mut wanted = template.autoscaler_annotations();
            wanted.extend(template.missing_volume_id(pod).map(|id| (labels::VOLUME_ID, Some(id))));
            let own = |key: &str| pod.annotations().get(key).map(String::as_str);
            if wanted.iter().any(|(key, value)| own(key) != *value) {
                let patch = json!({ "metadata": { "annotations": wanted } });
                self.writer.patch(*pod, "annotate", patch).await?;
            }
        }
        Ok(())
    }

    fn testimony(&self, seen: &[Seen]) -> Testimony {
        let witnesses = || seen.iter().filter(|seen| self.volume.is_used_by(seen.pod));
        // A member of a remote group names no volume.
        let answers = witnesses().flat_map(|seen| &seen.answer).filter(|answer| answer.volume != 0);
        let ids = Vec::from_iter(answers.map(|answer| VolumeId(answer.volume).to_string()));
        // A pod that restarts before it has learned the id takes an emptied volume for a new one.
        let stranger = self.volume.id.as_ref().and_then(|known| {
            let found = ids.iter().find(|id| *id != known)?;
            let message = format!(
                "a pod has found the volume {found} in place of {known}, which holds this \
                 cluster's data; bring that back, or restore a backup"
            );
            Some(Finding::fault(VOLUME_UNUSABLE, message))
        });
        let refusal = witnesses().filter_map(Seen::fault).find(|f| f.reason == VOLUME_UNUSABLE);
        Testimony { id: ids.into_iter().next(), fault: stranger.or(refusal) }
    }
}
