//! The cursors of `SCAN`.
//!
//! A cursor is the start of a directory's hash, so it means the same to every node and through
//! every move. A place inside a large directory does not fit into a number. An owner keeps that as
//! a note, the *bookmark*, and the cursor names it.

use atoll_placement::Address;
use atoll_runtime::Error;
use bytes::Bytes;

use crate::objects::dispatcher::Dispatcher;

/// Cursors stay below 2^53, since some clients keep them as floating-point numbers.
const HASH_BITS: u32 = 52;
/// Marks a cursor that names a bookmark. It also has the start of the hash, for when that is gone.
const BOOKMARK: u64 = 1 << HASH_BITS;
const BOOKMARK_ID_BITS: u32 = 20;
/// How far a hash is shifted to give that start.
const BOOKMARK_SHIFT: u32 = u64::BITS - HASH_BITS + BOOKMARK_ID_BITS;

/// Where a scan goes on.
pub(super) enum Place {
    /// At the first address that has the same cursor as this.
    Before(Address),
    /// At this very address.
    Within(Address),
    End,
}

pub(super) fn cursor_of(address: &Address) -> u64 {
    address.hash >> (u64::BITS - HASH_BITS)
}

/// The place that a cursor names. If its bookmark has expired, that is before its directory.
pub(super) async fn find(dispatcher: &Dispatcher, cursor: u64) -> Result<Place, Error> {
    Ok(match cursor / BOOKMARK {
        0 => Place::Before(Address::first_with(cursor << (u64::BITS - HASH_BITS))),
        1 => match String::from_utf8_lossy(&bookmark(dispatcher, cursor, Bytes::new()).await?)
            .parse()
        {
            Ok(address) => Place::Within(address),
            Err(_) => {
                Place::Before(Address::first_with(cursor >> BOOKMARK_ID_BITS << BOOKMARK_SHIFT))
            }
        },
        _ => Place::End,
    })
}

/// The cursor of a place. It cannot fail, since the scan's transaction may have committed: a
/// bookmark that was not written is like one that has expired.
pub(super) async fn name(dispatcher: &Dispatcher, place: Place) -> u64 {
    let address = match place {
        Place::Before(address) => return cursor_of(&address),
        Place::Within(address) => address,
        Place::End => return 0,
    };
    let note = Bytes::from(address.to_string());
    let hash = address.hash >> BOOKMARK_SHIFT << BOOKMARK_ID_BITS;
    loop {
        let cursor = BOOKMARK | hash | rand::random_range(1..1 << BOOKMARK_ID_BITS);
        match bookmark(dispatcher, cursor, note.clone()).await {
            Ok(standing) if standing == note => return cursor,
            Ok(_) => {}
            // No bookmark has the id 0.
            Err(_) => return BOOKMARK | hash,
        }
    }
}

async fn bookmark(dispatcher: &Dispatcher, cursor: u64, note: Bytes) -> Result<Bytes, Error> {
    let name = Bytes::from(format!("scan {cursor}"));
    dispatcher.remember(&Address::of(&name)?, &name, note).await
}
