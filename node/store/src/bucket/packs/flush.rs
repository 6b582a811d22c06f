//! Turns the rows of a flush into SlateDB's batch, and reshapes cells on the way.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use atoll_core::packed;
use atoll_core::rows::{FLUSHED_ROW_BYTES, Kind, Row};
use atoll_core::{RowRef, SortedRows};
use bytes::Bytes;
use futures::{StreamExt, stream};
use slatedb::config::{ScanOptions, WriteOptions};
use slatedb::{Db, Error, WriteBatch};
use tokio::time::Instant;

use super::layout::{Cell, Layout, MAX_DEPTH, Shape, hash_in};
use super::{Packs, Rows};
use crate::bucket::read_ahead::LONG_READ_BYTES;
use crate::bucket::slate::has_segment;

/// Objects are worth packing if their rows are at most this long on average.
const SMALL_ROW_BYTES: usize = 1 << 10;
/// A cell is reshaped however long that takes, if a flush would bring one of its packs so many times
/// the size of a pack. Each read of an object in it would have to fetch all of that.
const MAX_OPERAND_PACKS: usize = 8;
/// How many cells are read at once.
const SIDE_BY_SIDE: usize = 8;
/// Writers may be waiting for the flush, so it begins to read no further cell after this long.
const READING_TIME: Duration = Duration::from_millis(250);

/// One flush of a bucket.
pub(in crate::bucket) struct Flush<'a> {
    packs: &'a Packs,
    db: &'a Db,
    version: u64,
    rows: &'a SortedRows,
    /// As it was before this flush.
    layout: Layout,
    batch: WriteBatch,
    reshaped: Vec<(Cell, Option<Shape>)>,
}

impl<'a> Flush<'a> {
    /// Puts rows into SlateDB's memory as the commits up to `version`. Only one may run at a time.
    pub(in crate::bucket) async fn run(
        packs: &'a Packs,
        db: &'a Db,
        version: u64,
        rows: &'a SortedRows,
    ) -> Result<(), Error> {
        let (layout, batch) = (packs.layout.read().await.clone(), WriteBatch::new());
        let mut flush = Self { packs, db, version, rows, layout, batch, reshaped: Vec::new() };
        let is_object = |row: &RowRef| row.key[0] == Kind::Object as u8;
        let (objects, others): (Vec<_>, Vec<_>) = rows.iter().partition(is_object);
        let by_cell = objects.chunk_by(|a, b| cell_of(a) == cell_of(b));
        let mut changes = BTreeMap::from_iter(by_cell.map(|rows| (cell_of(&rows[0]), rows)));

        flush.reshape_some(&mut changes).await;
        for (cell, changes) in changes {
            match flush.layout.shape(cell) {
                Some(shape) => flush.add_operands(shape, changes),
                None => flush.add_plain(changes),
            }
        }
        flush.add_plain(&others);
        flush.write().await
    }

    fn add_plain(&mut self, changes: &[RowRef]) {
        for RowRef { key, value } in changes {
            let value = value.map(|value| self.rows.share(value));
            // SlateDB keeps a file's first key for as long as the file, and a shared one would keep
            // all these rows.
            self.add(Row { key: Bytes::copy_from_slice(key), value });
        }
    }

    fn add(&mut self, Row { key, value }: Row) {
        match value {
            Some(value) => self.batch.put_bytes(key, value),
            None => self.batch.delete(key),
        }
    }

    fn add_operands(&mut self, shape: Shape, changes: &[RowRef]) {
        packs_of(shape, changes).for_each(|(key, operand)| self.batch.merge(key, operand));
    }

