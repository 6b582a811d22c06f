//! A manager's record of remote groups: what each may hold, and the notices that it is owed.
//!
//! A group's pages are not listed. The manager only marks each directory that the group has read,
//! and tells all members of every write there. So any member may pass a page to any other, and none
//! is needed to keep another's pages current.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use atoll_placement::{Address, Member, NodeId, Tenancy};
use bytes::Bytes;

use crate::followers::Delivery;
use crate::messages::Position;
use crate::watermark::{Wait, Watermark};

/// Directories share this many marks, so a group is also told of some that it has not read.
const MARKS: usize = 1 << 20;
/// A member that is this far behind drops everything instead.
const MAX_BACKLOG_BYTES: usize = 1 << 20;
/// A group that was forgotten starts this far on, so that its members find a gap.
const POSITIONS_PER_FEED: u64 = 1 << 40;

/// What a member of a remote group must forget.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FeedNotice {
    /// This key is being written.
    Changed(Address),
    /// The manager has let go of a bucket.
    Ended(Tenancy),
    /// The keys below a directory have come to mean something else.
    Below(Bytes),
}

impl FeedNotice {
    /// The memory that it takes in a backlog.
    pub fn weight_bytes(&self) -> usize {
        match self {
            Self::Changed(Address { key, .. }) | Self::Below(key) => size_of::<Self>() + key.len(),
            Self::Ended(_) => size_of::<Self>(),
        }
    }
}

/// A member's call for notices and a lease.
#[derive(Clone)]
pub struct FeedCall {
    /// Who calls.
    pub member: Member,
    /// Whether writers wait for it.
    pub is_linearizable: bool,
    /// The last notice that the member has applied.
    pub applied: Position,
    /// Whether it wants a reply even if there is no notice.
    pub at_once: bool,
    /// Whether the member gives up its lease, and will never answer from a page again.
    pub resigns: bool,
}

/// The notices that end at `through`. If they do not start where the member is, it has missed some.
#[derive(Default)]
pub struct FeedRenewal {
    /// Oldest first.
    pub notices: Vec<FeedNotice>,
    /// The position of the last notice.
    pub through: Position,
    /// Counted from when the member asked.
    pub lease: std::time::Duration,
    /// The members of the group that the manager has heard within their lease.
    pub members: Vec<Member>,
}

struct Follower {
    member: Member,
    is_linearizable: bool,
    applied: Watermark,
    lease_end: Instant,
    heard_at: Instant,
    has_resigned: bool,
    /// Another start has come under its name. It is listed no more, but may still have a lease.
    is_replaced: bool,
}

struct Feed {
    marks: Vec<u64>,
    backlog: VecDeque<FeedNotice>,
    backlog_bytes: usize,
    last: Position,
    followers: BTreeMap<NodeId, Follower>,
    /// Rises with each notice, and whenever a member comes or goes.
    news: Watermark,
    news_count: u64,
    used_at: Instant,
}

impl Feed {
    /// The position before the backlog.
    fn horizon(&self) -> Position {
        Position(self.last.0 - self.backlog.len() as u64)
    }

    fn push(&mut self, notice: FeedNotice) -> impl Iterator<Item = Delivery> {
        self.backlog_bytes += notice.weight_bytes();
        self.backlog.push_back(notice);
        self.last.0 += 1;
        self.trim(Position::default());
        self.announce();
        let waited_for = self.followers.values().filter(|follower| follower.is_linearizable);
        waited_for
            .map(|f| Delivery { applied: f.applied.until(self.last.0), lease_end: f.lease_end })
    }

    fn announce(&mut self) {
        self.news_count += 1;
        self.news.raise_to(self.news_count);
    }

    fn trim(&mut self, applied_by_all: Position) {
        while (self.backlog_bytes > MAX_BACKLOG_BYTES || self.horizon() < applied_by_all)
            && let Some(notice) = self.backlog.pop_front()
        {
            self.backlog_bytes -= notice.weight_bytes();
        }
    }

    fn members(&self, now: Instant) -> impl Iterator<Item = &Member> {
        let is_there = move |f: &&Follower| {
            !f.has_resigned && !f.is_replaced && now - f.heard_at < f.member.lease
        };
        self.followers.values().filter(is_there).map(|follower| &follower.member)
    }
}

/// The word and the bit of a directory's mark.
#[inline]
fn mark_of(address: &Address) -> (usize, u64) {
    let mark = address.hash as usize % MARKS;
    (mark / 64, 1 << (mark % 64))
}

/// One feed of notices for each remote group.
#[derive(Default)]
pub struct Feeds {
    groups: BTreeMap<String, Feed>,
    made: u64,
}

impl Feeds {
    /// Has a group told of every later write in a directory. Returns the position before those.
    pub fn mark(&mut self, group: &str, address: &Address, now: Instant) -> Position {
        let (feed, (word, bit)) = (self.feed(group, now), mark_of(address));
        feed.marks[word] |= bit;
        feed.last
    }

    /// Returns the deliveries that the writer has to wait for.
    #[inline]
    pub fn note_write(&mut self, address: &Address) -> impl Iterator<Item = Delivery> {
        let (word, bit) = mark_of(address);
        let marked = self.groups.values_mut().filter(move |feed| feed.marks[word] & bit != 0);
        marked.flat_map(|feed| feed.push(FeedNotice::Changed(address.clone())))
    }

    /// Sends a notice to every group. Returns the deliveries that the caller has to wait for.
    pub fn tell_all(&mut self, notice: FeedNotice) -> impl Iterator<Item = Delivery> {
        self.groups.values_mut().flat_map(move |feed| feed.push(notice.clone()))
    }

