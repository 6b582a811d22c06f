//! An owner's part in a transaction. `docs/architecture.md` gives the protocol.
//!
//! The [`participant`] takes a [`hold`] on its part, and then the steps that the driver asks for.
//! After a failover, the successor ends the prepared parts in [`recovery`].

mod admission;
mod hold;
mod participant;
mod recovery;
mod touched;

pub(crate) use self::participant::{Participant, lapsed};
pub(crate) use self::recovery::resolve_intents;
