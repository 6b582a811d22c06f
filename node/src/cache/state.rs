//! All that a manager knows, which lies behind one lock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use atoll_cache::{
    Bequeathed, Content, Feeds, Followers, Ghosts, Grant, Item, Page, PageTable, PendingWrites,
    Source, Standing, Throttle,
};
use atoll_placement::{Address, AddressRange, NodeId, Tenancy};
use atoll_runtime::Error;
use atoll_runtime::pool::Reservation;
use bytes::Bytes;
use rand::rngs::SmallRng;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// Whoever needs both this and the node's holder locks this first.
pub(super) struct State {
    pub(super) page_table: PageTable,
    pub(super) ghosts: Ghosts,
    pub(super) followers: Followers,
    pub(super) feeds: Feeds,
    pub(super) pending_writes: PendingWrites,
    pub(super) loads: BTreeMap<Item, Load>,
    pub(super) bequests: Vec<Bequest>,
    pub(super) arrivals: Vec<Arrival>,
    pub(super) throttle: Throttle,
    pub(super) rng: SmallRng,
}

impl State {
    /// The memory of what it knows about pages.
    pub(super) fn page_table_bytes(&self) -> usize {
        self.page_table.bytes() + self.ghosts.bytes()
    }
}

/// A page that is being fetched, for all who wait for it.
pub(super) struct Load {
    pub(super) misses: Vec<Miss>,
    /// Keys whose writes overlap the load.
    pub(super) written: BTreeSet<Bytes>,
    /// Where the page goes if the load saves its last copy.
    pub(super) placement: Option<Placement>,
}

/// A read that waits for a load.
pub(super) struct Miss {
    pub(super) holder: NodeId,
    pub(super) item: Item,
    pub(super) keep: bool,
    pub(super) reply: oneshot::Sender<Result<MissAnswer, Error>>,
}

/// What a miss got from a load. The default is nothing, and the item is then read past the cache.
#[derive(Default)]
pub(super) struct MissAnswer {
    pub(super) answer: Option<(Content, Source)>,
    pub(super) grant: Option<Grant>,
    /// The page that answered, as it was at that time.
    pub(super) page: Option<Page>,
}

/// Where a page that has no holder is to go.
pub(super) struct Placement {
    pub(super) winner: NodeId,
    pub(super) standing: Standing,
    /// For the page on its way.
    pub(super) room: Reservation,
}

/// How long an old manager keeps the list of what it has bequeathed.
pub(super) const BEQUEST_LIFETIME: Duration = Duration::from_secs(60);

/// The page table of a range that this node has let go of.
pub(super) struct Bequest {
    pub(super) tenancy: Tenancy,
    pub(super) made_at: Instant,
    pub(super) pages: Vec<Bequeathed>,
}

/// With more writes than this before the list is in, the rest of it is given up.
const MAX_WRITES: usize = 1 << 14;

/// A range whose list is on its way, and the keys written in it since this node took it over.
pub(super) struct Arrival {
    pub(super) range: AddressRange,
    pub(super) written: BTreeSet<Address>,
}

impl Arrival {
    /// Returns false once it has had too many.
    pub(super) fn note_write(&mut self, address: &Address) -> bool {
        if self.range.contains(address) {
            self.written.insert(address.clone());
        }
        self.written.len() <= MAX_WRITES
    }
}
