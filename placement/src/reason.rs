//! Why a bucket moves while its owner is well.

/// The cause of a planned hand-over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveReason {
    /// The shares were uneven.
    Rebalance,
    /// A user asked for its owner to be drained.
    Drain,
    /// Its owner's group is shrinking.
    ScaleIn,
    /// Its owner is being replaced by one with a new spec.
    Roll,
    /// Its owner was told to stop.
    Stop,
}

impl MoveReason {
    /// In the order of their discriminants.
    pub const ALL: [Self; 5] =
        [Self::Rebalance, Self::Drain, Self::ScaleIn, Self::Roll, Self::Stop];

    /// Its name in metrics and logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::Rebalance => "rebalance",
            Self::Drain => "drain",
            Self::ScaleIn => "scale_in",
            Self::Roll => "roll",
            Self::Stop => "stop",
        }
    }
}
