//! Runs commands on what is read through the cache.

use atoll_cache::{Source, WARM_KEYS};
use atoll_engine::batch::{Batch, Trial, Workspace};
use atoll_placement::Place;
use atoll_resp::{Replies, Writer};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::{Lane, Reservation};
use atoll_server::access::Right;
use bytes::Bytes;

use super::exceeded;
use crate::objects::Objects;
use crate::objects::reader::{Items, Reader};
use crate::objects::record::{self, Found};

/// What a run may take without reserving it.
const UNRESERVED_BYTES: usize = 256 << 10;

/// Replies, with the memory that their run has reserved.
struct Paid {
    bytes: Bytes,
    _room: Reservation,
}

impl AsRef<[u8]> for Paid {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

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
    /// watched key has changed. The memory of a large run stays reserved until they are dropped.
    pub(super) async fn run_loading(
        &self,
        workspace: &mut Workspace<'_>,
    ) -> Result<(Option<Replies>, Source), Error> {
        let Batch { terms, keys, .. } = workspace.batch;
        let (mut room, mut paid_bytes, mut source) = (None, UNRESERVED_BYTES, Source::Local);
        loop {
            let replies = match workspace.run(terms.max_bytes, unix_ms(), rand::random()) {
                Trial::Replied(replies) => Some(replies),
                Trial::Interrupted => return Ok((None, source)),
                Trial::Declined if workspace.slots.iter().any(|slot| slot.is_wanted) => None,
                Trial::Declined => return Err(exceeded(*terms)),
            };
            let wanted = workspace.slots.iter().filter(|s| s.is_wanted || s.loaded.is_some());
            let large_bytes: u64 = wanted.flat_map(|slot| &slot.record).map(record::size).sum();
            if large_bytes > terms.max_bytes as u64 {
                return Err(exceeded(*terms));
            }
            // What is read is likely to be written or returned.
            let reply_bytes = replies.as_ref().map_or(large_bytes as usize, |r| r.bytes.len());
            let bytes = large_bytes as usize + workspace.written_bytes() + reply_bytes;
            if bytes > paid_bytes {
                // It holds nothing while it waits, and then runs again.
                workspace.clear();
                drop((replies, room.take()));
                paid_bytes = bytes + UNRESERVED_BYTES;
                room = Some(self.large_runs.reserve(Lane::default(), paid_bytes).await);
            } else if let Some(Replies { bytes, ends }) = replies {
                let bytes =
                    room.map_or(bytes.clone(), |_room| Bytes::from_owner(Paid { bytes, _room }));
                return Ok((Some(Replies { bytes, ends }), source));
            } else {
                for (key, slot) in
                    keys.iter().zip(&mut workspace.slots).filter(|(_, s)| s.is_wanted)
                {
                    let Some(record) = &slot.record else { continue };
                    let (value, from) =
                        self.read_range(&key.address, record, 0..record::size(record)).await?;
                    (slot.loaded, source) = (Some(value), source.max(from));
                }
            }
        }
    }
}

impl Objects {
    /// Answers up to [`WARM_KEYS`] `GET`s from this node's memory, for as long as that has a small
    /// string or knows of no object, and `out` is below `enough_bytes`. Returns how many. The caller
    /// counts the reads.
    pub(crate) fn answer_gets(
        &self,
        keys: &[&[u8]],
        out: &mut Writer,
        enough_bytes: usize,
    ) -> usize {
        let (mut places, mut count) = ([Place::default(); WARM_KEYS], 0);
        for (slot, place) in places.iter_mut().zip(keys.iter().map_while(|key| Place::of(key).ok()))
        {
            (*slot, count) = (place, count + 1);
        }
        if count > 1 {
            self.cache.warm(&places[..count]);
        }
        let is_answered = |place: &&Place| {
            out.bytes().len() < enough_bytes
                && self.rights().allow(Right::Read, place.key)
                && self.answer_get(**place, out)
        };
        places[..count].iter().take_while(is_answered).count()
    }

    fn answer_get(&self, place: Place, out: &mut Writer) -> bool {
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
        let entries = self.snapshot(&addresses, fits).await?;
        self.count_reads(&entries);
        for (slot, entry) in workspace.slots.iter_mut().zip(entries) {
            if entry.is_omitted() {
                return Err(exceeded(batch.terms));
            }
            slot.record = entry.record;
        }
        Ok(self.reader.run_loading(&mut workspace).await?.0)
    }
}
