//! The migration settings, as the operator gives them to the leading coordinator.

use std::time::Duration;

use atoll_placement::{Load, Tuning};

use crate::internal::Policy;
use crate::v1;

impl Policy {
    /// The defaults of the `Coordinator` resource, with no group that may grow.
    pub fn standard() -> Self {
        Self {
            active_window_seconds: 60.0,
            safe_share: 0.7,
            cpu_danger_share: 0.9,
            seconds_to_migrate: 10.0,
            padding: 1.5,
            idlers_per_step: 1,
            tolerance: 0.1,
            split_into: 4,
            follow_use: true,
            groups: Vec::new(),
        }
    }

    /// For how long data that was used counts as load.
    pub fn active_window(&self) -> Duration {
        Duration::try_from_secs_f64(self.active_window_seconds).unwrap_or_default()
    }

    /// The planner's part of it.
    pub fn tuning(&self) -> Tuning {
        Tuning {
            idlers_per_step: self.idlers_per_step as usize,
            tolerance: self.tolerance,
            split_into: self.split_into as usize,
        }
    }
}

impl From<Load> for v1::Load {
    fn from(load: Load) -> Self {
        Self { memory_bytes: load.memory_bytes as u64, cpu_cores: load.cpu_cores.max(0.0) }
    }
}
