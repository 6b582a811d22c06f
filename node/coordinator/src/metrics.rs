//! A coordinator's metrics. `docs/monitoring.md` lists them.

use atoll_runtime::Metrics;
use prometheus::{IntCounter, IntGauge, Registry};

pub(crate) struct CoordinatorMetrics {
    pub(crate) registry: Registry,
    pub(crate) failovers: IntCounter,
    pub(crate) leader: IntGauge,
    pub(crate) members: IntGauge,
    pub(crate) table_version: IntGauge,
    pub(crate) unowned_buckets: IntGauge,
    pub(crate) buckets: IntGauge,
    pub(crate) no_room: IntGauge,
}

impl Default for CoordinatorMetrics {
    fn default() -> Self {
        let m = Metrics::default();
        Self {
            failovers: m.counter(
                "atoll_failovers_total",
                "Nodes that this coordinator evicted, but for those that left in good order.",
            ),
            leader: m.gauge("atoll_coordinator_leader", "1 if this coordinator leads."),
            members: m.gauge("atoll_members", "Nodes in the ownership table."),
            buckets: m.gauge("atoll_table_buckets", "Buckets in the ownership table."),
            no_room: m.gauge("atoll_no_room", "1 while an overload has nowhere to go."),
            unowned_buckets: m.gauge("atoll_unowned_buckets", "Buckets that no node owns."),
            table_version: m.gauge("atoll_table_version", "The version of the ownership table."),
            registry: m.0,
        }
    }
}
