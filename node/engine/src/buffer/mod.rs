//! The modified-object buffer: a bucket's commits from their staging until they are flushed.

mod layer;
mod order;
mod prefetch;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use atoll_core::log::{Durable, Ticket};
use atoll_core::rows::{Overlay, Row, RowRange};
use atoll_core::{RowList, RowRef, SortedRows};
use bytes::Bytes;

use self::layer::Layer;
use self::order::Order;
pub(crate) use self::prefetch::Prefetch;

#[derive(Clone, Copy)]
struct StagedCommit {
    ticket: Ticket,
    version: u64,
    /// The offset after its last row.
    end: usize,
}

pub(crate) struct Buffer {
    active: Layer,
    order: Order,
    /// The first ticket in `active`, unless that is empty.
    first_ticket: Option<Ticket>,
    /// Oldest first.
    staged: VecDeque<StagedCommit>,
    last_version: u64,
    published_version: u64,
    /// The commits that are being flushed, or whose flush has failed.
    frozen: Option<(Frozen, Order)>,
}

/// Published commits that have been set apart for a flush.
#[derive(Clone)]
pub struct Frozen {
    layer: Arc<Layer>,
    /// That of the last of them.
    pub version: u64,
    first_ticket: Ticket,
    /// They are all on the volume once this is.
    pub last_ticket: Ticket,
}

impl AsRef<RowList> for Frozen {
    fn as_ref(&self) -> &RowList {
        &self.layer.rows
    }
}

impl Frozen {
    /// The memory that flushing them takes.
    pub fn flush_bytes(&self) -> usize {
        self.layer.flush_bytes()
    }

    /// The last change to each key, in order of key. It sorts, so call it outside any lock.
    pub fn rows(self) -> SortedRows {
        let offsets = self.layer.published_offsets().collect();
        SortedRows::new(self, offsets)
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<RowRef<'_>> {
        self.layer.published(key)
    }
}

/// The commits of one bucket that have just been published.
pub struct Published<'a> {
    rows: &'a RowList,
    /// The version of each, and the offsets of its rows.
    commits: &'a [(u64, Range<usize>)],
}

impl<'a> Published<'a> {
    /// Each version with its rows, oldest first.
    pub fn commits(
        &self,
    ) -> impl DoubleEndedIterator<Item = (u64, impl Iterator<Item = RowRef<'a>>)> {
        let rows = self.rows;
        self.commits
            .iter()
            .map(move |(version, own)| (*version, rows.within(own.clone()).map(|(_, row)| row)))
    }
}

impl Buffer {
    pub(crate) fn after(version: u64, seed: u64) -> Self {
        Self {
            active: Layer::new(seed),
            order: Order::default(),
            first_ticket: None,
            staged: VecDeque::new(),
            last_version: version,
            published_version: version,
            frozen: None,
        }
    }

    pub(crate) fn next_version(&self) -> u64 {
        self.last_version + 1
    }

    /// Where a job adds the rows of the next commit. Nobody sees them before they are staged.
    pub(crate) fn draft(&mut self) -> &mut RowList {
        &mut self.active.rows
    }

