//! One node's copy of a search key's columns, and the task that keeps it current.
//!
//! It follows each bucket's changes as a watch does, and meanwhile reads the objects that were
//! there before. If it has missed a change, it reads that bucket's anew.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use atoll_core::stored::SearchKey;
use atoll_placement::{Address, AddressRange, Escape, Listing, Role};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::Pool;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::columns::{Columns, Row};
use crate::cache::Cache;
use crate::objects::directories::Listings;
use crate::objects::watches::{Part, Watches};
use crate::owner::{SCAN_BYTES, SCAN_OBJECTS};
use crate::router::Router;
use crate::transport::{Interest, News};

/// How many rows are swept before queries get a turn.
const SWEPT_ROWS: usize = 2000;
/// How often rows that have expired are removed. Queries pass over them meanwhile.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// Where replicas get the columns of objects from.
pub(crate) struct Sources {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) listings: Arc<Listings>,
    pub(in crate::objects) watches: Arc<Watches>,
    pub(in crate::objects) transfers: Pool,
}

/// The memory of all replicas of a node, which they take from its cache.
pub(super) struct Meter {
    pub(super) cache: Arc<Cache>,
    pub(super) used_bytes: AtomicUsize,
    pub(super) limit_bytes: usize,
}

pub(super) struct Replica {
    pub(super) key: SearchKey,
    pub(super) state: RwLock<State>,
    /// Signals each change of the state.
    pub(super) news: Notify,
    meter: Arc<Meter>,
}

pub(super) struct State {
    pub(super) columns: Columns,
    /// By their first address. They cover all addresses.
    parts: BTreeMap<Address, Progress>,
    /// When it was given up, since it did not fit.
    pub(super) overflowed_at: Option<Instant>,
    charged_bytes: usize,
}

#[derive(Clone, Default)]
struct Progress {
    /// The commit through which it has all objects, once it has them.
    through: Option<u64>,
    /// Why its last step failed.
    problem: Option<Error>,
}

/// One range, as its follower has it.
struct Follower {
    part: Part,
    /// From where the objects have yet to be read.
    unread: Option<Address>,
}

impl Meter {
    /// Returns whether all fit.
    pub(super) fn charge(&self, old_bytes: usize, new_bytes: usize) -> bool {
        let change = new_bytes.wrapping_sub(old_bytes);
        let total = self.used_bytes.fetch_add(change, Ordering::Relaxed).wrapping_add(change);
        self.cache.set_column_bytes(total);
        total <= self.limit_bytes || new_bytes <= old_bytes
    }
}

impl State {
    /// Why it may lack a write to a range through a commit, if it may.
    pub(super) fn lag(&self, range: &AddressRange, commit: u64) -> Option<Error> {
        let first = self.parts.range(..=&range.start).next_back();
        let others =
            self.parts.range(&range.start..).take_while(|(start, _)| range.contains(start));
        let (_, late) = first.into_iter().chain(others).find(|(_, p)| p.through < Some(commit))?;
        let directory = self.columns.key.directory.escaped();
        let why =
            || Error::Unavailable(format!("the columns of `{directory}` are still being read"));
        Some(late.problem.clone().unwrap_or_else(why))
    }

    pub(super) fn is_built(&self) -> bool {
        self.overflowed_at.is_none() && self.parts.values().all(|part| part.through.is_some())
    }

    pub(super) fn part_count(&self) -> usize {
        self.parts.len()
    }
}

impl Replica {
    pub(super) fn new(key: SearchKey, meter: Arc<Meter>) -> Self {
        let (columns, parts) = (Columns::new(key.clone()), [Default::default()].into());
        let state = State { columns, parts, overflowed_at: None, charged_bytes: 0 };
        Self { key, state: RwLock::new(state), news: Notify::new(), meter }
    }

