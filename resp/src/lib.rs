//! The Redis protocol, and what its commands do to keys. No I/O and no clock.
//!
//! Internal to Atoll. A [`Parser`] finds requests, a [`Command`] is one that is supported, and
//! [`run`] applies commands to a [`Keyspace`] wherever their keys are at hand.

mod command;
mod commands;
mod fields;
mod float;
mod glob;
mod keyspace;
mod parser;
mod refusal;
mod scan;
mod table;
mod writer;

pub use command::{Command, integer};
pub use fields::Fields;
pub use glob::Pattern;
pub use keyspace::{Context, Keyspace, Object, Value, run};
pub use parser::{Frame, Limits, Parser, ProtocolError};
pub use refusal::Refusal;
pub use scan::{Filter, cursor};
pub use table::{COMMANDS, Kind, OnConnection, OnStore, Spec};
pub use writer::{Protocol, Replies, Writer};
