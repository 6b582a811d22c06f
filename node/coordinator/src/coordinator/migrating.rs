//! The leader's part in migration: it collects usage, proposes steps, and plans the moves that the
//! operator asks for.

use std::time::Duration;

use atoll_api::internal::node_client::NodeClient;
use atoll_api::internal::{MoveRequest, MoveResponse, Policy};
use atoll_api::v1::PlanResponse;
use atoll_placement::{
    AddressRange, Bucket, INITIAL_BUCKETS, Member, MoveReason, NodeId, Stance, Table,
};
use atoll_runtime::Error;
use atoll_runtime::clock::first_wait;
use atoll_store::bucket::collect_retired;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::Coordinator;
use crate::sizing::Sizing;

/// How often usage is collected from up to [`NODES_PER_INTERVAL`] nodes. From more, less often.
const USAGE_INTERVAL: Duration = Duration::from_secs(1);
const NODES_PER_INTERVAL: usize = 200;
/// A parent's scaffolding ends after five minutes, and its children let go of it after six.
const RETIRED_INTERVAL: Duration = Duration::from_secs(6 * 60);

impl Coordinator {
    /// The next steps. A `policy` holds from now on.
    pub(crate) fn plan(&self, policy: Option<Policy>) -> Result<PlanResponse, Error> {
        let (table, now) = (self.leading()?, Instant::now());
        let live = self.liveness.lock().judge(&table, now).live;
        let mut sizing = self.sizing.lock();
        if let Some(policy) = policy {
            sizing.policy = policy;
        }
        Ok(sizing.propose(&table, live, now))
    }

    /// Plans whatever of the moves is not planned or done yet, and says how far they are.
    pub(crate) async fn start_moves(&self, request: MoveRequest) -> Result<MoveResponse, Error> {
        let table = self.leading()?;
        let node = |name: &str| {
            let member = table.members.iter().find(|member| member.contact.name == name);
            member
                .map(|member| member.id)
                .ok_or_else(|| Error::Invalid(format!("{name} is not a member any more")))
        };
        let parse = |one: &atoll_api::v1::Move| {
            let range = AddressRange::parse(&one.start, &one.end);
            Ok((range.map_err(|error| Error::Invalid(error.to_string()))?, node(&one.target)?))
        };
        let (source, reason) = (node(&request.source)?, request.reason().into());
        let moves = request.moves.iter().map(parse).collect::<Result<Vec<_>, Error>>()?;
        if moves.iter().any(|(_, target)| *target == source) {
            return Err(Error::Invalid(format!("{} is both source and target", request.source)));
        }
        // A target that drains would send the ranges back.
        let live = self.liveness.lock().judge(&table, Instant::now()).live;
        let drains = |target| live.get(target).is_some_and(|stance| stance.draining.is_some());
        if let Some(index) = moves.iter().position(|(_, target)| drains(target)) {
            return Err(Error::Invalid(format!("{} is draining", request.moves[index].target)));
        }
        let wants_share = live.get(&source).is_some_and(Stance::wants_share);
        if reason == MoveReason::Drain && wants_share && would_empty(&table, source, &moves) {
            return Err(Error::Invalid(format!(
                "{} would own nothing, and so be given a share again; leave out `moves` to drain it",
                request.source
            )));
        }

        self.update_if(
            |table| self.holds_term(table),
            |table| table.plan_moves(source, &moves, reason),
        )
        .await?;
        moves
            .iter()
            .for_each(|(range, _)| self.sizing.lock().note_move(range.clone(), Instant::now()));
        let table = self.tables.current();
        let count = |is_it: &dyn Fn(&Bucket, NodeId) -> bool| {
            let counts = |bucket: &&Bucket| {
                moves.iter().any(|(range, target)| {
                    is_it(bucket, *target) && range.overlaps(&table.range_of(bucket))
                })
            };
            table.buckets.iter().filter(counts).count() as u32
        };
        Ok(MoveResponse {
            buckets_left: count(&|bucket, _| bucket.owner == Some(source)),
            buckets_moved: count(&|bucket, target| bucket.owner == Some(target)),
        })
    }

    fn leading(&self) -> Result<std::sync::Arc<Table>, Error> {
        let table = self.tables.current();
        self.holds_term(&table)
            .then_some(table)
            .ok_or_else(|| Error::Unavailable("this coordinator does not lead".into()))
    }

    /// Never returns.
    pub(super) async fn keep_collecting_usage(&self) {
        loop {
            let Ok(table) = self.leading() else {
                // What it knew would be stale by the time that it leads again.
                *self.sizing.lock() = Sizing::default();
                self.tables.until(|table| self.holds_term(table)).await;
                continue;
            };
            let ask = async |member: &Member| {
                let request = self.control.request(self.sizing.lock().request(member.id));
                let mut node = NodeClient::new(self.control.channel(&member.contact).ok()?);
                Some((
                    member.id,
                    timeout(USAGE_INTERVAL, node.usage(request)).await.ok()?.ok()?.into_inner(),
                ))
            };
            let reports = join_all(table.members.iter().map(ask)).await;
            let reports = reports.into_iter().flatten().collect();
            self.sizing.lock().record(&self.tables.current(), reports, Instant::now());
            sleep(USAGE_INTERVAL * table.members.len().div_ceil(NODES_PER_INTERVAL).max(1) as u32)
                .await;
        }
    }

    /// Never returns.
    pub(super) async fn keep_collecting_buckets(&self) {
        // The table's next id when no retired bucket was left.
        let (mut clean_at, mut wait) = (INITIAL_BUCKETS, first_wait(RETIRED_INTERVAL));
        loop {
            sleep(std::mem::replace(&mut wait, RETIRED_INTERVAL)).await;
            let Some(table) = self.leading().ok().filter(|table| table.next_bucket.0 != clean_at)
            else {
                continue;
            };
            match collect_retired(&self.volume, &table).await {
                Ok(0) if table.buckets.iter().all(|bucket| bucket.created) => {
                    clean_at = table.next_bucket.0
                }
                Ok(_) => {}
                Err(error) => tracing::warn!(%error, "cannot collect retired buckets"),
            }
        }
    }
}

fn would_empty(table: &Table, source: NodeId, moves: &[(AddressRange, NodeId)]) -> bool {
    let mut after = table.clone();
    after.plan_moves(source, moves, MoveReason::Drain);
    after.carry_out_changes();
    table.share_of(source) > 0 && after.share_of(source) == 0
}
