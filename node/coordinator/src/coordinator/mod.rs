//! One start of a coordinator: its duties, and the calls that it answers.

mod migrating;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::headers;
use atoll_api::internal::coordinator_server::{self, CoordinatorServer};
use atoll_api::internal::{
    HeartbeatRequest, HeartbeatResponse, InspectResponse, MoveRequest, MoveResponse, PlanRequest,
    ReportGoneRequest, ReportGoneResponse,
};
use atoll_api::net::Dialer;
use atoll_api::v1::PlanResponse;
use atoll_placement::{
    self as placement, Access, Contact, CoordinatorId, Member, NodeId, Stance, Table,
};
use atoll_runtime::Problem;
use atoll_runtime::lease::Timing;
use atoll_server::access::{Credentials, Inbound};
use atoll_server::probes::Probed;
use atoll_server::{Control, Inspected, Shutdown, Stopped};
use atoll_store::tables::Tables;
use atoll_store::{StorageError, Volume, log};
use futures::Stream;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use prometheus::Registry;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::liveness::{Liveness, Verdict};
use crate::metrics::CoordinatorMetrics;
use crate::seals::Seals;
use crate::sizing::Sizing;

/// A standby that has not answered for this many leases is taken off the table.
const LEASES_UNTIL_UNLISTED: u32 = 30;
const RETIREMENT_LIMIT: Duration = Duration::from_secs(5);

/// One start of a coordinator.
pub struct Coordinator {
    me: placement::Coordinator,
    volume: Volume,
    tables: Tables,
    timing: Timing,
    pub(crate) control: Control,
    liveness: Mutex<Liveness>,
    seals: Seals,
    sizing: Mutex<Sizing>,
    merged_at: Mutex<Instant>,
    /// When this coordinator or any node last heard from a leader that can act.
    leader_seen_at: Mutex<Instant>,
    /// When each other coordinator last answered.
    answered_at: Mutex<HashMap<CoordinatorId, Instant>>,
    urgent: Notify,
    problem: Problem,
    metrics: CoordinatorMetrics,
}

impl Coordinator {
    /// Registers in the ownership table, where nodes find it. It does nothing until it is run.
    pub async fn open(
        contact: Contact,
        lease: Duration,
        volume: Volume,
        dialer: Dialer,
        credentials: Credentials,
    ) -> Result<Arc<Self>, StorageError> {
        let me = placement::Coordinator { id: CoordinatorId(rand::random()), contact };
        let (tables, timing) = (Tables::open(volume.clone()).await?, Timing { lease });
        tables.update(|table| table.register(me.clone())).await?;
        Ok(Arc::new(Self {
            me,
            control: Control::new(volume.id(), dialer, credentials, timing),
            seals: Seals::new(volume.clone(), timing),
            volume,
            tables,
            timing,
            liveness: Mutex::default(),
            sizing: Mutex::default(),
            merged_at: Mutex::new(Instant::now()),
            leader_seen_at: Mutex::new(Instant::now()),
            answered_at: Mutex::default(),
            urgent: Notify::new(),
            problem: Problem::default(),
            metrics: CoordinatorMetrics::default(),
        }))
    }

    /// Serves the connections in `incoming`, and leads or stands by.
    pub async fn run(
        self: Arc<Self>,
        incoming: impl Stream<Item = Inbound> + Send + 'static,
    ) -> Stopped {
        let is_replaced = |table: &Table| {
            table
                .coordinators
                .iter()
                .any(|c| c.contact.name == self.me.contact.name && c.id != self.me.id)
        };
        let routes = Routes::new(CoordinatorServer::new(Service(self.clone())));
        let shutdown = Shutdown::default();
        let duties = async {
            tokio::join!(
                self.keep_acting(),
                self.keep_watching_others(),
                self.keep_collecting_logs(),
                self.keep_collecting_usage(),
                self.keep_collecting_buckets()
            )
        };
        tokio::select! {
            () = self.tables.until(is_replaced) => Stopped::Replaced,
            stopped = atoll_server::serve(self.clone(), routes, &[""], incoming, &shutdown) => stopped,
            _ = duties => unreachable!("these run for ever"),
        }
    }

    /// Leaves the table, so that a standby need not wait to lead. It must no longer be running.
    pub async fn retire(&self) {
        let retired = self.tables.update(|table| table.retire(self.me.id));
        // Failing that, the others go by its silence.
        let _ = timeout(RETIREMENT_LIMIT, retired).await;
    }

