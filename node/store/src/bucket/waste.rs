//! Estimates how much of a bucket's files is dead rows, from a sample.
//!
//! The files' own statistics say neither what a later file hides nor when rows expire. A sample
//! tells both, for the same few reads in a bucket of any size.

use std::collections::BTreeSet;
use std::sync::Arc;

use atoll_core::rows;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use slatedb::manifest::{Segment, SsTableHandle, SsTableView};
use slatedb::{Db, PathResolver, RowEntry, SstReader, ValueDeletable};

use super::block_cache::BlockCache;
use super::checked_store::CheckedStore;
use super::packs::{is_pack, rows_in};

/// So each sampled row stands for 1.6% of the bucket.
const SAMPLES: u64 = 64;
const SIDE_BY_SIDE: usize = 8;

/// Borrowed files are little if they are below this size, or this share of the bucket.
const LITTLE: Threshold = Threshold { share: 0.25, bytes: 64 << 10 };

/// How much must be dead for a rewrite to be worth its cost.
#[derive(Clone, Copy)]
pub(super) struct Threshold {
    pub(super) share: f64,
    pub(super) bytes: u64,
}

pub(super) struct Sample {
    /// The last commit that was flushed.
    pub(super) version: u64,
    /// How many bytes each row stands for.
    row_bytes: u64,
    /// The segment of each row, and when it dies or died. For one that is hidden, that is 0.
    rows: Vec<(Bytes, u64)>,
    /// The segments that have files in a parent's folder, which keep all of that folder.
    borrowing: BTreeSet<Bytes>,
    /// Whether those files are so few that most of the parent's must be dead.
    borrows_little: bool,
}

fn files_of(segment: &Segment) -> impl Iterator<Item = &SsTableView> {
    segment.l0().iter().chain(segment.compacted().iter().flat_map(|run| run.sst_views()))
}

impl Sample {
    /// Looks at rows at even distances through all files.
    pub(super) async fn take(
        db: &Db,
        root: &Path,
        store: &Arc<CheckedStore>,
        blocks: &Arc<BlockCache>,
    ) -> Result<Self, slatedb::Error> {
        let manifest = db.manifest();
        let paths = PathResolver::new(root.clone(), &manifest);
        let total: u64 = manifest.all_sst_views().map(|file| file.sst.info.filter_offset).sum();
        let row_bytes = total.div_ceil(SAMPLES).max(1);
        let (mut offset, mut looks, mut borrowing) = (row_bytes / 2, Vec::new(), BTreeSet::new());
        let mut borrowed_bytes = 0;
        for segment in manifest.segments() {
            for file in files_of(segment) {
                let folder = Path::from_iter(paths.sst_path(&file.sst.id).parts().take(2));
                if folder != *root {
                    borrowing.insert(segment.prefix().clone());
                    borrowed_bytes += file.sst.info.filter_offset;
                }
                while offset < file.sst.info.filter_offset {
                    let cache = Some(blocks.clone() as _);
                    let reader = SstReader::new(folder.clone(), store.clone(), cache, None);
                    looks.push(look(db, reader, file.sst.clone(), offset));
                    offset += row_bytes;
                }
                offset -= file.sst.info.filter_offset;
            }
        }
        let rows: Vec<_> = stream::iter(looks).buffered(SIDE_BY_SIDE).try_collect().await?;
        let rows = rows.into_iter().flatten().collect();
        let borrows_little =
            borrowed_bytes < LITTLE.bytes.max((total as f64 * LITTLE.share) as u64);
        Ok(Self { version: manifest.last_l0_seq(), row_bytes, rows, borrowing, borrows_little })
    }

    /// Leaves out the rows that were dead at a time.
    pub(super) fn forget_dead_at(&mut self, time_ms: u64) {
        self.rows.iter_mut().filter(|row| row.1 <= time_ms).for_each(|row| row.1 = u64::MAX);
    }

    /// The segments to rewrite at a time. There are none unless enough is dead, here or in a parent.
    pub(super) fn wasteful_segments(&self, now_ms: u64, threshold: Threshold) -> Vec<Bytes> {
        let dead = Vec::from_iter(self.rows.iter().filter(|(_, dies_at_ms)| *dies_at_ms <= now_ms));
        if (dead.len() as f64) < threshold.share * self.rows.len() as f64
            || dead.len() as u64 * self.row_bytes < threshold.bytes
        {
            return self.borrowing.iter().filter(|_| self.borrows_little).cloned().collect();
        }
        let segments = dead.into_iter().map(|(segment, _)| segment).chain(&self.borrowing);
        BTreeSet::from_iter(segments.cloned()).into_iter().collect()
    }
}

/// The segment of the row at about an offset of a file, and when that row dies.
async fn look(
    db: &Db,
    reader: SstReader,
    file: SsTableHandle,
    offset: u64,
) -> Result<Option<(Bytes, u64)>, slatedb::Error> {
    let file = reader.open_with_handle(file)?;
    let index = file.index().await?;
    let block = index.iter().take_while(|(start, _)| *start <= offset).count().saturating_sub(1);
    let start = index.get(block).map_or(0, |(start, _)| start);
    let end = index.get(block + 1).map_or(file.info().filter_offset, |(next, _)| next);
    let rows = file.read_block(block).await?;

    // A block shortens its keys, so the offset is scaled to the rows as they are read.
    let size = |row: &RowEntry| (row.key.len() + row.value.len()) as u64;
    let mut rest = rows.iter().map(size).sum::<u64>() * (offset - start) / (end - start).max(1);
    let Some(row) = rows
        .into_iter()
        .find(|row| rest.checked_sub(size(row)).inspect(|later| rest = *later).is_none())
    else {
        return Ok(None);
    };
    let dies_at_ms = match (db.get_key_value(&row.key).await?, &row.value) {
        (Some(live), ValueDeletable::Value(pack) | ValueDeletable::Merge(pack))
            if is_pack(&row.key) =>
        {
            packed_row_dies_at_ms(pack, rest as usize, &live.value)?
        }
        (Some(live), _) if live.seq == row.seq => {
            rows::expires_at_ms(&live.key, &live.value).unwrap_or(u64::MAX)
        }
        _ => 0,
    };
    Ok(Some((Bytes::copy_from_slice(&row.key[..1]), dies_at_ms)))
}

/// When the row at about an offset of a pack's operand dies. `live` is all of that pack as it is now.
fn packed_row_dies_at_ms(
    operand: &[u8],
    offset: usize,
    live: &[u8],
) -> Result<u64, slatedb::Error> {
    let (rows, live) = (rows_in(operand)?, rows_in(live)?);
    let row = rows.get(rows.len() * offset / operand.len()).or(rows.last());
    // Each write gives a record another version, so no two of a key's rows are equal.
    let row = row.filter(|row| live.contains(row)).and_then(|row| Some((row.key, row.value?)));
    Ok(row.map_or(0, |(key, value)| rows::expires_at_ms(key, value).unwrap_or(u64::MAX)))
}
