//! What managers and holders tell each other.

use std::time::Duration;

use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use bytes::Bytes;

use crate::offer::Offer;
use crate::page::{Content, Extent, Item, Page};
use crate::policy::PolicyKind;
use crate::standing::Standing;

/// A place in the one order of a manager's grants and notices. It lets either side sort out
/// messages that crossed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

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

/// A page that was current at `position`, when its manager listed the receiver as a holder.
#[derive(Clone, Debug)]
pub struct Grant {
    /// The page itself.
    pub page: Page,
    /// The place of this grant among its manager's notices.
    pub position: Position,
    /// How much the copy is worth keeping.
    pub standing: Standing,
}

/// A holder's copy of a page, for its manager to pass on.
#[derive(Debug, PartialEq, Eq)]
pub struct Lent {
    /// The copy.
    pub page: Page,
    /// The holder's own reads since it last reported any.
    pub uses: u32,
}

/// A manager's answer to a miss.
pub struct Fetched {
    /// The item that was asked for.
    pub content: Content,
    /// Where the manager got it.
    pub source: Source,
    /// The item's page, if the caller may keep that.
    pub grant: Option<Grant>,
}

/// What a holder must forget, of the pages that were granted before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A key is being written, and becomes a hole in its page.
    Changed {
        /// The page that covers the key.
        page: Item,
        /// The key.
        key: Bytes,
    },
    /// One page must go.
    Recall(Item),
    /// All pages in a range must go.
    RecallRange(AddressRange),
    /// Hot pages may be kept for the range's next manager to claim, but must not answer.
    Bequeath {
        /// The addresses that the manager has let go of.
        range: AddressRange,
        /// The tenancy that has ended.
        tenancy: Tenancy,
    },
}

/// A holder's call for notices and a lease.
pub struct Follow {
    /// The last notice that it has applied.
    pub applied: Position,
    /// What it could give up for a forwarded page.
    pub offer: Offer,
    /// The pages that it has dropped since its last report.
    pub dropped: Vec<Holding>,
}

/// A new lease, which may be used once the notices are applied.
pub struct Renewal {
    /// Oldest first.
    pub notices: Vec<(Position, Notice)>,
    /// Counted from when the holder asked.
    pub lease: Duration,
}

/// A holder's report on a page that it gives up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    /// The id of the page.
    pub page: Item,
    /// The position at which the page was granted.
    pub position: Position,
    /// The holder's own reads since it last reported any.
    pub uses: u32,
}

/// A page that a holder is about to drop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Victim {
    /// Which copy it is.
    pub holding: Holding,
    /// How much the copy is worth keeping.
    pub standing: Standing,
    /// What it takes of a cache.
    pub bytes: usize,
    /// Whether it makes room for a forwarded page.
    pub is_displaced: bool,
}

/// A holder's report to one manager.
#[derive(Default)]
pub struct Release {
    /// The pages that it is about to drop.
    pub leaving: Vec<Victim>,
    /// The pages that it has dropped since its last report.
    pub dropped: Vec<Holding>,
    /// The holder's policy, which decides where its victims go.
    pub policy: PolicyKind,
}

/// A place among the notices that an owner has for a remote group.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// The tenancy of the owner whose notices these are.
    pub tenancy: Tenancy,
    /// Every write that the content lacks has a notice after this.
    pub since: Position,
    /// No write that it has comes with a notice after this.
    pub through: Position,
}

/// What a remote group gets for a miss, and what its members pass on.
#[derive(Clone, Debug)]
pub struct Parcel {
    /// How current it is.
    pub stamp: Stamp,
    /// What it carries.
    pub body: Body,
}

/// What a parcel carries.
#[derive(Clone, Debug)]
pub enum Body {
    /// A page that may be kept.
    Page(Page),
    /// An item that may not be kept, since it is being written.
    Bare(Item, Content),
}

impl Parcel {
    /// What it knows of an item, if anything.
    pub fn get(&self, item: &Item) -> Option<Content> {
        match &self.body {
            Body::Page(page) => page.get(item),
            Body::Bare(own, content) => (own == item).then(|| content.clone()),
        }
    }

    /// The memory of its body.
    pub fn bytes(&self) -> usize {
        match &self.body {
            Body::Page(page) => page.heap_bytes(),
            Body::Bare(_, content) => content.as_ref().map_or(0, Bytes::len),
        }
    }
}

/// What a write from a remote group has left of a key.
#[derive(Clone, Debug)]
pub struct Update {
    /// The key that was written.
    pub address: Address,
    /// How current the content is.
    pub stamp: Stamp,
    /// Unset if another write has followed.
    pub content: Option<Content>,
}

/// A line of a bequeathed page table.
#[derive(Clone, Debug)]
pub struct Bequeathed {
    /// The id of the page.
    pub page: Item,
    /// How far the page reaches.
    pub extent: Extent,
    /// The node that keeps it for the next manager.
    pub holder: NodeId,
}

/// A manager's answer on who holds some objects.
#[derive(Default)]
pub struct Located {
    /// Each node appears once for each of the objects that it holds.
    pub holders: Vec<NodeId>,
    /// The manager's own load.
    pub jobs: u32,
}
