//! The other members of a remote group, and which of them is the redirector of a bucket.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_api::net::Dialer;
use atoll_placement::{Address, BucketId, Member, NodeId};
use atoll_runtime::lease::Timing;
use atoll_server::access::Credentials;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::transport::Buddy;

pub(super) struct Buddies {
    own: NodeId,
    dialer: Dialer,
    credentials: Credentials,
    timing: Timing,
    known: Mutex<BTreeMap<NodeId, Known>>,
}

struct Known {
    buddy: Arc<Buddy>,
    listed_at: Instant,
    /// Until when it is passed over, after a call to it failed.
    rests_until: Instant,
}

impl Buddies {
    pub(super) fn new(
        own: NodeId,
        dialer: Dialer,
        credentials: Credentials,
        timing: Timing,
    ) -> Self {
        Self { own, dialer, credentials, timing, known: Mutex::default() }
    }

    /// Takes an owner's list of the group. One that no owner lists for half a lease is dropped.
    pub(super) fn hear_of(&self, members: &[Member]) {
        let (mut known, now) = (self.known.lock(), Instant::now());
        for member in members.iter().filter(|member| member.id != self.own) {
            if let Some(known) = known.get_mut(&member.id) {
                known.listed_at = now;
            } else if let Ok(buddy) = Buddy::new(member, &self.dialer, self.credentials.clone()) {
                known.insert(
                    member.id,
                    Known { buddy: Arc::new(buddy), listed_at: now, rests_until: now },
                );
            }
        }
        known.retain(|_, known| now - known.listed_at < self.timing.lease / 2);
    }

    /// The other members that are expected to answer.
    pub(super) fn well(&self) -> Vec<Arc<Buddy>> {
        let (known, now) = (self.known.lock(), Instant::now());
        known
            .values()
            .filter(|known| known.rests_until <= now)
            .map(|known| known.buddy.clone())
            .collect()
    }

    pub(super) fn pass_over(&self, buddy: &Buddy) {
        self.known
            .lock()
            .entry(buddy.id)
            .and_modify(|k| k.rests_until = Instant::now() + self.timing.lease);
    }

    /// The member that draws highest for a bucket, unless that is this one. When one goes, only
    /// its own buckets get other redirectors.
    pub(super) fn redirector(&self, bucket: BucketId) -> Option<Arc<Buddy>> {
        let name = Address { hash: 0, key: bucket.0.to_be_bytes().to_vec().into() };
        let draw = |member: NodeId| name.fingerprint(member.0);
        let highest = self.well().into_iter().max_by_key(|buddy| draw(buddy.id));
        highest.filter(|buddy| draw(buddy.id) > draw(self.own))
    }
}
