//! Why a bucket moves while its owner is well.

/// The cause of a planned hand-over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MoveReason {
    /// A newcomer takes its first share, or a general-access node is not needed any more.
    Rebalance,
    /// A user asked for its owner to be drained.
    Drain,
    /// Its owner's group is shrinking.
    ScaleIn,
    /// Its owner is being replaced by one with a new spec.
    Roll,
    /// Its owner was told to stop.
    Stop,
    /// Its owner's memory load passed the danger level.
    Memory,
    /// Its owner's CPU load did.
    Cpu,
    /// It is used through another node.
    Use,
}

impl MoveReason {
    /// In the order of their discriminants.
    pub const ALL: [Self; 8] = [
        Self::Rebalance,
        Self::Drain,
        Self::ScaleIn,
        Self::Roll,
        Self::Stop,
        Self::Memory,
        Self::Cpu,
        Self::Use,
    ];

    /// Its name in metrics and logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::Rebalance => "rebalance",
            Self::Drain => "drain",
            Self::ScaleIn => "scale_in",
            Self::Roll => "roll",
            Self::Stop => "stop",
            Self::Memory => "memory",
            Self::Cpu => "cpu",
            Self::Use => "use",
        }
    }
}
