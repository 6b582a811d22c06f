//! How much a copy of a page is worth keeping.

use std::time::Duration;

/// The queue that a copy waits in. A page has one *primary* copy, which is on trial or proven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tier {
    /// The page has come from the volume, and has yet to show that it is read again.
    #[default]
    Trial,
    /// The page has been read again since it came.
    Proven,
    /// Another node had the primary when it was granted.
    Duplicate,
}

impl Tier {
    /// Every tier, in the order of their numbers.
    pub const ALL: [Self; 3] = [Self::Trial, Self::Proven, Self::Duplicate];
}

/// How much a copy is worth keeping. It goes with the page from node to node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// The queue that it waits in.
    pub tier: Tier,
    /// The time since its last use.
    pub idle: Duration,
    /// How often it was forwarded since its last use.
    pub hops: u8,
}

impl From<Tier> for Standing {
    /// The standing of a page that is being read right now.
    fn from(tier: Tier) -> Self {
        Self { tier, ..Self::default() }
    }
}