    pub(crate) async fn heartbeat(&self, heartbeat: HeartbeatRequest) -> HeartbeatResponse {
        let now = Instant::now();
        let stance = Stance {
            draining: heartbeat.draining.map(|_| heartbeat.draining().into()),
            access: if heartbeat.general { Access::General } else { Access::Restricted },
            starts_idle: heartbeat.starts_idle,
            ..Stance::default()
        };
        let mut working_bytes = 0;
        if let Some(member) = heartbeat.member.filter(|_| heartbeat.healthy) {
            let (mut liveness, node) = (self.liveness.lock(), NodeId(member.id));
            liveness.hear(member.into(), heartbeat.joining, stance, now);
            working_bytes = liveness.add_up_working_bytes(node, heartbeat.working_bytes);
        }
        if heartbeat.sees_leader {
            *self.leader_seen_at.lock() = now;
        }
        self.catch_up(heartbeat.table_version).await;
        let table = self.tables.current();
        let newer = (table.version > heartbeat.table_version).then(|| Table::clone(&table).into());
        HeartbeatResponse { leader: self.can_lead(), table: newer, working_bytes }
    }

    pub(crate) fn report_gone(&self, node: NodeId) {
        self.liveness.lock().report_gone(node);
        self.urgent.notify_one();
    }

    async fn catch_up(&self, version: u64) {
        // Whoever has that version says so again, and acting reports a volume that fails.
        let _ = timeout(self.timing.heartbeat(), self.tables.catch_up(version)).await;
    }

    fn holds_term(&self, table: &Table) -> bool {
        table.leader == Some(self.me.id)
    }

    /// A leader that cannot write the volume says that it is none, so that a standby takes over.
    fn can_lead(&self) -> bool {
        self.holds_term(&self.tables.current()) && self.problem.get().is_none()
    }

    async fn keep_acting(&self) {
        loop {
            let acted = timeout(self.timing.request(), self.act()).await;
            match acted.unwrap_or_else(|late| Err(StorageError::failed("answer", &late))) {
                Ok(()) => self.problem.clear(),
                Err(error) => self.problem.report(&error),
            }
            let _ = timeout(self.timing.retry() / 2, self.urgent.notified()).await;
        }
    }

    async fn act(&self) -> Result<(), StorageError> {
        let table = self.tables.current();
        let verdict = self.liveness.lock().judge(&table, Instant::now());
        if !table.coordinators.contains(&self.me) {
            let is_unlisted = |table: &Table| {
                table.coordinators.iter().all(|c| c.contact.name != self.me.contact.name)
            };
            return self
                .update_if(is_unlisted, |table| table.register(self.me.clone()))
                .await
                .map(drop);
        }
        if self.holds_term(&table) {
            return self.lead(verdict).await;
        }
        self.seals.abandon();
        if table.leader.is_none() || self.leader_seen_at.lock().elapsed() > self.timing.lease {
            if self
                .update_if(|newest| newest.term == table.term, |table| table.claim_term(self.me.id))
                .await?
            {
                tracing::info!(term = table.term + 1, "took the lead");
            }
            *self.leader_seen_at.lock() = Instant::now();
        }
        Ok(())
    }

    async fn lead(&self, verdict: Verdict) -> Result<(), StorageError> {
        self.seals.begin(&verdict.failed).await;
        let before = self.tables.current();
        let (sealed, other_seals) = self.seals.outcomes(&before);
        let joining = self.never_evicted(&verdict.joining, &before).await;
        let long_silent = |id| {
            let answered_at = self.answered_at.lock().get(&id).copied();
            answered_at.is_some_and(|at| at.elapsed() > self.timing.lease * LEASES_UNTIL_UNLISTED)
        };
        // A merge pauses its buckets, so one that keeps failing must not be tried all the time.
        let may_merge = self.merged_at.lock().elapsed() > self.timing.lease;
        if may_merge {
            *self.merged_at.lock() = Instant::now();
        }
        let change = |table: &mut Table| {
            sealed.iter().for_each(|log| table.evict(*log));
            joining.iter().for_each(|member| table.admit((*member).clone()));
            let sizing = self.sizing.lock();
            table.balance(&sizing.with_rooms(verdict.live.clone()), &sizing.loads);
            table.plan_merges(|node| {
                may_merge && verdict.live.get(&node).is_some_and(|s| s.draining.is_none())
            });
            table.coordinators.retain(|coordinator| !long_silent(coordinator.id));
        };
        if self.update_if(|table| self.holds_term(table), change).await? {
            for member in sealed.iter().filter_map(|log| before.member(log.node)) {
                if verdict.departed.contains(&member.id) {
                    tracing::info!(node = member.contact.name, id = %member.id, "has left");
                } else {
                    self.metrics.failovers.inc();
                    tracing::warn!(node = member.contact.name, id = %member.id, "sealed and evicted");
                }
            }
        }
        other_seals
    }

