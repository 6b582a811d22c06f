//! What managers and holders tell each other.

use std::time::Duration;

use atoll_placement::{Address, AddressRange, Tenancy};
use bytes::Bytes;

use super::{Content, Item, Page};

/// A place in the one order of a manager's grants and notices. It lets either side sort out
/// messages that crossed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(pub(crate) u64);

/// Where a read was answered from, nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    Local,
    Peer,
    Volume,
    /// Over the link of a remote group.
    Home,
}

/// A page that was current at `position`, when its manager listed the receiver as a holder.
#[derive(Clone, Debug)]
pub(crate) struct Grant {
    pub(crate) page: Page,
    pub(crate) position: Position,
    /// Whether another node held it at the time.
    pub(crate) duplicate: bool,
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
    /// How many reads it answered.
    pub(crate) uses: u32,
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
