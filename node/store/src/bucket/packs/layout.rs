//! Which of a bucket's cells are packed, and under which keys their packs lie.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use atoll_core::Malformed;
use atoll_core::rows::{self, Kind, Row, RowRange, RowValue};
use atoll_core::stored::CellShape;
use atoll_placement::{Address, AddressRange};
use bytes::Bytes;

/// A cell is the hashes that agree in so many of their first bits. Stored data depends on it.
const CELL_BITS: u32 = 14;
/// A cell has at most two to the power of this many packs.
pub(super) const MAX_DEPTH: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cell(u16);

impl Cell {
    pub(super) fn of(hash: u64) -> Self {
        Self((hash >> (u64::BITS - CELL_BITS)) as u16)
    }

    /// The cell that has addresses on both sides of a cut, if there is one.
    pub(super) fn cut_by(cut: &Address) -> Option<Self> {
        Some(Self::of(cut.hash)).filter(|cell| *cut != cell.addresses().start)
    }

    fn first_hash(self) -> u64 {
        u64::from(self.0) << (u64::BITS - CELL_BITS)
    }

    fn last_hash(self) -> u64 {
        self.first_hash() | u64::MAX >> CELL_BITS
    }

    pub(super) fn addresses(self) -> AddressRange {
        let end = self.last_hash().checked_add(1).map(Address::first_with);
        AddressRange { start: Address::first_with(self.first_hash()), end }
    }

    pub(super) fn lies_within(self, range: &AddressRange) -> bool {
        range.contains(&self.addresses().start)
            && range.end.as_ref().is_none_or(|end| end.hash > self.last_hash())
    }

    /// The keys of its objects.
    pub(super) fn objects(self) -> RowRange {
        rows::record_range(atoll_placement::Role::Object, &self.addresses())
    }

    /// The change to the stored layout that gives it a shape, or makes it plain.
    pub(super) fn layout_row(self, shape: Option<Shape>) -> Row {
        let stored = |Shape { depth, generation }| CellShape { depth, generation }.to_row_value();
        Row { key: key_of(Kind::Layout, self.last_hash(), &[]), value: shape.map(stored) }
    }
}

/// How a packed cell is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    /// It has two to the power of this many packs, with equal shares of its hashes.
    pub(super) depth: u32,
    /// The version of the flush that gave it this shape. It is a part of the packs' keys, so no pack
    /// ever lies on top of one of an earlier shape.
    pub(super) generation: u64,
}

impl Shape {
    /// The last hash in the pack that has `hash`.
    pub(super) fn last_hash(self, hash: u64) -> u64 {
        hash | u64::MAX >> (CELL_BITS + self.depth)
    }

    /// The key of the pack that has a hash. Packs go by their last hash, so that a scan from any
    /// address begins with the right one.
    pub(super) fn pack_key(self, hash: u64) -> Bytes {
        key_of(Kind::Pack, self.last_hash(hash), &self.generation.to_be_bytes())
    }

    pub(super) fn pack_keys(self, cell: Cell) -> impl Iterator<Item = Bytes> {
        let shift = u64::BITS - CELL_BITS - self.depth;
        (0..1 << self.depth).map(move |index| self.pack_key(cell.first_hash() + (index << shift)))
    }
}

fn key_of(kind: Kind, hash: u64, suffix: &[u8]) -> Bytes {
    [&[kind as u8][..], &hash.to_be_bytes(), suffix].concat().into()
}

pub(in crate::bucket) fn is_pack(key: &[u8]) -> bool {
    key.first() == Some(&(Kind::Pack as u8))
}

/// The last hash and the generation in a pack's key.
pub(super) fn parts_of(pack_key: &[u8]) -> (u64, u64) {
    (hash_in(pack_key), hash_in(pack_key.get(8..).unwrap_or_default()))
}

/// The hash in a row's key, or in a bound that may end before the hash does.
#[inline]
pub(super) fn hash_in(key: &[u8]) -> u64 {
    let after_kind = key.get(1..).unwrap_or_default();
    u64::from_be_bytes(after_kind.first_chunk().copied().unwrap_or_else(|| {
        std::array::from_fn(|index| after_kind.get(index).copied().unwrap_or_default())
    }))
}

