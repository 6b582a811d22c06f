//! What a plan is made of.

use crate::{AddressRange, Load, MoveReason};

/// A range that is to go to a machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    /// The addresses.
    pub range: AddressRange,
    /// An index into the planner's machines.
    pub target: usize,
    /// What the range takes.
    pub load: Load,
}

/// What is to move off one machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Transfer {
    /// An index into the planner's machines.
    pub source: usize,
    /// The cause.
    pub reason: MoveReason,
    /// In order of address. Empty if nothing fits anywhere.
    pub moves: Vec<Move>,
    /// Whether the source ends at or below its danger level.
    pub suffices: bool,
    /// How far apart the loads end, as a share of capacity.
    pub spread: f64,
}
