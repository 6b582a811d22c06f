//! A node's metrics. `docs/monitoring.md` lists them.

use atoll_api::Eviction;
use atoll_api::v1::Load;
use atoll_cache::Source;
use atoll_placement::MoveReason;
use atoll_runtime::budget::Budget;
use atoll_runtime::{Error, Metrics};
use atoll_store::log::LogMetrics;
use prometheus::{
    Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntGauge, IntGaugeVec, Opts,
    Registry,
};

/// From a hit in memory to a wait through a failover.
const SECONDS: [f64; 12] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10.0];

const LEVELS: [(&str, &str); 3] = [
    ("load", "What this node's buckets take."),
    ("safe", "The load up to which this node takes more."),
    ("danger", "The load beyond which this node sheds some."),
];

pub(crate) struct NodeMetrics {
    pub(crate) registry: Registry,
    reads: [IntCounter; 4],
    gathered: [IntCounter; 3],
    pub(crate) query_rows: IntCounter,
    pub(crate) search_bytes: IntGauge,
    search_keys: IntGaugeVec,
    pub(crate) renames: IntGauge,
    pub(crate) keepers: IntGauge,
    pub(crate) losses: IntGauge,
    pub(crate) certificate_expiry: IntGauge,
    pub(crate) owner_steps: IntCounter,
    /// The transactions that committed, and those that met a conflict.
    transactions: [IntCounter; 2],
    pub(crate) ballots_committed: IntCounter,
    pub(crate) ballots_repeated: IntCounter,
    pub(crate) ballots_declined: IntCounter,
    pub(crate) request_seconds: HistogramVec,
    pub(crate) request_failures: IntCounter,
    pub(crate) overload_refusals: IntCounter,
    pub(crate) cache_capacity_bytes: IntGauge,
    pub(crate) cache_used_bytes: IntGauge,
    pub(crate) cache_directory_bytes: IntGauge,
    pub(crate) cache_duplicate_bytes: IntGauge,
    cache_policy: IntGaugeVec,
    pub(crate) cache_evictions: IntCounter,
    pub(crate) cache_forwards: IntCounter,
    pub(crate) cache_forwards_skipped: IntCounter,
    pub(crate) memory_limit_bytes: IntGauge,
    pub(crate) buffer_used_bytes: IntGauge,
    pub(crate) log: LogMetrics,
    pub(crate) buckets: IntGauge,
    /// The load, the safe level and the danger level.
    memory_levels: [IntGauge; 3],
    cpu_levels: [Gauge; 3],
    pub(crate) lease_valid: IntGauge,
    pub(crate) volume_full: IntGauge,
    migrations: [IntCounter; MoveReason::ALL.len()],
}

