//! Runs commands on what is read through the cache.

use atoll_placement::Place;
use atoll_resp::{Replies, Writer};

use super::workspace::Workspace;
use super::{Batch, Trial};
use crate::cache::Source;
use crate::error::Error;
use crate::objects::{Found, Items, Objects, Reader, record};

impl<I: Items> Reader<I> {
    /// Runs a batch that reads one key, whose record has been found.
    pub(crate) async fn run_on(
        &self,
        batch: &Batch,
        found: Found,
    ) -> Result<Option<Replies>, Error> {
        let mut workspace = Workspace::new(batch);
        workspace.slots[0].record = found.record;
        let (replies, source) = self.run_loading(&mut workspace).await?;
        self.metrics.count_read(found.source.max(source));
        Ok(replies)
    }

    /// Runs a batch, and reads the large values that it turns out to need. Returns no replies if a
    /// watched key has changed.
    pub(super) async fn run_loading(
        &self,
        workspace: &mut Workspace<'_>,
    ) -> Result<(Option<Replies>, Source), Error> {
        let Batch { terms, keys, .. } = workspace.batch;
        let (mut loaded_bytes, mut source) = (0, Source::Local);
        loop {
            match workspace.run(terms.max_bytes) {
                Trial::Replied(replies) => return Ok((Some(replies), source)),
                Trial::Interrupted => return Ok((None, source)),
                Trial::Declined if workspace.slots.iter().any(|slot| slot.is_wanted) => {}
                Trial::Declined => return Err(terms.exceeded()),
            }
            for (key, slot) in keys.iter().zip(&mut workspace.slots).filter(|(_, s)| s.is_wanted) {
                let Some(record) = &slot.record else { continue };
                let size = record::size(record);
                loaded_bytes += size;
                if loaded_bytes > terms.max_bytes as u64 {
                    return Err(terms.exceeded());
                }
                let (value, from) = self.read_range(&key.address, record, 0..size).await?;
                (slot.loaded, source) = (Some(value), source.max(from));
            }
        }
    }
}

impl Objects {
    /// Answers a `GET` from this node's memory, if that has a small string or knows of no object.
    /// The caller counts the read.
    #[inline]
    pub(crate) fn answer_get(&self, key: &[u8], out: &mut Writer) -> bool {
        let Ok(place) = Place::of(key) else { return false };
        let answer = |row: Option<&[u8]>| {
            out.optional(row.map_or(Some(None), record::plain_value)?);
            Some(row.map_or(0, <[u8]>::len))
        };
        let row_bytes = self.cache.hit(place, answer).flatten();
        row_bytes.inspect(|bytes| self.usage.note_request(place, *bytes)).is_some()
    }

    /// Runs a batch that writes nothing, on its keys as of one instant.
    pub(super) async fn read_batch(&self, batch: &Batch) -> Result<Option<Replies>, Error> {
        let addresses = Vec::from_iter(batch.keys.iter().map(|key| key.address.clone()));
        let fits = |_: &_, total_bytes| total_bytes <= batch.terms.max_bytes;
        let mut workspace = Workspace::new(batch);
        for (slot, entry) in workspace.slots.iter_mut().zip(self.snapshot(&addresses, fits).await?)
        {
            if entry.is_omitted() {
                return Err(batch.terms.exceeded());
            }
            slot.record = entry.record;
        }
        Ok(self.reader.run_loading(&mut workspace).await?.0)
    }
}
