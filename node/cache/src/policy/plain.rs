//! The two baselines.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::interface::{Candidate, LastCopy, Policy};

/// The Dynamo paper's baseline: a page goes to any node, and is lost if that one is full.
pub(super) struct Random;

impl Policy for Random {
    fn forward_to<'a>(
        &self,
        copy: &LastCopy,
        candidates: &'a [Candidate],
        rng: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>> {
        candidates.choose(rng).filter(|candidate| candidate.has_room_for(copy))
    }
}

/// Nodes still read from each other's memory.
pub(super) struct NoForwarding;

impl Policy for NoForwarding {
    fn forward_to<'a>(
        &self,
        _: &LastCopy,
        _: &'a [Candidate],
        _: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>> {
        None
    }
}
