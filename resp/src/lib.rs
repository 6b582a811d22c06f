//! The Redis protocol, and what its commands do to keys. No I/O and no clock.
//!
//! Internal to Atoll. A [`Parser`] finds requests, a [`Command`] is one that is supported, and
//! [`run()`] applies commands to a [`Keyspace`] wherever their keys are at hand.

mod argument;
mod call;
mod command;
mod commands;
mod fields;
mod float;
mod glob;
mod keyspace;
mod parser;
mod refusal;
mod run;
mod scan;
mod split;
mod table;
mod writer;

pub use argument::integer;
pub use call::Context;
pub use command::Command;
pub use fields::Fields;
pub use glob::Pattern;
pub use keyspace::{Keyspace, Object, Value};
pub use parser::{Frame, Limits, Parser, ProtocolError};
pub use refusal::Refusal;
pub use run::run;
pub use scan::{Filter, cursor};
pub use split::Split;
pub use table::{COMMANDS, KeyRead, KeyWrite, Kind, OnConnection, OnStore, Spec};
pub use writer::{Protocol, Replies, Writer};
