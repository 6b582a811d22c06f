//! The modified-object buffer: a bucket's commits from the log's queue until they are installed.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use atoll_core::rows::{Kind, RowRange};
use atoll_runtime::pool::Reservation;
use bytes::Bytes;

use crate::log::{Commit, Durable, Ticket};

/// Consecutive commits, coalesced.
#[derive(Default)]
pub(super) struct Layer {
    pub(super) rows: BTreeMap<Bytes, Option<Bytes>>,
    /// The version of the last commit, or 0 if there is none.
    pub(super) version: u64,
    /// Held for every commit, even an overwritten one, so that it also bounds a replay.
    room: Option<Reservation>,
}

impl Layer {
    /// One that changes nothing but the bucket's version. SlateDB takes no empty batch, so it
    /// deletes a row that cannot exist.
    pub(super) fn numbered(version: u64) -> Self {
        let rows = [(Bytes::from_static(&[Kind::Intent as u8]), None)].into();
        Self { rows, version, room: None }
    }

    pub(super) fn apply(&mut self, commit: Commit) {
        self.rows.extend(commit.rows.into_iter().map(|row| (row.key, row.value)));
        self.version = commit.version;
    }
}

/// The buffer's first rows in a range.
pub(super) struct Overlay {
    pub(super) rows: BTreeMap<Bytes, Option<Bytes>>,
    /// The first key that was left out.
    pub(super) cut_at: Option<Bytes>,
}

#[derive(Default)]
pub(super) struct Buffer {
    last_version: u64,
    /// Commits that are not known to be durable, oldest first.
    staged: VecDeque<(Ticket, Commit, Reservation)>,
    /// The newest staged value of each row, with its version.
    staged_rows: HashMap<Bytes, (u64, Option<Bytes>)>,
    active: Layer,
    installing: Option<Arc<Layer>>,
    /// False only if no object of the bucket holds a blob.
    pub(super) may_hold_blobs: bool,
}

impl Buffer {
    pub(super) fn after(last_version: u64, may_hold_blobs: bool) -> Self {
        Self { last_version, may_hold_blobs, ..Self::default() }
    }

    pub(super) fn next_version(&self) -> u64 {
        self.last_version + 1
    }

    pub(super) fn stage(&mut self, ticket: Ticket, commit: Commit, room: Reservation) {
        self.last_version = commit.version;
        for row in &commit.rows {
            self.may_hold_blobs |= row.key[0] == Kind::HeldBlob as u8;
            self.staged_rows.insert(row.key.clone(), (commit.version, row.value.clone()));
        }
        self.staged.push_back((ticket, commit, room));
    }

    pub(super) fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    pub(super) fn publish(&mut self, durable: Durable, mut observe: impl FnMut(&Commit)) {
        while let Some((_, commit, room)) = self.staged.pop_front_if(|next| durable.covers(next.0))
        {
            for row in &commit.rows {
                if self.staged_rows.get(&row.key).is_some_and(|staged| staged.0 == commit.version) {
                    self.staged_rows.remove(&row.key);
                }
            }
            observe(&commit);
            self.active.apply(commit);
            match &mut self.active.room {
                Some(held) => held.merge(room),
                None => self.active.room = Some(room),
            }
        }
    }

    pub(super) fn latest(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.staged_rows.get(key).map(|(_, value)| value.clone()).or_else(|| self.published(key))
    }

    pub(super) fn published(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.layers().rev().find_map(|layer| layer.rows.get(key).cloned())
    }

    pub(super) fn overlay(&self, range: &RowRange, max_rows: usize) -> Overlay {
        let mut rows = BTreeMap::new();
        for layer in self.layers() {
            let first = layer.rows.range(range.clone()).take(max_rows + 1);
            rows.extend(first.map(|(key, value)| (key.clone(), value.clone())));
        }
        let cut_at = rows.keys().nth(max_rows).cloned();
        if let Some(cut_at) = &cut_at {
            rows.split_off(cut_at);
        }
        Overlay { rows, cut_at }
    }

    /// The layer to install next, and whether that leaves nothing published behind.
    pub(super) fn begin_install(&mut self) -> (Option<Arc<Layer>>, bool) {
        if self.installing.is_none() && self.active.version > 0 {
            self.installing = Some(Arc::new(std::mem::take(&mut self.active)));
        }
        (self.installing.clone(), self.active.version == 0)
    }

    pub(super) fn is_installing(&self) -> bool {
        self.installing.is_some()
    }

    pub(super) fn end_install(&mut self) {
        self.installing = None;
    }

    /// The published layers, oldest first.
    fn layers(&self) -> impl DoubleEndedIterator<Item = &Layer> {
        self.installing.as_deref().into_iter().chain([&self.active])
    }
}
