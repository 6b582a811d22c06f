//! A migration of some ranges of a node, which the leading coordinator plans.

use atoll_api::resources::{Migration, MigrationStatus, Phase};
use atoll_api::v1::Move;
use atoll_placement::MoveReason;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use crate::kubernetes::conditions::Finding;
use crate::peers::Peer;

/// A plan that has waited this long was made for loads that may have changed.
const STALE_SECONDS: i64 = 60;
/// No plan is made while a migration runs, so one must not run for ever.
const LIMIT_SECONDS: i64 = 300;

pub(super) async fn advance(
    migration: &Migration,
    reason: MoveReason,
    leader: Option<&Peer>,
) -> (MigrationStatus, Finding) {
    let (spec, before) = (&migration.spec, migration.status.clone().unwrap_or_default());
    let failed = |reason, message| {
        (
            MigrationStatus { phase: Phase::Failed, ..before.clone() },
            Finding::fault(reason, message),
        )
    };
    let age = migration
        .creation_timestamp()
        .map(|made| Timestamp::now().duration_since(made.0).as_secs());
    if before.phase == Phase::Pending && age > Some(STALE_SECONDS) {
        return failed(
            "Stale",
            "it could not start within a minute, so its plan is out of date".into(),
        );
    }
    let Some(leader) = leader else {
        return (before, Finding::not_yet("NoLeader", "no coordinator leads"));
    };

    let moves = spec.moves.iter().map(|one| Move {
        start: one.start.clone(),
        end: one.end.clone(),
        target: one.target.clone(),
        bytes: one.bytes as u64,
    });
    let progress = match leader.start_moves(&spec.source, reason, moves.collect()).await {
        Ok(progress) => progress,
        Err(error) if error.is_final => return failed("Refused", error.to_string()),
        Err(error) => {
            return (
                before,
                Finding::not_yet("NoLeader", format!("the leader does not answer: {error}")),
            );
        }
    };
    let (phase, finding) = match (progress.buckets_left, progress.buckets_moved) {
        (0, 0) => {
            return failed("NothingMoved", format!("{} owns none of the ranges", spec.source));
        }
        (0, _) => (Phase::Completed, Finding::holds("Completed", "the ranges have moved")),
        (left, _) if age > Some(LIMIT_SECONDS) => {
            let advice = "`atoll status` says what is wrong with their owner";
            return failed(
                "TimedOut",
                format!("buckets left after five minutes: {left}; {advice}"),
            );
        }
        (left, _) => (Phase::Running, Finding::not_yet("Moving", format!("buckets left: {left}"))),
    };
    let mut targets = Vec::from_iter(spec.moves.iter().map(|one| one.target.clone()));
    targets.sort();
    targets.dedup();
    let (buckets, bytes) =
        (progress.buckets_moved as i32, spec.moves.iter().map(|one| one.bytes).sum());
    (MigrationStatus { phase, targets, buckets, bytes, ..before }, finding)
}
