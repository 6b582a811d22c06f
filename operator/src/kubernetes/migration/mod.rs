//! Carries `Migration`s out, and records how far each is.

mod ranges;

use atoll_api::internal::InspectResponse;
use atoll_api::resources::{
    Migration, MigrationReason, MigrationSpec, MigrationStatus, Phase, RangeMove,
};
use atoll_api::v1::Move;
use atoll_placement::{MoveReason, NodeId};
use kube::ResourceExt;

use super::conditions::Finding;
use super::labels;
use super::observe::{Seen, is_node, leader};
use super::snapshot::{Snapshot, Subject};
use super::writer::Writer;
use crate::peers::CallError;

const COMPLETE: &str = "Complete";
/// How many of the operator's own finished migrations a namespace keeps. A user's all stay.
const KEPT: usize = 20;

pub(super) fn unfinished(snapshot: &Snapshot) -> impl Iterator<Item = &Migration> {
    snapshot.migrations.iter().filter(|migration| !is_finished(migration))
}

/// The reasons that the operator gives, as a resource and as a node spells them.
const REASONS: [(MigrationReason, MoveReason); 6] = [
    (MigrationReason::ScaleIn, MoveReason::ScaleIn),
    (MigrationReason::Roll, MoveReason::Roll),
    (MigrationReason::Memory, MoveReason::Memory),
    (MigrationReason::Cpu, MoveReason::Cpu),
    (MigrationReason::Use, MoveReason::Use),
    (MigrationReason::Rebalance, MoveReason::Rebalance),
];

/// With no `moves`, it empties the source.
pub(super) fn spec(
    source: &str,
    reason: MoveReason,
    moves: Vec<Move>,
    why: String,
) -> MigrationSpec {
    let reason =
        REASONS.iter().find(|known| known.1 == reason).map(|known| known.0).unwrap_or_default();
    let one =
        |Move { start, end, target, bytes }| RangeMove { start, end, target, bytes: bytes as i64 };
    MigrationSpec {
        source: source.into(),
        reason,
        why,
        moves: moves.into_iter().map(one).collect(),
    }
}

/// Makes a migration, unless its source has one under way.
pub(super) async fn request(
    writer: &Writer,
    snapshot: &Snapshot,
    group: &Subject,
    spec: MigrationSpec,
) -> Result<(), Finding> {
    let source = spec.source.clone();
    if unfinished(snapshot).any(|migration| migration.spec.source == source) {
        return Ok(());
    }
    let mut migration = Migration::new("", spec);
    (migration.metadata.name, migration.metadata.generate_name) =
        (None, Some(format!("{source}-")));
    migration.metadata.labels = Some(labels::common());
    migration.labels_mut().insert(labels::GROUP.into(), group.object.name_any());
    migration.owner_references_mut().push(group.as_owner());
    writer.create(&migration).await.map(drop)
}

