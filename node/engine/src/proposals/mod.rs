//! An owner's part in a batch with several owners.
//!
//! The owner runs its share of the commands, and logs the rows as a *proposal*, which no reader
//! sees. A later proposal runs on those rows without waiting, and has the earlier one as its *base*.
//! So a hot key is not held across appends. Once the batch's driver has decided, the owner
//! *resolves* the proposal: it commits the rows, or drops them and all that is built on them. The
//! proposal *retires* when that is on the volume.

pub(crate) mod propose;
pub(crate) mod resolve;
pub(crate) mod table;

pub use self::propose::{Propose, Vote};
pub use self::table::{Proposals, Standing};
