//! Notes that an owner keeps for a while under a key and an id: the replies of a batch, the place of
//! a scan, or where a link has led a write.

use atoll_core::RowList;
use atoll_core::limits::REQUEST_ID_LIFETIME;
use atoll_core::rows::{self, RowValue};
use atoll_core::stored::Receipt;
use atoll_placement::Address;
use bytes::Bytes;

use crate::turn::{Job, Obstacle, Turn};

/// Begins the note that tells where a write through a link goes.
const DESTINATION: &[u8] = b">";

/// The note that says that a write goes to another key.
pub fn note_of_destination(key: &[u8]) -> Bytes {
    [DESTINATION, key].concat().into()
}

/// The key in such a note.
pub fn destination_in(note: &[u8]) -> Option<&[u8]> {
    note.strip_prefix(DESTINATION)
}

pub(crate) fn push_note(
    rows: &mut RowList,
    address: &Address,
    id: &[u8],
    note: Bytes,
    now_ms: u64,
) {
    let expires_at_ms = now_ms + REQUEST_ID_LIFETIME.as_millis() as u64;
    let receipt = Receipt { outcome: None, expires_at_ms, note };
    rows.push(&rows::receipt_key(address, id), Some(&receipt.to_row_value()));
}

/// Leaves a note unless there is one. Its output is the note that stands.
pub struct Remember<'a> {
    /// The key that it lies beside.
    pub address: &'a Address,
    /// Tells it from other notes there.
    pub id: &'a [u8],
    /// What it says.
    pub note: Bytes,
}

impl Job for Remember<'_> {
    type Output = Bytes;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Bytes, Obstacle> {
        // A transaction that holds the key may be about to leave a receipt.
        let (at, now_ms) = (turn.enter(self.address)?, turn.context.now_ms);
        let earlier = turn.receipt(at, self.address, self.id)?;
        if let Some(earlier) = earlier.filter(|own| own.expires_at_ms > now_ms) {
            return Ok(earlier.note);
        }
        push_note(turn.draft(at).1, self.address, self.id, self.note.clone(), now_ms);
        Ok(self.note.clone())
    }
}
