//! Runs commands on what is read through the cache.

use atoll_cache::Source;
use atoll_engine::batch::{Batch, Trial, Workspace};
use atoll_resp::Replies;
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::{Lane, Reservation};
use bytes::Bytes;

use super::checks::exceeded;
use crate::objects::reader::{Items, Reader};
use crate::record::{self, Found};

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

/// Runs a batch that reads one key, whose record has been found.
pub(crate) async fn run_on(
    reader: &Reader<impl Items>,
    batch: &Batch,
    found: Found,
) -> Result<Option<Replies>, Error> {
    let mut workspace = Workspace::new(batch);
    workspace.slots[0].record = found.record;
    let (replies, source) = run_loading(reader, &mut workspace).await?;
    reader.metrics.count_read(found.source.max(source));
    Ok(replies)
}

/// Runs a batch, and reads the large values that it turns out to need. Returns no replies if a
/// watched key has changed. The memory of a large run stays reserved until they are dropped.
pub(super) async fn run_loading(
    reader: &Reader<impl Items>,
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
            room = Some(reader.large_runs.reserve(Lane::default(), paid_bytes).await);
        } else if let Some(Replies { bytes, ends }) = replies {
            let bytes =
                room.map_or(bytes.clone(), |_room| Bytes::from_owner(Paid { bytes, _room }));
            return Ok((Some(Replies { bytes, ends }), source));
        } else {
            for (key, slot) in keys.iter().zip(&mut workspace.slots).filter(|(_, s)| s.is_wanted) {
                let Some(record) = &slot.record else { continue };
                let (value, from) =
                    reader.read_range(&key.address, record, 0..record::size(record)).await?;
                (slot.loaded, source) = (Some(value), source.max(from));
            }
        }
    }
}
