//! What the benchmarks that compare servers share: cores, clients, and taking turns.

pub(crate) mod clients;
pub(crate) mod cores;
pub(crate) mod quota;
pub(crate) mod rounds;
pub(crate) mod server;

/// The `migration` of a cluster under measurement. A busy node would otherwise shed buckets.
pub(crate) const NO_MIGRATIONS: &str = "{followUse: false, cpuDangerLevel: 100}";