    /// Returns if the columns do not fit.
    pub(super) async fn run(&self, sources: &Sources) {
        let listing = &Listing::of(self.key.directory.clone(), true, Role::Object);
        let part = Part { range: AddressRange::default(), cursor: None };
        let first = Follower { part, unread: Some(Address::default()) };
        let follow = async {
            let mut steps = FuturesUnordered::from_iter([self.step(sources, listing, first)]);
            while let Some(followers) = steps.next().await
                && self.state.read().overflowed_at.is_none()
            {
                steps.extend(followers.into_iter().map(|next| self.step(sources, listing, next)));
                // Steps at this node's own buckets may never wait.
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = follow => {}
            () = self.keep_expiring() => {}
        }
    }

    /// Returns the follower, and another if its range was cut.
    async fn step(&self, sources: &Sources, listing: &Listing, mut own: Follower) -> Vec<Follower> {
        let step = async {
            self.read_some(sources, listing, &mut own).await?;
            let start = &own.part.range.start;
            let is_hurried = self.state.read().parts.get(start).is_none_or(|p| p.through.is_none());
            let interest = Interest { listing, search_key: Some(&self.key), is_hurried };
            sources.watches.poll(interest, own.part.clone()).await
        };
        let (news, part, rest) = match step.await {
            Ok(polled) => polled,
            Err(error) => {
                let start = own.part.range.start.clone();
                self.change(|state| state.parts.entry(start).or_default().problem = Some(error));
                sleep(sources.router.timing.renewal()).await;
                return vec![own];
            }
        };
        let within = |part: &Part| {
            let unread = own.unread.clone()?.max(part.range.start.clone());
            part.range.contains(&unread).then_some(unread)
        };
        let rest = rest.map(|part| Follower { unread: within(&part), part });
        let mut first = Follower { unread: within(&part), part };
        if news.missed {
            first.unread = Some(first.part.range.start.clone());
        }
        self.apply(&news, &first, rest.as_ref());
        if news.missed {
            let (directory, range) = (&self.key.directory[..], &first.part.range);
            let address = |row: &Row| Role::Object.of(&[directory, &row.name].concat()).address();
            self.sweep(|row| range.contains(&address(row))).await;
        }
        [first].into_iter().chain(rest).collect()
    }

    /// Reads a page of the objects that were there before the cursor.
    async fn read_some(
        &self,
        sources: &Sources,
        listing: &Listing,
        own: &mut Follower,
    ) -> Result<(), Error> {
        let Some(start) = own.unread.clone().filter(|_| own.part.cursor.is_some()) else {
            return Ok(());
        };
        let _room = sources.transfers.reserve(sources.router.lane(&start), SCAN_BYTES).await;
        let range = AddressRange { start, end: own.part.range.end.clone() };
        let page =
            sources.listings.scan_once(listing, range, SCAN_OBJECTS, Some(&self.key)).await?;
        self.change(|state| {
            for info in page.objects.iter().filter(|info| info.link.is_none()) {
                let attributes = Vec::from_iter(info.attributes.iter().cloned().map(Into::into));
                state.columns.set(&info.key, Some((&attributes, info.expires_at_ms)));
            }
        });
        own.unread = page.next;
        Ok(())
    }

    fn apply(&self, news: &News, own: &Follower, rest: Option<&Follower>) {
        self.change(|state| {
            for (change, record) in news.changes.iter().zip(&news.columns) {
                let is_object = !change.deleted && record.link.is_none();
                let object = is_object.then_some((&record.attributes[..], record.expires_at_ms));
                state.columns.set(&change.key, object);
            }
            let progress = state.parts.entry(own.part.range.start.clone()).or_default();
            let through = own.unread.is_none().then_some(news.cursor.version);
            let before = std::mem::replace(progress, Progress { through, problem: None });
            state.parts.extend(rest.map(|rest| (rest.part.range.start.clone(), before)));
        });
    }

    async fn keep_expiring(&self) {
        loop {
            sleep(EXPIRY_INTERVAL).await;
            let (now_ms, mut next_ms) = (unix_ms(), u64::MAX);
            if self.state.read().columns.next_expiry_ms <= now_ms {
                self.change(|state| state.columns.next_expiry_ms = u64::MAX);
                self.sweep(|row| {
                    let has_expired = row.expiry_ms() <= now_ms;
                    next_ms = if has_expired { next_ms } else { next_ms.min(row.expiry_ms()) };
                    has_expired
                })
                .await;
                self.change(|State { columns, .. }| {
                    columns.next_expiry_ms = columns.next_expiry_ms.min(next_ms);
                });
            }
        }
    }

    async fn sweep(&self, mut is_doomed: impl FnMut(&Row) -> bool) {
        let mut next = Some(Vec::new());
        while let Some(start) = next {
            next = self.change(|state| state.columns.sweep(start, SWEPT_ROWS, &mut is_doomed));
            tokio::task::yield_now().await;
        }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.write();
        let result = change(state);
        let bytes = state.columns.bytes();
        if !self.meter.charge(std::mem::replace(&mut state.charged_bytes, bytes), bytes) {
            self.meter.charge(std::mem::take(&mut state.charged_bytes), 0);
            state.columns = Columns::new(self.key.clone());
            state.overflowed_at = Some(Instant::now());
        }
        self.news.notify_waiters();
        result
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.meter.charge(self.state.get_mut().charged_bytes, 0);
    }
}
