//! A transaction, and the commits that an owner makes for its part of one.

mod model;
mod phases;

pub use self::model::{Origin, Parts, Read, Span, Transaction, Verdict};
pub use self::phases::{Outcomes, Part, PartJob, Resolve, Share, Stage};
