//! A manager's record of the other nodes: the notices that each is owed, and the lease that it has.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use atoll_placement::{AddressRange, NodeId};

use crate::messages::{Notice, Position};
use crate::offer::Offer;
use crate::watermark::{Wait, Watermark};

/// A follower that is this far behind is told to drop everything instead.
const MAX_BACKLOG_BYTES: usize = 1 << 20;

struct Follower {
    backlog: VecDeque<(Position, Notice)>,
    backlog_bytes: usize,
    /// The position of the last notice that it has applied.
    applied: Watermark,
    /// The position of the last notice that it is owed.
    news: Watermark,
    lease_end: Instant,
    heard_at: Instant,
    offer: Offer,
    /// Once this is set, the follower gets no lease again, even for a request that it sent earlier.
    has_resigned: bool,
}

impl Follower {
    /// A healthy follower asks again within a quarter of a lease, so half of one means trouble.
    fn is_responsive(&self, now: Instant, lease: Duration) -> bool {
        self.lease_end > now && now - self.heard_at < lease / 2
    }

    fn push(&mut self, position: Position, mut notice: Notice) {
        if self.backlog_bytes > MAX_BACKLOG_BYTES {
            (self.backlog, self.backlog_bytes) = Default::default();
            notice = Notice::RecallRange(AddressRange::default());
        }
        self.backlog_bytes += weight_bytes(&notice);
        self.backlog.push_back((position, notice));
        self.news.raise_to(position.0);
    }
}

fn weight_bytes(notice: &Notice) -> usize {
    size_of::<Notice>()
        + match notice {
            Notice::Changed { page, key } => page.address.key.len() + key.len(),
            Notice::Recall(page) => page.address.key.len(),
            Notice::RecallRange(_) | Notice::Bequeath { .. } => 0,
        }
}

/// A notice on its way to a follower. The follower cannot answer without having applied it once
/// `applied` has resolved or `lease_end` has passed, whichever is first.
#[must_use]
pub struct Delivery {
    /// Resolves once the follower has applied the notice.
    pub applied: Wait,
    /// The end of the lease that the follower had. Any later one comes with the notice.
    pub lease_end: Instant,
}

/// The other home nodes, as holders of one manager's pages.
#[derive(Default)]
pub struct Followers {
    followers: BTreeMap<NodeId, Follower>,
    last_position: Position,
}

impl Followers {
    /// Takes the next place in the order of grants and notices.
    #[inline]
    pub fn next_position(&mut self) -> Position {
        self.last_position.0 += 1;
        self.last_position
    }

    /// The position for a grant to a follower.
    pub fn grant(&mut self, node: NodeId, now: Instant) -> Position {
        self.follower(node, now);
        self.next_position()
    }

    /// Queues a notice for a follower's next renewal.
    pub fn send(&mut self, node: NodeId, notice: Notice, now: Instant) -> Delivery {
        self.follower(node, now);
        let position = self.next_position();
        let follower = self.follower(node, now);
        follower.push(position, notice);
        Delivery { applied: follower.applied.until(position.0), lease_end: follower.lease_end }
    }

    /// Takes a follower's report. If it is owed nothing, returns what signals its next notice.
    pub fn hear(
        &mut self,
        node: NodeId,
        applied: Position,
        offer: Offer,
        now: Instant,
    ) -> Option<Wait> {
        let follower = self.follower(node, now);
        while let Some((_, notice)) = follower.backlog.pop_front_if(|(at, _)| *at <= applied) {
            follower.backlog_bytes -= weight_bytes(&notice);
        }
        follower.applied.raise_to(applied.0);
        (follower.heard_at, follower.offer) = (now, offer);
        let can_wait = follower.lease_end > now || follower.has_resigned;
        (follower.backlog.is_empty() && can_wait).then(|| follower.news.next_rise())
    }

    /// Extends a follower's lease. Returns all that it must apply before it uses it.
    pub fn renew(
        &mut self,
        node: NodeId,
        lease_end: Instant,
        now: Instant,
    ) -> Vec<(Position, Notice)> {
        let follower = self.follower(node, now);
        if !follower.has_resigned {
            follower.lease_end = follower.lease_end.max(lease_end);
        }
        follower.backlog.iter().cloned().collect()
    }

    /// Ends a follower's lease, and every wait for it.
    pub fn dismiss(&mut self, node: NodeId, now: Instant) {
        let follower = self.follower(node, now);
        (follower.has_resigned, follower.lease_end) = (true, now);
        follower.applied.raise_to(u64::MAX);
    }

