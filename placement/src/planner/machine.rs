//! A node as the planner sees it: what it has, and how much of that is in use.

use crate::{Load, NodeId};

/// Whether a machine is there for Atoll alone. The preferred kind is first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// It is.
    #[default]
    Restricted,
    /// It may be taken back at short notice.
    General,
}

/// A node, or one that could be made.
#[derive(Clone, Debug, PartialEq)]
pub struct Machine {
    /// Unset: it has not been made.
    pub node: Option<NodeId>,
    /// Whether it is preferred.
    pub access: Access,
    /// Whether it owns buckets. If not, it is an idler.
    pub is_active: bool,
    /// All that it has.
    pub capacity: Load,
    /// It takes on load up to here.
    pub safe: Load,
    /// It sheds load beyond here.
    pub danger: Load,
    /// Its buckets' load, and whatever else it does.
    pub load: Load,
}

impl Machine {
    /// What it can take before it passes its safe level.
    pub fn room(&self) -> Load {
        self.safe - self.load
    }

    /// The resource in which it is past its danger level. Running out of memory is the worse.
    pub(super) fn overload(&self) -> Option<Resource> {
        let is_over = |resource: &Resource| resource.of(self.load) > resource.of(self.danger);
        [Resource::Memory, Resource::Cpu].into_iter().find(is_over)
    }
}

/// MBFS's memory danger level: as high as leaves time to migrate at this rate of growth. It stays a
/// third of the way above the safe level, or a fast-growing node would have nothing to shed.
pub fn memory_danger_bytes(capacity_bytes: f64, safe_bytes: f64, padded_growth_bytes: f64) -> f64 {
    let floor = safe_bytes + (capacity_bytes - safe_bytes) / 3.0;
    (capacity_bytes - padded_growth_bytes.max(0.0)).max(floor)
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Resource {
    Memory,
    Cpu,
}

impl Resource {
    pub(super) fn of(self, load: Load) -> f64 {
        match self {
            Self::Memory => load.memory_bytes,
            Self::Cpu => load.cpu_cores,
        }
    }
}