/// The hashes of the objects that a range of rows may have.
fn hashes_in(range: &RowRange) -> Option<RangeInclusive<u64>> {
    let objects = rows::all_of(Kind::Object);
    let first = if range.start < objects.start { 0 } else { hash_in(&range.start) };
    let last = if range.end >= objects.end { u64::MAX } else { hash_in(&range.end) };
    (range.start < objects.end && range.end > objects.start && !range.is_empty())
        .then_some(first..=last)
}

/// The keys of the packs whose last hash lies in a range.
fn packs_ending_in(first_hash: u64, last_hash: u64) -> RowRange {
    key_of(Kind::Pack, first_hash, &[])..key_of(Kind::Pack, last_hash, &[u8::MAX; 9])
}

/// What SlateDB has to scan for a range of rows.
#[derive(Clone)]
pub(in crate::bucket) struct Sources {
    pub(in crate::bucket) plain: Option<RowRange>,
    pub(in crate::bucket) packs: Option<RowRange>,
}

impl Sources {
    /// A range of SlateDB's own keys.
    pub(in crate::bucket) fn plain(range: RowRange) -> Self {
        Self { plain: Some(range), packs: None }
    }

    /// For a reader that does not know the bucket's layout.
    pub(in crate::bucket) fn of_any_layout(range: &RowRange) -> Self {
        // The layout and the packs sort before all other kinds.
        let plain = range.start.clone().max(rows::all_of(Kind::Pack).end)..range.end.clone();
        let packs = hashes_in(range)
            .map(|hashes| packs_ending_in(*hashes.start(), Cell::of(*hashes.end()).last_hash()));
        Self { plain: Some(plain).filter(|plain| !plain.is_empty()), packs }
    }
}

/// The shapes of a bucket's packed cells.
#[derive(Clone, Default)]
pub struct Layout(BTreeMap<Cell, Shape>);

impl Layout {
    /// Whether the bucket can be split at an address. SlateDB divides its rows by their keys, and so
    /// cannot divide a pack.
    pub fn allows_cut(&self, cut: &Address) -> bool {
        Cell::cut_by(cut).is_none_or(|cell| !self.0.contains_key(&cell))
    }

    pub(super) fn shape(&self, cell: Cell) -> Option<Shape> {
        self.0.get(&cell).copied()
    }

    /// The shape of the cell that has a row, if that row is packed.
    pub(super) fn shape_at(&self, key: &[u8]) -> Option<Shape> {
        self.shape(Cell::of(hash_in(key))).filter(|_| key.first() == Some(&(Kind::Object as u8)))
    }

    pub(super) fn set(&mut self, cell: Cell, shape: Option<Shape>) {
        match shape {
            Some(shape) => self.0.insert(cell, shape),
            None => self.0.remove(&cell),
        };
    }

    /// Takes a row that [`Cell::layout_row`] has made.
    pub(super) fn add_row(&mut self, key: &[u8], value: Bytes) -> Result<(), Malformed> {
        let CellShape { depth, generation } = CellShape::from_row_value(value)?;
        self.set(Cell::of(hash_in(key)), Some(Shape { depth, generation }));
        (depth <= MAX_DEPTH).then_some(()).ok_or(Malformed("layout of packs"))
    }

    /// Where the rows of a range of one kind lie. The plain part leaves out the packed cells at its
    /// ends, which have nothing but the tombstones of the rows that went into their packs.
    pub(in crate::bucket) fn sources(&self, range: &RowRange) -> Sources {
        let all_plain = || Sources::plain(range.clone());
        let Some(hashes) = hashes_in(range) else { return all_plain() };
        let (first, last) = (Cell::of(*hashes.start()), Cell::of(*hashes.end()));
        let packed = self.0.range(first..=last);
        let (Some((low, _)), Some((high, shape))) =
            (packed.clone().next(), packed.clone().next_back())
        else {
            return all_plain();
        };
        let last_hash = shape.last_hash(high.last_hash().min(*hashes.end()));
        let packs = Some(packs_ending_in(low.first_hash().max(*hashes.start()), last_hash));

        let mut plain_cells = (first.0..=last.0).map(Cell).filter(|c| !self.0.contains_key(c));
        let plain = plain_cells.next().map(|low| {
            let high = plain_cells.next_back().unwrap_or(low);
            range.start.clone().max(low.objects().start)..range.end.clone().min(high.objects().end)
        });
        Sources { plain: plain.filter(|plain| !plain.is_empty()), packs }
    }
}