impl Default for NodeMetrics {
    fn default() -> Self {
        let m = Metrics::default();
        let seconds =
            |name: &str, help: &str| HistogramOpts::new(name, help).buckets(SECONDS.into());
        let [ballots_committed, ballots_repeated, ballots_declined] = m.counters(
            "atoll_ballots_total",
            "Tries at Redis batches with several owners that this node has driven, by how they ended.",
            "result",
            ["committed", "repeated", "declined"],
        );
        Self {
            ballots_committed,
            ballots_repeated,
            ballots_declined,
            reads: m.counters(
                "atoll_reads_total",
                "Reads that clients asked of this node, by where the answer came from.",
                "source",
                ["local", "peer", "volume", "home"],
            ),
            gathered: m.counters(
                "atoll_gathered_total",
                "Objects of the queries and batches that ran at this node, by where they came from.",
                "source",
                ["local", "peer", "volume"],
            ),
            query_rows: m
                .counter("atoll_query_rows_total", "Rows of its columns that queries looked at."),
            search_bytes: m.gauge("atoll_search_bytes", "Memory in the columns of search keys."),
            search_keys: m.add(IntGaugeVec::new(
                Opts::new("atoll_search_keys", "Search keys, by how this node's columns stand."),
                &["state"],
            )),
            owner_steps: m.counter(
                "atoll_owner_steps_total",
                "Times that a request needed this node as the owner of a bucket.",
            ),
            renames: m.gauge("atoll_renames", "Renames whose objects have not all moved."),
            keepers: m.gauge("atoll_keepers", "Nodes whose memory lets it acknowledge writes."),
            losses: m.gauge("atoll_losses", "Possible losses of writes that nobody has dismissed."),
            certificate_expiry: m.gauge(
                "atoll_certificate_expiry_timestamp_seconds",
                "When its certificate expires, or 0 without TLS.",
            ),
            transactions: m.counters(
                "atoll_transactions_total",
                "Transactions that clients asked this node to commit, by how they ended.",
                "result",
                ["committed", "conflict"],
            ),
            request_seconds: m.add(HistogramVec::new(
                seconds(
                    "atoll_request_duration_seconds",
                    "Time until a client's call is answered.",
                ),
                &["method"],
            )),
            request_failures: m
                .counter("atoll_request_failures_total", "Calls that met an outage or damage."),
            overload_refusals: m.counter("atoll_overload_refusals_total", "Calls refused since too many waited."),
            cache_capacity_bytes: m.gauge("atoll_cache_capacity_bytes", "The size of the cache."),
            cache_used_bytes: m
                .gauge("atoll_cache_used_bytes", "Memory in pages and their directory."),
            cache_directory_bytes: m
                .gauge("atoll_cache_directory_bytes", "Memory in the directory of pages."),
            cache_duplicate_bytes: m
                .gauge("atoll_cache_duplicate_bytes", "Memory in pages that other nodes have too."),
            cache_policy: m.add(IntGaugeVec::new(
                Opts::new("atoll_cache_eviction_policy", "1 for the policy that is in force."),
                &["policy"],
            )),
            cache_evictions: m
                .counter("atoll_cache_evictions_total", "Pages dropped to make room."),
            cache_forwards: m
                .counter("atoll_cache_forwards_total", "Last copies that this manager forwarded."),
            cache_forwards_skipped: m.counter(
                "atoll_cache_forwards_skipped_total",
                "Last copies that it let go for want of bandwidth or memory to forward them.",
            ),
            memory_limit_bytes: m
                .gauge("atoll_memory_limit_bytes", "The memory that the node is to stay within."),
            buffer_used_bytes: m
                .gauge("atoll_buffer_used_bytes", "Memory in writes that are not flushed."),
            log: LogMetrics { append_seconds: m.add(Histogram::with_opts(seconds(
                "atoll_log_append_duration_seconds",
                "Time until an entry of the log is durable.",
            ))),
            backlog_entries: m
                .gauge("atoll_log_backlog_entries", "Entries that a successor would replay.") },
            buckets: m.gauge("atoll_buckets", "Buckets that this node serves."),
            memory_levels: LEVELS
                .map(|(level, help)| m.gauge(&format!("atoll_memory_{level}_bytes"), help)),
            cpu_levels: LEVELS
                .map(|(level, help)| m.add(Gauge::new(format!("atoll_cpu_{level}_cores"), help))),
            lease_valid: m.gauge(
                "atoll_lease_valid",
                "1 while this node's log, or its link to home, gives it a lease.",
            ),
            volume_full: m
                .gauge("atoll_volume_full", "1 while this node refuses new data for lack of room."),
            migrations: m.counters(
                "atoll_migrations_total",
                "Buckets that were handed to this node.",
                "reason",
                MoveReason::ALL.map(MoveReason::label),
            ),
            registry: m.0,
        }
    }
}

impl NodeMetrics {
    pub(crate) fn new(budget: &Budget) -> Self {
        let metrics = Self::default();
        metrics.cache_capacity_bytes.set(budget.cache_bytes as i64);
        metrics.memory_limit_bytes.set(budget.memory_bytes as i64);
        metrics
    }

    /// Takes the load, the safe level and the danger level.
    pub(crate) fn set_levels(&self, levels: [Load; 3]) {
        for ((memory, cpu), level) in self.memory_levels.iter().zip(&self.cpu_levels).zip(levels) {
            memory.set(level.memory_bytes as i64);
            cpu.set(level.cpu_cores);
        }
    }

    pub(crate) fn set_eviction(&self, eviction: Eviction) {
        for policy in Eviction::ALL {
            let gauge = self.cache_policy.with_label_values(&[policy.to_string()]);
            gauge.set((policy == eviction).into());
        }
    }

    /// Takes how many are ready, are being built, and do not fit.
    pub(crate) fn set_search_keys(&self, counts: [usize; 3]) {
        for (state, count) in ["ready", "building", "too_large"].into_iter().zip(counts) {
            self.search_keys.with_label_values(&[state]).set(count as i64);
        }
    }

    pub(crate) fn count_gathered(&self, source: Source) {
        self.gathered[source.min(Source::Volume) as usize].inc();
    }

    pub(crate) fn count_migration(&self, reason: MoveReason) {
        self.migrations[reason as usize].inc();
    }

    pub(crate) fn count_transaction(&self, has_committed: bool) {
        self.transactions[usize::from(!has_committed)].inc();
    }

    pub(crate) fn count_read(&self, source: Source) {
        self.count_reads(source, 1);
    }

    pub(crate) fn count_reads(&self, source: Source, reads: u64) {
        self.reads[source as usize].inc_by(reads);
    }

    /// Counts a failed Redis command, if it met an outage or damage.
    pub(crate) fn count_failure(&self, error: &Error) {
        self.request_failures
            .inc_by(matches!(error, Error::Unavailable(_) | Error::Damaged(_)).into());
    }
}
