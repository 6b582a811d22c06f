//! Reads rows alike whether they are plain or packed.

use std::collections::VecDeque;

use atoll_core::rows::{self, Kind, RowRange};
use bytes::Bytes;
use slatedb::config::ScanOptions;
use slatedb::{Db, DbIterator, DbReadOps, Error, FilterContext, ValueDeletable};

use super::layout::{Shape, hash_in};
use super::{Packs, Sources, rows_in};

impl Packs {
    /// Reads the layout of a bucket that has just been opened.
    pub(in crate::bucket) async fn read_layout(
        &self,
        db: &Db,
        options: &ScanOptions,
    ) -> Result<(), Error> {
        let mut rows = db.scan_with_options(rows::all_of(Kind::Layout), options).await?;
        let mut layout = self.layout.write().await;
        while let Some(row) = rows.next().await? {
            layout.add_row(&row.key, row.value).map_err(|error| Error::data(error.to_string()))?;
        }
        Ok(())
    }

    /// The value of any row.
    pub(in crate::bucket) async fn get(&self, db: &Db, key: &[u8]) -> Result<Option<Bytes>, Error> {
        loop {
            let shape = self.layout.read().await.shape_at(key);
            let value = match shape {
                Some(shape) => get_packed(db, shape, key).await?,
                None => db.get(key).await?,
            };
            // If a flush has reshaped the cell meanwhile, the read may have missed the row. A plain
            // cell cannot have been packed and unpacked again, since it is then never packed anew.
            if self.layout.read().await.shape_at(key) == shape {
                return Ok(value);
            }
        }
    }
}

/// Looks through a pack's operands from the newest on, in the files whose filters have the key.
async fn get_packed(db: &Db, shape: Shape, key: &[u8]) -> Result<Option<Bytes>, Error> {
    let filter_context = Some(FilterContext::Bytes(Bytes::copy_from_slice(key)));
    let options = ScanOptions { filter_context, cache_blocks: true, ..ScanOptions::default() };
    let pack_key = shape.pack_key(hash_in(key));
    let mut parts = db.scan_prefix_by_recency_with_options(pack_key, &options).await?;
    while let Some(part) = parts.next_entry().await? {
        let (ValueDeletable::Value(pack) | ValueDeletable::Merge(pack)) = &part.value else {
            break;
        };
        if let Some(row) = rows_in(pack)?.into_iter().find(|row| row.key == key) {
            return Ok(row.value.map(Bytes::copy_from_slice));
        }
        if matches!(part.value, ValueDeletable::Value(_)) {
            break;
        }
    }
    Ok(None)
}

/// The rows of a range, in order.
pub(in crate::bucket) struct Rows {
    range: RowRange,
    plain: Option<DbIterator>,
    next_plain: Option<(Bytes, Bytes)>,
    packs: Option<DbIterator>,
    /// What is left of the last pack. These rows share its memory.
    unpacked: VecDeque<(Bytes, Bytes)>,
}

impl Rows {
    pub(in crate::bucket) async fn open(
        of: &(impl DbReadOps + Sync),
        range: RowRange,
        sources: Sources,
        options: &ScanOptions,
    ) -> Result<Self, Error> {
        let scan = async |range: Option<RowRange>| match range {
            Some(range) => of.scan_with_options(range, options).await.map(Some),
            None => Ok(None),
        };
        let (plain, packs) = tokio::try_join!(scan(sources.plain), scan(sources.packs))?;
        Ok(Self { range, plain, next_plain: None, packs, unpacked: VecDeque::new() })
    }

    pub(in crate::bucket) async fn next(&mut self) -> Result<Option<(Bytes, Bytes)>, Error> {
        if let (None, Some(plain)) = (&self.next_plain, &mut self.plain) {
            self.next_plain = plain.next().await?.map(|row| (row.key, row.value));
            self.plain.take_if(|_| self.next_plain.is_none());
        }
        while let (true, Some(packs)) = (self.unpacked.is_empty(), &mut self.packs) {
            let Some(pack) = packs.next().await? else {
                self.packs = None;
                break;
            };
            for row in rows_in(&pack.value)? {
                let is_wanted = *self.range.start <= *row.key && *row.key < *self.range.end;
                if let Some(value) = row.value.filter(|_| is_wanted) {
                    let share = |part| pack.value.slice_ref(part);
                    self.unpacked.push_back((share(row.key), share(value)));
                }
            }
        }
        let packed = self.unpacked.front();
        let plain = self.next_plain.take_if(|plain| packed.is_none_or(|packed| plain.0 < packed.0));
        Ok(plain.or_else(|| self.unpacked.pop_front()))
    }
}
