//! Asks the leader for plans, and carries their moves out, without holding up the watch over the
//! children.

use std::time::Duration;

use atoll_api::internal::Policy;
use atoll_api::v1::{Move, PlanResponse};
use atoll_placement::MoveReason;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::Event;
use crate::peers::Peer;

const PLAN_INTERVAL: Duration = Duration::from_secs(1);
const MOVE_POLL: Duration = Duration::from_millis(100);
/// A migration that takes longer is left to the coordinator, and to the next plan.
const MOVE_LIMIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Migrator {
    plans: JoinSet<Option<PlanResponse>>,
    asked_at: Option<Instant>,
    migrations: JoinSet<Event>,
}

impl Migrator {
    /// A plan that has come in. When one is due and no migration is under way, it asks for the next.
    pub(super) fn poll(
        &mut self,
        leader: Option<&Peer>,
        policy: impl FnOnce() -> Policy,
        tell: &mut impl FnMut(Event),
    ) -> Option<PlanResponse> {
        while let Some(ended) = self.migrations.try_join_next() {
            tell(ended.expect("a migration does not panic"));
        }
        if let Some(plan) = self.plans.try_join_next() {
            return plan.expect("a call does not panic");
        }
        let is_due = self.asked_at.is_none_or(|at| at.elapsed() > PLAN_INTERVAL);
        if is_due && self.plans.is_empty() && self.migrations.is_empty() {
            let (leader, policy) = (leader?.clone(), policy());
            self.plans.spawn(async move { leader.plan(policy).await.ok() });
            self.asked_at = Some(Instant::now());
        }
        None
    }

    pub(super) fn migrate(
        &mut self,
        leader: Peer,
        source: String,
        reason: MoveReason,
        moves: Vec<Move>,
        why: String,
    ) {
        self.migrations.spawn(async move {
            let finish = async {
                while leader.start_moves(&source, reason, moves.clone()).await?.buckets_left > 0 {
                    sleep(MOVE_POLL).await;
                }
                Ok::<_, crate::peers::CallError>(())
            };
            let result =
                timeout(MOVE_LIMIT, finish).await.unwrap_or(Err("it takes too long".into()));
            let mut targets = Vec::from_iter(moves.into_iter().map(|one| one.target));
            targets.sort();
            targets.dedup();
            Event::Migrated {
                source,
                targets,
                why,
                failure: result.err().map(|error| error.to_string()),
            }
        });
    }
}
