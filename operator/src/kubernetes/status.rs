//! Sums up the pods of a coordinator or a group.

use atoll_api::v1;
use atoll_placement::Table;
use k8s_openapi::api::core::v1::Pod;

use super::conditions::{Finding, READY, Verdict};
use super::observe::{Seen, is_ready};
use crate::decide::{Fit, Health, Observed};
use crate::resolve::ProcessSet;

/// The counts leave out pods that are stopping.
pub(super) struct SetStatus {
    pub(super) pods: i32,
    pub(super) ready_pods: i32,
    pub(super) updated_pods: i32,
    /// How many beyond its floor it is to have. Unset: as before.
    pub(super) added_pods: Option<u32>,
    pub(super) leader: Option<String>,
    pub(super) ready: Finding,
    pub(super) available: Finding,
    /// Unset if no coordinator has told.
    pub(super) room: Option<Finding>,
    /// Set for coordinators of which one has told.
    pub(super) losses: Option<Finding>,
    /// Set for coordinators whose passwords can be read.
    pub(super) secrets: Option<Finding>,
}

impl SetStatus {
    /// `observed` has one entry for each of `seen`, in the same order.
    pub(super) fn of(set: &ProcessSet, seen: &[Seen], observed: &[(String, Observed)]) -> Self {
        let own = seen.iter().zip(observed).filter(|(seen, _)| set.number_of(&seen.name).is_some());
        let (mut running, mut stopping) = (Vec::new(), None);
        for (seen, (name, state)) in own {
            match state {
                Observed::Running(process) => running.push((seen, process)),
                Observed::Stopping { overdue: false } => stopping = Some(name),
                _ => {}
            }
        }
        let (wanted, pods) = (set.wanted() as i32, running.len() as i32);
        let ready_pods = running.iter().filter(|(_, p)| p.health == Health::Ready).count() as i32;
        let updated_pods = running.iter().filter(|(_, p)| p.fit == Fit::Current).count() as i32;
        let leader = running.iter().find(|(_, p)| p.leads).map(|(seen, _)| seen.name.clone());

        let count = format!("{ready_pods} of {wanted} pods are ready");
        let available = match (set.is_nodes(), &leader) {
            (true, _) => serving(ready_pods),
            (false, Some(leader)) => Finding::holds("Leading", format!("{leader} leads")),
            (false, None) => Finding::not_yet("NoLeader", "no coordinator leads"),
        };
        let unready = running.iter().find(|(_, process)| process.health != Health::Ready);
        let ready = if let Some(fault) = running.iter().find_map(|(seen, _)| seen.fault()) {
            fault
        } else if updated_pods < pods {
            Finding::not_yet("Rolling", format!("{updated_pods} of {wanted} pods are up to date"))
        } else if pods > wanted {
            Finding::not_yet("ScalingIn", format!("{pods} pods run, and {wanted} are wanted"))
        } else if ready_pods < wanted {
            let why = unready.map(|(seen, _)| why_unready(seen)).unwrap_or_default();
            Finding::not_yet("Starting", count + &why)
        } else if let Some(name) = stopping {
            Finding::not_yet("Stopping", format!("{name} is stopping"))
        } else if !set.is_nodes() && leader.is_none() {
            available.clone()
        } else {
            Finding::holds("Ready", count)
        };
        Self {
            pods,
            ready_pods,
            updated_pods,
            added_pods: Some(set.added),
            leader,
            ready,
            available,
            room: None,
            secrets: None,
            losses: losses(running.iter().map(|(seen, _)| *seen)),
        }
    }

    pub(super) fn conditions(&self) -> Vec<(&'static str, Finding)> {
        let unknown =
            || Finding::new(Verdict::Unknown, "NoLeader", "no coordinator has measured the load");
        let room = self.room.clone().unwrap_or_else(unknown);
        let all =
            [(READY, self.ready.clone()), ("Available", self.available.clone()), ("HasRoom", room)];
        let losses = self.losses.clone().map(|losses| ("NothingLost", losses));
        let secrets = self.secrets.clone().map(|secrets| ("SecretsIntact", secrets));
        all.into_iter().chain(losses).chain(secrets).collect()
    }

    /// For a resource that cannot be managed because of `fault`. Its pods run on as they are.
    pub(super) fn unmanaged<'a>(pods: impl Iterator<Item = &'a Pod>, fault: Finding) -> Self {
        let pods = Vec::from_iter(pods.filter(|pod| pod.metadata.deletion_timestamp.is_none()));
        let ready_pods = pods.iter().filter(|pod| is_ready(pod)).count() as i32;
        let (pods, available) = (pods.len() as i32, serving(ready_pods));
        Self {
            pods,
            ready_pods,
            updated_pods: 0,
            added_pods: None,
            leader: None,
            ready: fault,
            available,
            room: None,
            losses: None,
            secrets: None,
        }
    }
}

fn losses<'a>(pods: impl Iterator<Item = &'a Seen<'a>>) -> Option<Finding> {
    let tables = pods.flat_map(|seen| &seen.answer).flat_map(|answer| &answer.table);
    let table = Table::try_from(tables.max_by_key(|table| table.version)?.clone()).ok()?;
    let advice = "`atoll status --dismiss-losses` shows all such reports, and clears them";
    Some(match table.losses.last().map(v1::Loss::from) {
        Some(last) => Finding::fault("WritesMayBeLost", format!("{last}; {advice}")),
        None => Finding::holds("NoLoss", "no loss of acknowledged writes has been reported"),
    })
}

fn serving(ready_pods: i32) -> Finding {
    match ready_pods {
        0 => Finding::not_yet("NoPodReady", "no pod is ready"),
        _ => Finding::holds("Serving", "at least one pod is ready"),
    }
}

fn why_unready(seen: &Seen) -> String {
    let name = &seen.name;
    match &seen.answer {
        Ok(answer) => {
            answer.unready.as_ref().map(|why| format!("; {name}: {why}")).unwrap_or_default()
        }
        Err(_) => format!("; if that lasts, `kubectl describe pod {name}` says why"),
    }
}