    /// The followers that can be expected to answer, with their offers.
    pub fn responsive(
        &self,
        now: Instant,
        lease: Duration,
    ) -> impl Iterator<Item = (NodeId, &Offer)> {
        let well = self.followers.iter().filter(move |(_, f)| f.is_responsive(now, lease));
        well.map(|(node, follower)| (*node, &follower.offer))
    }

    /// Whether a follower has a lease and has asked lately, so that it can be expected to answer.
    pub fn is_responsive(&self, node: NodeId, now: Instant, lease: Duration) -> bool {
        self.followers.get(&node).is_some_and(|follower| follower.is_responsive(now, lease))
    }

    /// A follower's last offer, for the caller to correct.
    pub fn offer_of(&mut self, node: NodeId) -> Option<&mut Offer> {
        self.followers.get_mut(&node).map(|follower| &mut follower.offer)
    }

    /// Forgets the followers with no lease and no sign of life after `cutoff`, and returns them.
    pub fn forget_silent(&mut self, cutoff: Instant) -> Vec<NodeId> {
        let silent = self.followers.extract_if(.., |_, f| f.lease_end.max(f.heard_at) < cutoff);
        silent.map(|(node, _)| node).collect()
    }

    fn follower(&mut self, node: NodeId, now: Instant) -> &mut Follower {
        self.followers.entry(node).or_insert_with(|| {
            let mut follower = Follower {
                backlog: VecDeque::new(),
                backlog_bytes: 0,
                applied: Watermark::default(),
                news: Watermark::default(),
                lease_end: now,
                heard_at: now,
                offer: Offer::default(),
                has_resigned: false,
            };
            // It may be one that was forgotten, and still have pages from then.
            self.last_position.0 += 1;
            follower.push(self.last_position, Notice::RecallRange(AddressRange::default()));
            follower
        })
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use super::*;
    use crate::page::tests::item;

    const NODE: NodeId = NodeId(1);
    const LEASE: Duration = Duration::from_secs(2);

    /// Until when a writer has to wait for it, if at all.
    fn end_of(Delivery { applied, lease_end }: Delivery) -> Option<Instant> {
        pin!(applied)
            .poll(&mut Context::from_waker(Waker::noop()))
            .is_pending()
            .then_some(lease_end)
    }

    fn with_lease(now: Instant) -> Followers {
        let mut followers = Followers::default();
        let welcome = followers.renew(NODE, now + LEASE, now);
        followers.hear(NODE, welcome[0].0, Offer::default(), now);
        followers
    }

    #[test]
    fn a_delivery_ends_with_the_acknowledgement_or_with_the_lease_of_that_time() {
        let start = Instant::now();
        let mut followers = with_lease(start);
        let acknowledged = followers.send(NODE, Notice::Recall(item("a")), start);
        let ignored = followers.send(NODE, Notice::Recall(item("b")), start);
        let notices = followers.renew(NODE, start + LEASE * 9, start);
        followers.hear(NODE, notices[0].0, Offer::default(), start);

        assert_eq!(end_of(acknowledged), None);
        assert_eq!(end_of(ignored), Some(start + LEASE));
    }

    #[test]
    fn nobody_waits_for_a_follower_that_has_resigned() {
        let start = Instant::now();
        let mut followers = with_lease(start);
        let before = followers.send(NODE, Notice::Recall(item("a")), start);
        followers.dismiss(NODE, start);
        followers.renew(NODE, start + LEASE, start);

        let after = followers.send(NODE, Notice::Recall(item("b")), start);
        assert_eq!([end_of(before), end_of(after)], [None, None]);
        assert_eq!(followers.responsive(start, LEASE).count(), 0);
    }

    #[test]
    fn a_follower_that_lags_or_was_forgotten_must_drop_everything() {
        let (now, everything) = (Instant::now(), Notice::RecallRange(AddressRange::default()));
        let mut followers = with_lease(now);
        (0..50_000).for_each(|_| _ = followers.send(NODE, Notice::Recall(item("a")), now));
        let notices = followers.renew(NODE, now, now);
        assert!(notices.len() < 20_000 && notices[0].1 == everything);

        assert_eq!(followers.forget_silent(now + LEASE / 2), []);
        assert_eq!(followers.forget_silent(now + LEASE * 2), [NODE]);
        assert_eq!(followers.renew(NODE, now, now)[0].1, everything);
    }
}
