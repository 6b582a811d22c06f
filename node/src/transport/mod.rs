//! The calls that a node makes to other nodes: their clients, what they carry, and its wire form.
//!
//! Everything here lies below the router. The servers that answer these calls are in `grpc`.

mod addressee;
mod batches;
mod buddy;
mod counterpart;
mod exchange;
mod messages;
mod peer;
mod wire;

pub(crate) use self::addressee::MAX_PEER_MESSAGE_BYTES;
pub(crate) use self::buddy::Buddy;
pub(crate) use self::counterpart::{Counterpart, Peers};
pub(crate) use self::exchange::in_bunches;
pub(crate) use self::messages::{
    BatchEntry, Cursor, Examined, Gathered, Interest, Listed, News, Share, Step, Work,
};
pub(crate) use self::peer::Peer;
pub(crate) use self::wire::{
    FromWire, IntoWire, all_from_wire, all_into_wire, batch_from_wire, convert_all, eviction_of,
    failure_to_wire, feed_call_to_wire, forwarded_from_wire, listed_role, lock_from_wire,
    misses_to_wire, notice_to_wire, offer_from_wire, optional, part_from_wire, policy_of,
    reads_from_wire, required, role_from_wire, step_from_wire, trial_from_wire, trial_to_wire,
    verdict_to_wire, vote_to_wire, write_from_wire,
};
