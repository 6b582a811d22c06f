//! A member's side of its leases: it asks each owner in a loop for notices and more time.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_api::bad_message;
use atoll_api::internal::TableRequest;
use atoll_api::internal::home_client::HomeClient;
use atoll_cache::{FeedCall, FeedRenewal};
use atoll_placement::{Member, NodeId, Table};
use atoll_runtime::Problem;
use atoll_runtime::lease::{Timing, usable_end};
use atoll_server::access::Credentials;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::buddies::Buddies;
use super::link::Link;
use super::member_pages::MemberPages;
use crate::transport::{FromWire, feed_call_to_wire};

/// Keeps a member's table and leases, and applies the notices that come with them.
pub(crate) struct FeedFollower {
    pub(super) member: Member,
    pub(super) timing: Timing,
    pub(super) credentials: Credentials,
    pub(super) link: Arc<Link>,
    pub(super) buddies: Arc<Buddies>,
    pub(super) pages: Arc<MemberPages>,
    /// The id of home's volume, once it is known.
    pub(super) volume: Mutex<u64>,
}

impl FeedFollower {
    /// Keeps the table, and follows each of its members. Never returns.
    pub(crate) async fn follow_home(self: &Arc<Self>) {
        let (mut followed, problem) = (HashMap::new(), Problem::default());
        loop {
            let result = timeout(self.timing.lease * 2, self.next_table()).await;
            let result = result.unwrap_or_else(|_| Err(Status::unavailable("it does not answer")));
            self.link.note(&result);
            match self.link.problem() {
                Some(why) => problem.report(&why),
                None => problem.clear(),
            }
            match result {
                Ok(Some(table)) => {
                    followed.retain(|owner, _| table.member(*owner).is_some());
                    for owner in &table.members {
                        let follow =
                            || AbortOnDropHandle::new(tokio::spawn(self.clone().follow(owner.id)));
                        followed.entry(owner.id).or_insert_with(follow);
                    }
                    self.pages.change(|pages| pages.set_table(Arc::new(table)));
                }
                Ok(None) => {}
                Err(_) => sleep(self.timing.retry()).await,
            }
        }
    }

    async fn next_table(&self) -> Result<Option<Table>, Status> {
        let request =
            TableRequest { volume: *self.volume.lock(), version: self.pages.table().version };
        let mut home = HomeClient::new(self.link.upkeep.clone());
        let reply = home.get_table(self.credentials.request(request)).await?.into_inner();
        *self.volume.lock() = reply.volume;
        reply.table.map(Table::try_from).transpose().map_err(bad_message)
    }

    async fn follow(self: Arc<Self>, owner: NodeId) {
        let (mut floors, mut as_of) = (self.pages.wanted_floor.subscribe(), None);
        loop {
            let (asked, at_once) = (Instant::now(), as_of < *floors.borrow_and_update());
            let renewal = tokio::select! {
                renewal = timeout(self.timing.lease, self.call_owner(owner, at_once, false)) => renewal,
                _ = floors.wait_for(|floor| *floor > as_of), if !at_once => continue,
            };
            if let Ok(Ok(renewal)) = renewal {
                let is_leased = !renewal.lease.is_zero();
                self.buddies.hear_of(&renewal.members);
                let lease_end = usable_end(asked, renewal.lease).into_std();
                self.pages.change(|pages| pages.renew(owner, asked.into_std(), lease_end, renewal));
                as_of = Some(asked);
                if is_leased {
                    continue;
                }
            }
            sleep(self.timing.retry()).await;
        }
    }

    /// Stops answering from pages, and tells every owner, so that none waits for this member.
    pub(crate) async fn resign(&self) {
        self.pages.change(|pages| pages.resign());
        // An owner that does not hear it waits for the lease to end.
        join_all(
            self.pages.table().members.iter().map(|owner| self.call_owner(owner.id, true, true)),
        )
        .await;
    }

    async fn call_owner(
        &self,
        owner: NodeId,
        at_once: bool,
        resigns: bool,
    ) -> Result<FeedRenewal, Status> {
        let (member, applied) = (self.member.clone(), self.pages.lock().applied(owner));
        let call = FeedCall {
            member,
            is_linearizable: self.pages.is_linearizable,
            applied,
            at_once,
            resigns,
        };
        let mut home = HomeClient::new(self.link.upkeep.clone());
        let reply = home.follow(self.credentials.request(feed_call_to_wire(call, owner))).await?;
        FeedRenewal::from_wire(reply.into_inner()).map_err(bad_message)
    }
}