    /// A heartbeat can ask to join after its node has been admitted and evicted, and after the table
    /// has forgotten that. If the node were admitted again, it would get buckets, and their next owner
    /// would have to replay a log that has been deleted. So the log must be seen to be there.
    async fn never_evicted<'a>(&self, joining: &'a [Member], table: &Table) -> Vec<&'a Member> {
        let is_new = async |member: &'a Member| {
            let is_known = table.member(member.id).is_some()
                || table.sealed.iter().any(|log| log.node == member.id);
            let has_log = timeout(self.timing.lease, log::has_first_entry(&self.volume, member.id));
            // Otherwise its next heartbeat asks again.
            (!is_known && matches!(has_log.await, Ok(Ok(true)))).then_some(member)
        };
        join_all(joining.iter().map(is_new)).await.into_iter().flatten().collect()
    }

    async fn update_if(
        &self,
        condition: impl Fn(&Table) -> bool,
        change: impl Fn(&mut Table),
    ) -> Result<bool, StorageError> {
        self.tables.update(|table| condition(table).then(|| change(table)).is_some()).await
    }

    async fn keep_watching_others(&self) {
        loop {
            let table = self.tables.current();
            self.answered_at.lock().retain(|id, _| table.coordinators.iter().any(|c| c.id == *id));
            let others = table.coordinators.iter().filter(|other| other.id != self.me.id);
            let watch = async |other: &placement::Coordinator| {
                self.answered_at.lock().entry(other.id).or_insert_with(Instant::now);
                match self.control.inspect(&other.contact, other.id.0).await {
                    Ok(reply) => {
                        self.answered_at.lock().insert(other.id, Instant::now());
                        if reply.leader {
                            *self.leader_seen_at.lock() = Instant::now();
                        }
                        self.catch_up(reply.table_version).await;
                    }
                    // It may have started again elsewhere.
                    Err(_) => self.catch_up(u64::MAX).await,
                }
            };
            tokio::join!(join_all(others.map(watch)), sleep(self.timing.heartbeat()));
        }
    }

    async fn keep_collecting_logs(&self) {
        loop {
            self.tables
                .until(|table| self.holds_term(table) && table.spent_logs().next().is_some())
                .await;
            let spent: Vec<_> = self.tables.current().spent_logs().copied().collect();
            let collect = async {
                try_join_all(spent.iter().map(|log| log::collect(&self.volume, *log))).await?;
                self.tables.update(|table| table.sealed.retain(|log| !spent.contains(log))).await
            };
            if let Err(error) = collect.await {
                tracing::warn!(%error, "cannot collect a sealed log");
                sleep(self.timing.lease).await;
            }
        }
    }
}

impl Probed for Coordinator {
    fn metrics(&self) -> &Registry {
        let table = self.tables.current();
        self.metrics.leader.set(self.can_lead().into());
        self.metrics.members.set(table.members.len() as i64);
        let unowned = table.buckets.iter().filter(|bucket| bucket.owner.is_none());
        self.metrics.unowned_buckets.set(unowned.count() as i64);
        self.metrics.buckets.set(table.buckets.len() as i64);
        self.metrics.no_room.set(self.sizing.lock().no_room.is_some().into());
        self.metrics.table_version.set(table.version as i64);
        &self.metrics.registry
    }

    fn unready(&self) -> Option<String> {
        self.problem.get()
    }
}

impl Inspected for Coordinator {
    fn credentials(&self) -> &Credentials {
        &self.control.credentials
    }

    fn table(&self) -> Arc<Table> {
        self.tables.current()
    }

    fn inspect(&self) -> InspectResponse {
        let problem = self.problem.get();
        InspectResponse {
            id: self.me.id.0,
            ready: problem.is_none(),
            leader: self.can_lead(),
            unready: problem.clone(),
            problem,
            table_version: self.tables.version(),
            volume: self.control.volume.0,
            last_loss: self.table().losses.last().map(Into::into),
            ..InspectResponse::default()
        }
    }
}

struct Service(Arc<Coordinator>);

#[tonic::async_trait]
impl coordinator_server::Coordinator for Service {
    async fn heartbeat(
        &self,
        request: Request<HeartbeatRequest>,
    ) -> Result<Response<HeartbeatResponse>, Status> {
        self.0
            .control
            .check_volume(request.metadata().get(headers::VOLUME).and_then(|v| v.to_str().ok()))?;
        Ok(self.0.heartbeat(request.into_inner()).await.into())
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Result<Response<PlanResponse>, Status> {
        Ok(self.0.plan(request.into_inner().policy)?.into())
    }

    async fn r#move(
        &self,
        request: Request<MoveRequest>,
    ) -> Result<Response<MoveResponse>, Status> {
        Ok(self.0.start_moves(request.into_inner()).await?.into())
    }

    async fn report_gone(
        &self,
        request: Request<ReportGoneRequest>,
    ) -> Result<Response<ReportGoneResponse>, Status> {
        self.0.report_gone(NodeId(request.into_inner().node));
        Ok(ReportGoneResponse {}.into())
    }
}