    /// Takes a member's report. If it can wait, returns what signals its next notice.
    pub fn hear(&mut self, call: &FeedCall, now: Instant) -> Option<Wait> {
        let feed = self.feed(&call.member.group, now);
        if call.resigns || !feed.followers.contains_key(&call.member.id) {
            // The others are to hear of it.
            let earlier = feed
                .followers
                .values_mut()
                .filter(|f| f.member.contact.name == call.member.contact.name);
            earlier.filter(|_| !call.resigns).for_each(|follower| follower.is_replaced = true);
            feed.announce();
        }
        let follower = feed.followers.entry(call.member.id).or_insert_with(|| Follower {
            member: call.member.clone(),
            is_linearizable: call.is_linearizable,
            applied: Watermark::default(),
            lease_end: now,
            heard_at: now,
            has_resigned: false,
            is_replaced: false,
        });
        (follower.heard_at, follower.has_resigned) = (now, follower.has_resigned || call.resigns);
        let applied = if call.resigns { Position(u64::MAX) } else { call.applied };
        follower.applied.raise_to(applied.0);
        let can_wait = follower.lease_end > now && call.applied == feed.last && !call.at_once;
        feed.trim(
            feed.followers.values().map(|f| Position(f.applied.level())).min().unwrap_or_default(),
        );
        can_wait.then(|| feed.news.next_rise())
    }

    /// Extends a member's lease. Returns all that it must apply before it uses it.
    pub fn renew(
        &mut self,
        call: &FeedCall,
        asked: Instant,
        lease_end: Instant,
        now: Instant,
    ) -> FeedRenewal {
        let feed = self.feed(&call.member.group, now);
        let follower = feed.followers.get_mut(&call.member.id).filter(|f| !f.has_resigned);
        let lease = follower.map(|follower| {
            follower.lease_end = follower.lease_end.max(lease_end);
            lease_end.saturating_duration_since(asked)
        });
        let known = call.applied.0.checked_sub(feed.horizon().0).unwrap_or(u64::MAX);
        FeedRenewal {
            notices: feed.backlog.iter().skip(known as usize).cloned().collect(),
            through: feed.last,
            lease: lease.unwrap_or_default(),
            members: feed.members(now).cloned().collect(),
        }
    }

    /// The members of all groups that have been heard within their lease.
    pub fn members(&self, now: Instant) -> Vec<Member> {
        self.groups.values().flat_map(|feed| feed.members(now)).cloned().collect()
    }

    /// Forgets the members and groups with no lease and no sign of life after `cutoff`.
    pub fn forget_silent(&mut self, cutoff: Instant) {
        self.groups.retain(|_, feed| {
            feed.followers
                .retain(|_, follower| follower.lease_end.max(follower.heard_at) >= cutoff);
            !feed.followers.is_empty() || feed.used_at >= cutoff
        });
    }

    fn feed(&mut self, group: &str, now: Instant) -> &mut Feed {
        let feed = self.groups.entry(group.into()).or_insert_with(|| {
            self.made += 1;
            Feed {
                marks: vec![0; MARKS / 64],
                backlog: VecDeque::new(),
                backlog_bytes: 0,
                last: Position(self.made * POSITIONS_PER_FEED),
                followers: BTreeMap::new(),
                news: Watermark::default(),
                news_count: 0,
                used_at: now,
            }
        });
        feed.used_at = now;
        feed
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use atoll_placement::Contact;

    use super::*;

    const LEASE: Duration = Duration::from_secs(2);

    fn follow(feeds: &mut Feeds, is_linearizable: bool, applied: Position) -> FeedRenewal {
        let member = Member {
            id: NodeId(1),
            contact: Contact::default(),
            group: "far".into(),
            lease: LEASE,
        };
        let (call, now) = (
            FeedCall { member, is_linearizable, applied, at_once: false, resigns: false },
            Instant::now(),
        );
        feeds.hear(&call, now);
        feeds.renew(&call, now, now + LEASE, now)
    }

    fn address(key: &str) -> Address {
        Address::of(key.as_bytes()).unwrap()
    }

    #[test]
    fn a_group_is_told_of_the_directories_that_it_has_read_and_waited_for_if_it_asks() {
        for is_linearizable in [false, true] {
            let mut feeds = Feeds::default();
            let start = follow(&mut feeds, is_linearizable, Position::default()).through;
            assert_eq!(feeds.mark("far", &address("read/a"), Instant::now()), start);
            assert_eq!(feeds.note_write(&address("unread/a")).count(), 0);
            assert_eq!(feeds.note_write(&address("read/b")).count(), usize::from(is_linearizable));
            let notices = follow(&mut feeds, is_linearizable, start).notices;
            assert_eq!(notices, [FeedNotice::Changed(address("read/b"))]);
        }
    }

    #[test]
    fn a_member_that_lags_or_was_forgotten_finds_a_gap() {
        let (mut feeds, now) = (Feeds::default(), Instant::now());
        let start = follow(&mut feeds, false, Position::default()).through;
        feeds.mark("far", &address("a"), now);
        (0..50_000).for_each(|_| _ = feeds.note_write(&address("a")).count());
        let lagging = follow(&mut feeds, false, start);
        assert!(lagging.notices.is_empty() && lagging.through > start);

        feeds.forget_silent(now + LEASE * 2);
        let forgotten = follow(&mut feeds, false, lagging.through);
        assert!(forgotten.notices.is_empty() && forgotten.through > lagging.through);
    }
}
