//! A node's reports to the coordinators, by which it joins, stays, and learns of new tables.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::internal::{HeartbeatRequest, HeartbeatResponse, ReportGoneRequest};
use atoll_api::net;
use atoll_core::stored::MoveReason;
use atoll_placement::{Access, CoordinatorId, Member, Stance};
use atoll_runtime::Problem;
use atoll_runtime::lease::{Lease, Timing};
use atoll_server::Control;
use atoll_store::space::WorkingBytes;
use atoll_store::tables::Tables;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Code;
use tonic::transport::Channel;

use crate::drain::Draining;
use crate::lease_thread::Pulse;

pub(crate) struct Membership {
    pub(crate) member: Member,
    stance: Stance,
    tables: Arc<Tables>,
    lease: Arc<Lease>,
    /// Only reports use its connections.
    control: Control,
    pulse: Pulse,
    draining: Arc<Draining>,
    working_bytes: Arc<WorkingBytes>,
    timing: Timing,
    standing: Mutex<Standing>,
}

#[derive(Default)]
struct Standing {
    has_joined: bool,
    leader_seen_at: Option<Instant>,
    /// Why the last report failed, until one succeeds.
    failure: Option<String>,
}

impl Membership {
    pub(crate) fn new(
        member: Member,
        stance: Stance,
        tables: Arc<Tables>,
        lease: Arc<Lease>,
        control: Control,
        draining: Arc<Draining>,
        working_bytes: Arc<WorkingBytes>,
    ) -> Self {
        let timing = Timing { lease: member.lease };
        Self {
            member,
            stance,
            tables,
            lease,
            control,
            pulse: Pulse::default(),
            draining,
            working_bytes,
            timing,
            standing: Mutex::default(),
        }
    }

    pub(crate) fn is_member(&self) -> bool {
        self.tables.current().member(self.member.id).is_some()
    }

    /// Why it is no member yet, as far as it knows.
    pub(crate) fn obstacle(&self) -> String {
        let failure = self.standing.lock().failure.clone();
        let cause = failure.map(|failure| format!("; {failure}")).unwrap_or_default();
        format!("waiting for a coordinator to admit this node{cause}")
    }

    /// Returns once the node has been evicted.
    pub(crate) async fn run(&self) {
        let stay = async {
            self.tables.until(|table| table.member(self.member.id).is_some()).await;
            self.standing.lock().has_joined = true;
            tracing::info!("joined");
            self.tables.until(|table| table.member(self.member.id).is_none()).await;
        };
        tokio::select! {
            () = stay => {}
            () = self.pulse.keep_beating(self.timing.heartbeat()) => {}
            () = self.read_tables_while_alone() => {}
        }
    }

    /// Runs on the lease's thread, and never returns. Each coordinator has a task of its own, so
    /// that one that hangs delays no report to another.
    pub(crate) async fn report_to_all(self: &Arc<Self>) {
        let mut tables = self.tables.watch();
        let mut reports: HashMap<CoordinatorId, AbortOnDropHandle<()>> = HashMap::new();
        loop {
            let table = tables.borrow_and_update().clone();
            reports.retain(|id, _| table.coordinators.iter().any(|listed| listed.id == *id));
            for coordinator in &table.coordinators {
                if !reports.contains_key(&coordinator.id)
                    && let Ok(channel) = self.control.channel(&coordinator.contact)
                {
                    let task =
                        tokio::spawn(self.clone().report_to(CoordinatorClient::new(channel)));
                    reports.insert(coordinator.id, AbortOnDropHandle::new(task));
                }
            }
            let _ = tables.changed().await;
        }
    }

    async fn report_to(self: Arc<Self>, mut coordinator: CoordinatorClient<Channel>) {
        let (began, problem) = (Instant::now(), Problem::default());
        loop {
            let next = Instant::now() + self.timing.heartbeat();
            let joining = !self.standing.lock().has_joined;
            let heartbeat = HeartbeatRequest {
                member: Some(self.member.clone().into()),
                joining,
                general: self.stance.access == Access::General,
                starts_idle: self.stance.starts_idle,
                healthy: self.lease.is_valid() && self.pulse.silence() < self.timing.request(),
                sees_leader: self.sees_leader(),
                working_bytes: self.working_bytes.own.load(Relaxed),
                table_version: self.tables.version(),
                draining: self.draining.reason().map(|reason| MoveReason::from(reason).into()),
            };
            let call = coordinator.heartbeat(self.control.request(heartbeat));
            match timeout(self.timing.lease, call).await {
                Ok(Ok(reply)) => {
                    problem.clear();
                    self.take_reply(reply.into_inner());
                }
                Ok(Err(status)) => {
                    let failure =
                        format!("no report reaches a coordinator: {}", net::reason(&status));
                    // One that has ended stays in the table for a while, which is no cause for
                    // alarm.
                    let is_refusal =
                        matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied);
                    if is_refusal || (joining && began.elapsed() > self.timing.request()) {
                        problem.report(&failure);
                    }
                    self.standing.lock().failure = Some(failure);
                }
                Err(_) => {}
            }
            sleep_until(next).await;
        }
    }

    fn take_reply(&self, reply: HeartbeatResponse) {
        let mut standing = self.standing.lock();
        standing.failure = None;
        if reply.leader {
            standing.leader_seen_at = Some(Instant::now());
            self.working_bytes.all.store(reply.working_bytes, Relaxed);
        }
        drop(standing);
        if let Some(Ok(table)) = reply.table.map(TryInto::try_into) {
            self.tables.adopt(table);
        }
    }

    /// Tells the coordinators that this node is about to end.
    pub(crate) async fn report_gone(&self) {
        let table = self.tables.current();
        let channels = table.coordinators.iter().flat_map(|c| self.control.channel(&c.contact));
        let report = |channel| async {
            let request = self.control.request(ReportGoneRequest { node: self.member.id.0 });
            // One that does not hear it goes by the node's silence.
            let _ = CoordinatorClient::new(channel).report_gone(request).await;
        };
        join_all(channels.map(report)).await;
    }

    /// Whether a leader answered within the last lease.
    pub(crate) fn has_leader(&self) -> bool {
        self.standing.lock().leader_seen_at.is_some_and(|at| at.elapsed() < self.timing.lease)
    }

    fn sees_leader(&self) -> bool {
        self.standing
            .lock()
            .leader_seen_at
            .is_some_and(|at| at.elapsed() < self.timing.heartbeat() * 3 / 2)
    }

    /// The volume lists the coordinators, so it is where a node looks when none answers.
    async fn read_tables_while_alone(&self) {
        loop {
            sleep(if self.is_member() { self.timing.renewal() } else { self.timing.retry() }).await;
            if !self.sees_leader() {
                // The log reports a volume that fails.
                let _ = timeout(self.timing.lease, self.tables.catch_up(u64::MAX)).await;
            }
        }
    }
}
