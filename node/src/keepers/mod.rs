//! `durability: Memory`: a commit is acknowledged once two other nodes, its *keepers*, have it.
//!
//! An owner makes its [`choice`] of them, and its [`sender`] gives them its commits while the log
//! writes the same to the volume. Whichever is first counts. A [`keeper`] writes what it holds when
//! the owner dies or when it stops itself, and a successor waits for that in [`recovery`].

mod choice;
mod keeper;
mod recovery;
mod sender;

pub(crate) use self::choice::Traits;
pub(crate) use self::keeper::Keeper;
pub(crate) use self::recovery::recover_tail;
pub(crate) use self::sender::Sender;