/// Takes each unfinished migration of one cluster's nodes a step on.
pub(super) async fn advance(
    writer: &Writer,
    snapshot: &Snapshot,
    cluster: &[Seen<'_>],
) -> kube::Result<()> {
    let nodes = || cluster.iter().filter(|seen| is_node(seen.pod));
    for migration in unfinished(snapshot) {
        let Some(source) = nodes().find(|seen| seen.name == migration.spec.source) else {
            continue;
        };
        let others = nodes().filter(|seen| seen.name != source.name).flat_map(|seen| &seen.answer);
        let has_taker = others.into_iter().any(|other| other.ready && other.drain.is_none());
        let (status, finding) = match (&source.answer, &source.peer) {
            _ if !migration.spec.moves.is_empty() => {
                ranges::advance(migration, reason(migration), leader(cluster)).await
            }
            (Ok(answer), Some(peer))
                if phase(migration) == Phase::Pending && answer.drain.is_none() && has_taker =>
            {
                progress(
                    migration,
                    peer.set_drain(NodeId(answer.id), Some(reason(migration))).await,
                )
            }
            (answer, _) => progress(migration, answer.clone()),
        };
        writer.report(snapshot.subject(migration), status, &[(COMPLETE, finding)]).await?;
    }
    Ok(())
}

/// Fails the migrations whose source is no node, and deletes old ones.
pub(super) async fn tidy(writer: &Writer, snapshot: &Snapshot) -> kube::Result<()> {
    let mut result = Ok(());
    for migration in unfinished(snapshot) {
        let source = &migration.spec.source;
        if snapshot.pods.iter().any(|pod| is_node(pod) && pod.name_any() == *source) {
            continue;
        }
        let message = match phase(migration) {
            Phase::Pending => format!(
                "there is no node named `{source}`; `kubectl get pods -l {}` lists them",
                labels::GROUP
            ),
            _ => format!("{source} was deleted first; other nodes have its buckets all the same"),
        };
        let status = MigrationStatus {
            phase: Phase::Failed,
            ..migration.status.clone().unwrap_or_default()
        };
        let finding = Finding::fault("SourceNotFound", message);
        let subject = snapshot.subject(migration);
        result = result.and(writer.report(subject, status, &[(COMPLETE, finding)]).await);
    }
    let own = snapshot.migrations.iter().filter(|m| is_finished(m) && labels::is_managed(*m));
    for migration in own.rev().skip(KEPT) {
        if let Err(finding) = writer.delete(migration).await {
            tracing::warn!(namespace = writer.namespace, "{}", finding.message);
        }
    }
    result
}

fn progress(
    migration: &Migration,
    answer: Result<InspectResponse, CallError>,
) -> (MigrationStatus, Finding) {
    let (source, before) = (&migration.spec.source, migration.status.clone().unwrap_or_default());
    let failed = |reason, what| {
        let status = MigrationStatus { phase: Phase::Failed, ..before.clone() };
        (status, Finding::fault(reason, format!("{source} {what}")))
    };
    let answer = match answer {
        Ok(answer) => answer,
        Err(cause) => {
            return (
                before,
                Finding::not_yet("Unreachable", format!("{source} does not answer: {cause}")),
            );
        }
    };
    let source_id = Some(NodeId(answer.id).to_string());
    let drain = match (before.phase, answer.drain) {
        (Phase::Running, _) if before.source_id != source_id => {
            return failed("SourceRestarted", "has restarted; to drain it, make another Migration");
        }
        (Phase::Running, None) => return failed("Cancelled", "is to keep its share after all"),
        (_, None) => {
            let message = "no other node can take the buckets; add one, or undo another drain";
            return (before, Finding::not_yet("NoTarget", message));
        }
        (_, Some(drain)) => drain,
    };
    let (phase, finding) = match answer.buckets {
        0 => (Phase::Completed, Finding::holds("Completed", format!("{source} owns no bucket"))),
        _ if !answer.sees_leader => {
            (Phase::Running, Finding::not_yet("NoLeader", "no coordinator leads"))
        }
        left => (Phase::Running, Finding::not_yet("Moving", format!("buckets left: {left}"))),
    };
    let (targets, buckets, bytes) = (drain.targets, drain.buckets as i32, drain.bytes as i64);
    (MigrationStatus { phase, source_id, targets, buckets, bytes, conditions: Vec::new() }, finding)
}

/// The operator ends a drain of its own that it does not need, so a user's never counts as one.
fn reason(migration: &Migration) -> MoveReason {
    let own = REASONS
        .iter()
        .find(|known| known.0 == migration.spec.reason && labels::is_managed(migration));
    own.map_or(MoveReason::Drain, |known| known.1)
}

fn phase(migration: &Migration) -> Phase {
    migration.status.as_ref().map_or(Phase::Pending, |status| status.phase)
}

fn is_finished(migration: &Migration) -> bool {
    matches!(phase(migration), Phase::Completed | Phase::Failed)
}