    pub(crate) fn drafted(&self) -> impl Iterator<Item = RowRef<'_>> {
        self.active.rows.within(self.active.staged_end..self.active.rows.end()).map(|(_, row)| row)
    }

    pub(crate) fn encoded_draft(&self) -> &[u8] {
        self.active.rows.encoded(self.active.staged_end..self.active.rows.end())
    }

    pub(crate) fn discard_draft(&mut self) {
        self.active.rows.truncate(self.active.staged_end);
    }

    /// Makes the draft the next commit.
    pub(crate) fn stage(&mut self, ticket: Ticket) {
        self.active.stage();
        self.last_version += 1;
        self.first_ticket.get_or_insert(ticket);
        let (version, end) = (self.last_version, self.active.staged_end);
        self.staged.push_back(StagedCommit { ticket, version, end });
    }

    pub(crate) fn publish(&mut self, durable: Durable, observe: impl FnOnce(&Published)) {
        let count = self.staged.partition_point(|next| durable.covers(next.ticket));
        if count == 0 {
            return;
        }
        let mut start = self.active.published_end;
        let commits = Vec::from_iter(self.staged.drain(..count).map(|next| {
            self.published_version = next.version;
            (next.version, std::mem::replace(&mut start, next.end)..next.end)
        }));
        self.active.publish(start);
        observe(&Published { rows: &self.active.rows, commits: &commits });
    }

    pub(crate) fn add_to<'a>(&'a self, prefetch: &mut Prefetch<'a>, key: &[u8]) {
        prefetch.add(&self.active, key);
    }

    pub(crate) fn latest(&self, key: &[u8]) -> Option<RowRef<'_>> {
        self.active.latest(key).or_else(|| self.frozen()?.get(key))
    }

    pub(crate) fn published(&self, key: &[u8]) -> Option<RowRef<'_>> {
        self.active.published(key).or_else(|| self.frozen()?.get(key))
    }

    /// The first published rows in a range. It stops at `max_rows`, or after the row that passes
    /// `max_bytes`.
    pub(crate) fn overlay(
        &mut self,
        range: &RowRange,
        max_rows: usize,
        max_bytes: usize,
    ) -> Overlay {
        let mut keys = self.order.first_keys(&self.active, range, max_rows + 1);
        let frozen = self.frozen.as_mut().map(|(frozen, order)| (&*frozen, order));
        let frozen = frozen.map(|(frozen, order)| {
            keys.extend(order.first_keys(&frozen.layer, range, max_rows + 1));
            frozen
        });
        keys.sort_unstable();
        keys.dedup();
        let (mut overlay, mut bytes) = (Overlay::default(), 0);
        for key in keys {
            if overlay.rows.len() == max_rows || bytes > max_bytes {
                return Overlay { cut_at: Some(Bytes::copy_from_slice(key)), ..overlay };
            }
            let row = self.active.published(key).or_else(|| frozen?.get(key));
            let value = row.and_then(|row| row.value).map(Bytes::copy_from_slice);
            bytes += value.as_ref().map_or(0, |value| key.len() + value.len());
            overlay.rows.push(Row { key: Bytes::copy_from_slice(key), value });
        }
        overlay
    }

    pub(crate) fn frozen(&self) -> Option<&Frozen> {
        self.frozen.as_ref().map(|(frozen, _)| frozen)
    }

    /// Sets the published commits apart, unless earlier ones have yet to be flushed. They are
    /// published through `last_ticket`.
    pub(crate) fn freeze(&mut self, last_ticket: Ticket) {
        let is_possible = self.frozen.is_none() && self.has_published();
        let Some(first_ticket) = self.first_ticket.filter(|_| is_possible) else { return };
        let (mut next, end) = (self.active.successor(), self.active.published_end);
        next.rows.extend_from(&self.active.rows, end..self.active.staged_end);
        next.stage();
        self.staged.iter_mut().for_each(|commit| commit.end -= end);
        self.first_ticket = self.staged.front().map(|commit| commit.ticket);
        let layer = Arc::new(std::mem::replace(&mut self.active, next));
        let frozen = Frozen { layer, version: self.published_version, first_ticket, last_ticket };
        self.frozen = Some((frozen, std::mem::take(&mut self.order)));
    }

    /// Takes the frozen commits out, once the store has them.
    pub(crate) fn take_frozen(&mut self) -> Option<Frozen> {
        self.frozen.take().map(|(frozen, _)| frozen)
    }

    /// Whether it has published commits that are not frozen.
    pub(crate) fn has_published(&self) -> bool {
        self.active.published_end > 0
    }

    pub(crate) fn last_staged(&self) -> Option<Ticket> {
        self.staged.back().map(|commit| commit.ticket)
    }

    /// The first ticket among the commits that are not frozen.
    pub(crate) fn first_active(&self) -> Option<Ticket> {
        self.first_ticket
    }

    /// The first ticket among all its commits.
    pub(crate) fn first_ticket(&self) -> Option<Ticket> {
        self.frozen().map(|frozen| frozen.first_ticket).or(self.first_ticket)
    }

    /// The memory of the commits that are not frozen.
    pub(crate) fn active_bytes(&self) -> usize {
        self.active.weight_bytes()
    }

    pub(crate) fn weight_bytes(&self) -> usize {
        self.active_bytes() + self.frozen().map_or(0, |frozen| frozen.layer.weight_bytes())
    }

    /// The memory that flushing the active commits will take, and that of the frozen ones.
    pub(crate) fn flush_bytes(&self) -> (usize, usize) {
        (self.active.flush_bytes(), self.frozen().map_or(0, Frozen::flush_bytes))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use atoll_core::log::Progress;
    use rand::prelude::*;

    use super::*;

    type Model = BTreeMap<Bytes, Option<Bytes>>;

    fn value_in(row: Option<RowRef>) -> Option<Option<Bytes>> {
        row.map(|row| row.value.map(Bytes::copy_from_slice))
    }

    #[test]
    fn a_buffer_matches_a_model_through_staging_publishing_and_flushes() {
        let mut rng = StdRng::seed_from_u64(1);
        // Some are shorter than a prefix, and some differ only beyond it.
        let key = |rng: &mut StdRng| {
            let width = *[1, 12].choose(rng).unwrap();
            Bytes::from(format!("{:0width$}", rng.random_range(0..300)))
        };
        let (mut buffer, mut progress) = (Buffer::after(0, 7), Progress::default());
        let (mut frozen, mut active) = (Model::new(), Model::new());
        let mut staged = VecDeque::<(Bytes, Option<Bytes>)>::new();
        for ticket in (1..10_000).map(Ticket) {
            let row = (key(&mut rng), rng.random_bool(0.8).then(|| ticket.0.to_string().into()));
            buffer.draft().push(b"never staged", None);
            buffer.discard_draft();
            buffer.draft().push(&row.0, row.1.as_deref());
            buffer.stage(ticket);
            staged.push_back(row);
            if rng.random_bool(0.1) {
                active.extend(staged.drain(..rng.random_range(0..=staged.len())));
                progress.mark_stored(Ticket(ticket.0 - staged.len() as u64));
                buffer.publish(progress.durable(), |_| {});
            }
            if rng.random_bool(0.003) {
                let flushed = buffer.take_frozen().map(Frozen::rows);
                let flushed = flushed.iter().flat_map(SortedRows::iter);
                assert!(
                    flushed
                        .map(|row| (row.key, row.value))
                        .eq(frozen.iter().map(|(k, v)| (&k[..], v.as_deref())))
                );
                buffer.freeze(progress.stored());
                frozen = std::mem::take(&mut active);
            }

            let asked = key(&mut rng);
            let published = active.get(&asked).or(frozen.get(&asked)).cloned();
            let newer = staged.iter().rfind(|(own, _)| *own == asked).map(|row| row.1.clone());
            assert_eq!(value_in(buffer.published(&asked)), published);
            assert_eq!(value_in(buffer.latest(&asked)), newer.or(published));
            if rng.random_bool(0.05) {
                let (range, limit) = (asked..Bytes::from("5"), rng.random_range(1..20));
                let all = Model::from_iter(frozen.clone().into_iter().chain(active.clone()));
                let mut expected = all.into_iter().filter(|(key, _)| range.contains(key));
                let rows =
                    expected.by_ref().take(limit).map(|(key, value)| Row { key, value }).collect();
                let cut_at = expected.next().map(|(key, _)| key);
                assert_eq!(buffer.overlay(&range, limit, usize::MAX), Overlay { rows, cut_at });
            }
        }
    }
}