    /// The cells to reshape, the most urgent first, and how many of them cannot wait.
    fn candidates(&self, changes: &BTreeMap<Cell, &[RowRef]>) -> (Vec<Cell>, usize) {
        let (Packs { notes, range, limits, .. }, layout) = (self.packs, &self.layout);
        let notes = &mut *notes.lock();
        notes.overfull.retain(|cell, generation| {
            layout.shape(*cell).is_some_and(|shape| shape.generation == *generation)
        });
        let cut = notes.cut.iter().copied().filter(|cell| layout.shape(*cell).is_some());
        let mut urgent = BTreeSet::from_iter(cut);
        for (cell, changes) in changes {
            let Some(shape) = layout.shape(*cell) else { continue };
            let bytes = by_pack(shape, changes).map(bytes_of).max().unwrap_or_default();
            if bytes > limits.pack_bytes {
                notes.overfull.insert(*cell, shape.generation);
            }
            urgent.extend((bytes > limits.pack_bytes * MAX_OPERAND_PACKS).then_some(*cell));
        }
        let overfull = notes.overfull.keys().filter(|cell| !urgent.contains(cell));
        let (mut cells, urgent) =
            (Vec::from_iter(urgent.iter().chain(overfull).copied()), urgent.len());

        let is_large_flush = self.rows.count() >= limits.flush_rows;
        for (cell, changes) in changes.iter().filter(|_| is_large_flush) {
            let may_be_packed =
                cell.lies_within(range) && !notes.unfit.contains(cell) && !notes.cut.contains(cell);
            let is_worth_it = || {
                let live = Vec::from_iter(changes.iter().copied().filter(|r| r.value.is_some()));
                live.len() >= limits.cell_rows && self.shape_for(&live).is_some()
            };
            if layout.shape(*cell).is_none() && may_be_packed && is_worth_it() {
                cells.push(*cell);
            }
        }
        (cells, urgent)
    }

