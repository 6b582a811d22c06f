//! Stores small neighbouring objects together, as one row of SlateDB: a *pack*.
//!
//! SlateDB's cost is mostly for each row, and hardly for each byte. So the hashes are divided into
//! 16,384 *cells*, and a cell to which one flush brings many small objects becomes *packed*. Its
//! objects then lie in one to sixteen packs. A flush adds its changes to a pack as one merge operand,
//! without reading the pack, and compaction joins the operands.
//!
//! A cell whose packs have grown too large is *reshaped*: read, and written anew as more packs. If
//! sixteen are not enough, or its objects are large, it goes back to a *plain* row for each object.
//! Packing would save nothing there, since a flush would bring each pack only about one row.

mod flush;
mod hooks;
mod layout;
mod reading;

use std::collections::{BTreeMap, BTreeSet};

use atoll_placement::{Address, AddressRange};
use atoll_runtime::budget::Packing;
use parking_lot::Mutex;
use tokio::sync::RwLock;

pub(super) use self::flush::Flush;
pub(super) use self::hooks::{MergeOperands, filter_policies, rows_in};
use self::layout::Cell;
pub use self::layout::Layout;
pub(super) use self::layout::{Sources, is_pack};
pub(super) use self::reading::Rows;

/// The packs of one open bucket.
pub(super) struct Packs {
    /// A flush keeps this locked while it writes reshaped cells, so that readers never see the
    /// layout and the rows disagree.
    pub(super) layout: RwLock<Layout>,
    notes: Mutex<Notes>,
    /// The bucket's addresses. It packs no cell that it shares with a neighbour.
    range: AddressRange,
    limits: Packing,
}

/// What the next flushes should do about cells. Losing this only costs some work.
#[derive(Default)]
struct Notes {
    /// The cells with a pack that is too large, and the generation of that pack.
    overfull: BTreeMap<Cell, u64>,
    /// The cells whose objects have been found not to fit into packs.
    unfit: BTreeSet<Cell>,
    /// The cells within which the bucket is to be split.
    cut: BTreeSet<Cell>,
}

impl Packs {
    /// Its layout has yet to be read.
    pub(super) fn new(range: AddressRange, limits: Packing) -> Self {
        Self { layout: RwLock::default(), notes: Mutex::default(), range, limits }
    }

    /// Has the next flush unpack the cells that these addresses would cut through.
    pub(super) fn unpack_at(&self, cuts: &[Address]) {
        self.notes.lock().cut = cuts.iter().filter_map(Cell::cut_by).collect();
    }

    /// Has a pack's cell reshaped if the pack, or a part of it, has reached this size.
    pub(super) fn note_size(&self, pack_key: &[u8], bytes: usize) {
        if bytes > self.limits.pack_bytes {
            let (last_hash, generation) = layout::parts_of(pack_key);
            let notes = &mut self.notes.lock().overfull;
            let noted = notes.entry(Cell::of(last_hash)).or_default();
            *noted = generation.max(*noted);
        }
    }
}
