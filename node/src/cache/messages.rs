//! What managers and holders tell each other.

use std::time::Duration;

use atoll_api::Eviction;
use atoll_placement::{Address, AddressRange, Tenancy};
use bytes::Bytes;

use super::{Content, Item, Offer, Page};

/// A place in the one order of a manager's grants and notices. It lets either side sort out
/// messages that crossed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(pub(crate) u64);

/// Where a read was answered from, nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// The memory of the node that was asked.
    Local,
    /// Another node's.
    Peer,
    /// No node had it.
    Volume,
    /// Over the link of a remote group.
    Home,
}

/// The queue that a copy waits in. A page has one *primary* copy, which is on trial or proven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Tier {
    /// It has come from the volume, and has yet to show that it is read again.
    #[default]
    Trial,
    Proven,
    /// Another node had the primary when it was granted.
    Duplicate,
}

impl Tier {
    pub(crate) const ALL: [Self; 3] = [Self::Trial, Self::Proven, Self::Duplicate];
}

/// How much a copy is worth keeping. It goes with the page from node to node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) tier: Tier,
    pub(crate) idle: Duration,
    /// How often it was forwarded since its last use.
    pub(crate) hops: u8,
}

impl From<Tier> for Standing {
    /// That of a page that is being read.
    fn from(tier: Tier) -> Self {
        Self { tier, ..Self::default() }
    }
}

/// A page that was current at `position`, when its manager listed the receiver as a holder.
#[derive(Clone, Debug)]
pub(crate) struct Grant {
    pub(crate) page: Page,
    pub(crate) position: Position,
    pub(crate) standing: Standing,
}

/// A holder's copy of a page, for its manager to pass on.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Lent {
    pub(crate) page: Page,
    /// The holder's own reads since it last reported any.
    pub(crate) uses: u32,
}

/// A manager's answer to a miss.
pub(crate) struct Fetched {
    pub(crate) content: Content,
    pub(crate) source: Source,
    pub(crate) grant: Option<Grant>,
}

/// What a holder must forget, of the pages that were granted before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    Changed {
        page: Item,
        key: Bytes,
    },
    Recall(Item),
    RecallRange(AddressRange),
    /// Hot pages may be kept for the range's next manager to claim, but must not answer.
    Bequeath {
        range: AddressRange,
        tenancy: Tenancy,
    },
}

/// A holder's call for notices and a lease.
pub(crate) struct Follow {
    /// The last notice that it has applied.
    pub(crate) applied: Position,
    pub(crate) offer: Offer,
    pub(crate) dropped: Vec<Holding>,
}

/// A new lease, which may be used once the notices are applied.
pub(crate) struct Renewal {
    pub(crate) notices: Vec<(Position, Notice)>,
    /// Counted from when the holder asked.
    pub(crate) lease: Duration,
}

/// A holder's report on a page that it gives up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holding {
    pub(crate) page: Item,
    /// That of the grant.
    pub(crate) position: Position,
    /// The holder's own reads since it last reported any.
    pub(crate) uses: u32,
}

/// A page that a holder is about to drop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Victim {
    pub(crate) holding: Holding,
    pub(crate) standing: Standing,
    /// What it takes of a cache.
    pub(crate) bytes: usize,
    /// Whether it makes room for a forwarded page.
    pub(crate) is_displaced: bool,
}

/// A holder's report to one manager.
#[derive(Default)]
pub(crate) struct Release {
    pub(crate) leaving: Vec<Victim>,
    pub(crate) dropped: Vec<Holding>,
    /// The holder's policy, which decides where its victims go.
    pub(crate) eviction: Eviction,
}

/// A place among the notices that an owner has for a remote group.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp {
    pub(crate) tenancy: Tenancy,
    /// Every write that the content lacks has a notice after this.
    pub(crate) since: Position,
    /// No write that it has comes with a notice after this.
    pub(crate) through: Position,
}

/// What a remote group gets for a miss, and what its members pass on.
#[derive(Clone, Debug)]
pub(crate) struct Parcel {
    pub(crate) stamp: Stamp,
    pub(crate) body: Body,
}

#[derive(Clone, Debug)]
pub(crate) enum Body {
    Page(Page),
    /// An item that may not be kept, since it is being written.
    Bare(Item, Content),
}

impl Parcel {
    /// What it knows of an item, if anything.
    pub(crate) fn get(&self, item: &Item) -> Option<Content> {
        match &self.body {
            Body::Page(page) => page.get(item),
            Body::Bare(own, content) => (own == item).then(|| content.clone()),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match &self.body {
            Body::Page(page) => page.heap_bytes(),
            Body::Bare(_, content) => content.as_ref().map_or(0, Bytes::len),
        }
    }
}

/// What a write from a remote group has left of a key.
#[derive(Clone, Debug)]
pub(crate) struct Update {
    pub(crate) address: Address,
    pub(crate) stamp: Stamp,
    /// Unset if another write has followed.
    pub(crate) content: Option<Content>,
}