    /// Takes the changes of the cells that it reshapes out of `changes`. It reads about as much as the
    /// flush brings, which keeps up with the cells' growth and bounds its memory.
    ///
    /// A cell that cannot be read keeps its shape. A damaged file must not stop writes.
    async fn reshape_some(&mut self, changes: &mut BTreeMap<Cell, &[RowRef<'_>]>) {
        let (cells, urgent) = self.candidates(changes);
        let (db, began) = (self.db, Instant::now());
        let has_plain = has_segment(&db.manifest(), Kind::Object);
        let most_bytes = (self.packs.limits.pack_bytes / 2) << MAX_DEPTH;
        let (layout, mut allowance_bytes) = (self.layout.clone(), self.rows.flush_bytes() / 2);
        let read = async |(index, cell): (usize, Cell)| {
            let stored = match layout.shape(cell) {
                None if !has_plain => Ok(Some(Vec::new())),
                _ if index >= urgent && began.elapsed() > READING_TIME => return None,
                None => read_cell(db, &layout, cell, most_bytes).await,
                Some(_) => read_cell(db, &layout, cell, usize::MAX).await,
            };
            let failed =
                |error: &Error| tracing::debug!(%error, "cannot read a cell to reshape it");
            Some((index, cell, stored.inspect_err(failed).ok()?))
        };
        let reads = Vec::from_iter(cells.into_iter().enumerate().map(read));
        let mut reads = stream::iter(reads).buffered(SIDE_BY_SIDE);
        while let Some(read) = reads.next().await {
            let Some((index, cell, stored)) = read else { continue };
            let Some(stored) = stored else {
                self.packs.notes.lock().unfit.insert(cell);
                continue;
            };
            let used_bytes = self.reshape(cell, &stored, changes.remove(&cell).unwrap_or_default());
            allowance_bytes = allowance_bytes.saturating_sub(used_bytes);
            if allowance_bytes == 0 && index + 1 >= urgent {
                return;
            }
        }
    }

    /// Writes all of a cell anew. Returns about how much memory that takes beyond its `changes`.
    fn reshape(&mut self, cell: Cell, stored: &[(Bytes, Bytes)], changes: &[RowRef]) -> usize {
        let stored = Vec::from_iter(stored.iter().map(|(key, v)| RowRef { key, value: Some(v) }));
        let mut rows = packed::latest([stored.clone(), changes.to_vec()]);
        rows.retain(|row| row.value.is_some());
        let is_cut = self.packs.notes.lock().cut.contains(&cell);
        let (old, new) = (self.layout.shape(cell), self.shape_for(&rows).filter(|_| !is_cut));
        if new.is_none() {
            self.packs.notes.lock().unfit.insert(cell);
        }
        match (old, new) {
            (None, None) => {
                self.add_plain(changes);
                return 0;
            }
            (None, Some(_)) => stored.iter().for_each(|row| self.batch.delete(row.key)),
            (Some(old), _) => old.pack_keys(cell).for_each(|key| self.batch.delete(key)),
        }
        match new {
            Some(new) => {
                packs_of(new, &rows).for_each(|(key, pack)| self.batch.put_bytes(key, pack))
            }
            None => rows.iter().for_each(|r| self.batch.put(r.key, r.value.unwrap_or_default())),
        }
        self.add(cell.layout_row(new));
        self.reshaped.push((cell, new));
        let plain_rows = if old.is_some() && new.is_some() { 0 } else { stored.len() };
        bytes_of(&stored) + plain_rows * FLUSHED_ROW_BYTES
    }

    /// The coarsest shape that leaves each pack room to double, if a cell's objects suit any.
    fn shape_for(&self, rows: &[RowRef]) -> Option<Shape> {
        let most_bytes = self.packs.limits.pack_bytes / 2;
        let fits = |shape: &Shape| by_pack(*shape, rows).all(|pack| bytes_of(pack) <= most_bytes);
        let mut shapes = (0..=MAX_DEPTH).map(|depth| Shape { depth, generation: self.version });
        shapes.find(fits).filter(|_| bytes_of(rows) <= rows.len() * SMALL_ROW_BYTES)
    }

    async fn write(self) -> Result<(), Error> {
        let mut layout = match self.reshaped.is_empty() {
            true => None,
            false => Some(self.packs.layout.write().await),
        };
        self.db.write_with_options(self.batch, &WriteOptions { seqnum: self.version }).await?;
        for (cell, shape) in self.reshaped {
            layout.iter_mut().for_each(|layout| layout.set(cell, shape));
        }
        Ok(())
    }
}

/// A cell's stored objects, unless they take more than `most_bytes`.
async fn read_cell(
    db: &Db,
    layout: &Layout,
    cell: Cell,
    most_bytes: usize,
) -> Result<Option<Vec<(Bytes, Bytes)>>, Error> {
    // Reads of this length do not disturb a listing that is reading ahead.
    let options = ScanOptions::default().with_read_ahead_bytes(LONG_READ_BYTES / 2);
    let mut rows =
        Rows::open(db, cell.objects(), layout.sources(&cell.objects()), &options).await?;
    let (mut stored, mut bytes) = (Vec::new(), 0);
    while let Some((key, value)) = rows.next().await? {
        bytes += key.len() + value.len();
        if bytes > most_bytes {
            return Ok(None);
        }
        stored.push((key, value));
    }
    Ok(Some(stored))
}

fn cell_of(row: &RowRef) -> Cell {
    Cell::of(hash_in(row.key))
}

fn bytes_of(rows: &[RowRef]) -> usize {
    rows.iter().map(|row| row.key.len() + row.value.map_or(0, <[u8]>::len)).sum()
}

fn by_pack<'a, 'r>(shape: Shape, rows: &'a [RowRef<'r>]) -> impl Iterator<Item = &'a [RowRef<'r>]> {
    let pack_of = move |row: &RowRef| shape.last_hash(hash_in(row.key));
    rows.chunk_by(move |a, b| pack_of(a) == pack_of(b))
}

/// The key of each pack that has any of some rows, with those rows encoded.
fn packs_of(shape: Shape, rows: &[RowRef]) -> impl Iterator<Item = (Bytes, Bytes)> {
    by_pack(shape, rows).map(move |own| (shape.pack_key(hash_in(own[0].key)), packed::encode(own)))
}
