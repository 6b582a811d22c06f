//! The rules of Atoll's cooperative cache, which is one pool of pages over the memory of all nodes.
//!
//! Internal to Atoll. Nothing here does I/O or reads a clock: the caller passes in what has
//! happened and the time, and sends the messages that it gets back. The few methods that run for
//! every hit or write take the time as a function, and call that only if they need it.
//!
//! Each home node plays two parts. As a [`Holder`] it keeps pages and answers reads from them. As a
//! *manager* it lists the holders of its buckets' pages in a [`PageTable`], and tells its
//! [`Followers`] what to forget. Two rules make a local read linearizable:
//!
//! - A holder uses a page only under a lease from its manager, and gets a lease only together with
//!   every notice so far.
//! - A write goes ahead only when each holder has applied its notice or has lost that lease.
//!
//! A member of a remote group keeps [`RemotePages`], and managers keep [`Feeds`] of notices for it.
//! A [`policy`] decides which pages leave a holder, and where a last copy goes.

mod feeds;
mod followers;
mod ghosts;
mod holder;
mod intention;
mod lease;
mod messages;
mod offer;
mod page;
mod page_table;
mod pending_writes;
pub mod policy;
mod remote_pages;
mod standing;
mod throttle;
mod watermark;

pub use self::feeds::{FeedCall, FeedNotice, FeedRenewal, Feeds};
pub use self::followers::{Delivery, Followers};
pub use self::ghosts::Ghosts;
pub use self::holder::{
    HOT_TIME, Holder, PAGE_OVERHEAD_BYTES, Shards, WARM_KEYS, flat_cost_bytes, page_cost_bytes,
};
pub use self::intention::Intentions;
pub use self::lease::LeaseView;
pub use self::messages::{
    Bequeathed, Body, Fetched, Follow, Grant, Holding, Lent, Located, Notice, Parcel, Position,
    Release, Renewal, Source, Stamp, Update, Victim,
};
pub use self::offer::{Lot, Offer};
pub use self::page::{Content, Extent, Item, MAX_PAGE_BYTES, PAGE_BYTES, Page, SMALLEST_ROW_BYTES};
pub use self::page_table::{ENTRY_BYTES, PageCopy, PageEntry, PageTable, Unclaimed};
pub use self::pending_writes::PendingWrites;
pub use self::remote_pages::{Lookup, RemotePages};
pub use self::standing::{Standing, Tier};
pub use self::throttle::Throttle;
pub use self::watermark::Wait;
