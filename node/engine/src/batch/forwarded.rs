//! How a batch that one node sends to another takes effect once, though its answer may be lost.
//!
//! The sender has one *mailbox* for each batch that it has under way, and uses it again for a later
//! one. The owner leaves the replies in the mailbox's row, in the batch's own commit. So the number of
//! those rows depends on how many batches overlap, and not on how many there have been.

use atoll_core::{Malformed, stored};
use atoll_placement::{Address, NodeId};
use atoll_resp::Replies;
use bytes::Bytes;
use prost::Message;

use crate::receipts::push_note;
use crate::turn::{Job, Obstacle, Turn};

/// Names one sending of a batch.
#[derive(Clone, Debug)]
pub struct Forwarded {
    /// Where the mailbox lies: at the start of the bucket of the batch's first key.
    pub address: Address,
    /// The node that has sent it.
    pub sender: NodeId,
    /// The sender uses it for no other batch until it knows how this one has ended.
    pub mailbox: u32,
    /// The sender gives no other the same.
    pub number: u64,
}

impl Forwarded {
    /// Whether its sender has given it up.
    pub(super) fn is_withdrawn(&self, turn: &mut Turn) -> Result<bool, Obstacle> {
        let at = turn.enter_beside(&self.address)?;
        Ok(turn.receipt(at, &self.address, &self.withdrawal_id())?.is_some())
    }

    pub(super) fn leave_replies(&self, turn: &mut Turn, replies: &Replies) -> Result<(), Obstacle> {
        let (at, now_ms) = (turn.enter_beside(&self.address)?, turn.context.now_ms);
        let replies = stored::Replies { bytes: replies.bytes.clone(), ends: replies.ends.clone() };
        let note = [&self.number.to_be_bytes()[..], &replies.encode_to_vec()].concat();
        push_note(turn.draft(at).1, &self.address, &self.mailbox_id(), note.into(), now_ms);
        Ok(())
    }

    fn mailbox_id(&self) -> Vec<u8> {
        [&self.sender.0.to_be_bytes()[..], &self.mailbox.to_be_bytes()].concat()
    }

    /// A withdrawal has a receipt of its own. The owner's filter can tell that it is absent, whereas
    /// a mailbox's row would have to be read for every batch.
    fn withdrawal_id(&self) -> Vec<u8> {
        [self.sender.0, self.number].map(u64::to_be_bytes).concat()
    }
}

/// Finds the replies of a batch whose answer was lost. If there are none, the batch has changed
/// nothing, and from now on it cannot.
pub struct Withdraw<'a>(pub &'a Forwarded);

impl Job for Withdraw<'_> {
    type Output = Option<Replies>;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Option<Replies>, Obstacle> {
        let (own, now_ms) = (self.0, turn.context.now_ms);
        let (at, number) = (turn.enter_beside(&own.address)?, own.number.to_be_bytes());
        let note = turn.receipt(at, &own.address, &own.mailbox_id())?.map(|receipt| receipt.note);
        if let Some(note) = note.filter(|note| note.starts_with(&number)) {
            let stored::Replies { bytes, ends } =
                Message::decode(note.slice(number.len()..)).map_err(|_| Malformed("receipt"))?;
            return Ok(Some(Replies { bytes, ends }));
        }
        push_note(turn.draft(at).1, &own.address, &own.withdrawal_id(), Bytes::new(), now_ms);
        Ok(None)
    }
}
