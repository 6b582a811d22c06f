//! What the nodes' reports add up to: the load at each address, and who uses it through whom.
//!
//! Load is kept by address and not by node, so it follows a bucket that moves, and outlasts the
//! node that reported it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use atoll_api::internal::UsageResponse;
use atoll_core::is_sampled;
use atoll_placement::{Address, Load, Loads, NodeId, Table, USE_WINDOW, Use};
use tokio::time::Instant;

/// The smallest cache is about this many samples, which measures it to within 3%.
const SAMPLES_PER_CACHE: u64 = 1024;
/// Beyond this many, each sample stands for twice as much.
const MAX_SAMPLES: usize = 1 << 16;

struct Datum {
    address: Address,
    bytes: u64,
    used_at: Instant,
}

struct Request {
    address: Address,
    entry: NodeId,
    /// How many it stands for, and what they cost the owner.
    count: f64,
    cpu_seconds: f64,
}

/// One report from each node.
struct Round {
    at: Instant,
    requests: Vec<Request>,
    /// The CPU time that no move would take off a node.
    other_cpu_seconds: BTreeMap<NodeId, f64>,
    /// The data that came into use, and with a minus what went out of it.
    growth: Vec<(Address, f64)>,
}

#[derive(Default)]
pub(super) struct History {
    data: HashMap<u64, Datum>,
    rounds: VecDeque<Round>,
    /// What a sample stands for.
    pub(super) sample_bytes: u64,
    /// Since when every use has had its chance to be sampled.
    complete_since: Option<Instant>,
    /// Each node's latest word on what it has.
    pub(super) capacities: BTreeMap<NodeId, Load>,
}

impl History {
    pub(super) fn record(
        &mut self,
        table: &Table,
        reports: Vec<(NodeId, UsageResponse)>,
        window: Duration,
        now: Instant,
    ) {
        let mut round = requests(table, &reports, now);
        let has_reported = |owner: NodeId| reports.iter().any(|(node, _)| *node == owner);
        let lacks_report =
            !table.buckets.iter().filter_map(|bucket| bucket.owner).all(has_reported);
        let weight = |bytes: u64| bytes.max(self.sample_bytes) as f64;
        for (node, report) in reports {
            let capacity =
                Load { memory_bytes: report.capacity_bytes as f64, cpu_cores: report.cpu_cores };
            self.capacities.insert(node, capacity);
            for sample in
                report.data.into_iter().filter(|s| is_sampled(s.id, s.bytes, self.sample_bytes))
            {
                let address = Address::from(sample.address.unwrap_or_default());
                let datum = Datum { address: address.clone(), bytes: sample.bytes, used_at: now };
                if self.data.insert(sample.id, datum).is_none() {
                    round.growth.push((address, weight(sample.bytes)));
                }
            }
        }
        let idle = self.data.extract_if(|_, datum| now - datum.used_at > window);
        round.growth.extend(idle.map(|(_, datum)| (datum.address, -weight(datum.bytes))));

        self.capacities.retain(|node, _| table.member(*node).is_some());
        self.rounds.retain(|round| now - round.at < USE_WINDOW);
        self.rounds.push_back(round);
        self.choose_sample_size(now);
        // A failover stalls clients, and loses the samples of the node that failed. A node that is
        // too busy to report in time is not idle either.
        if lacks_report || table.buckets.iter().any(|bucket| !bucket.recover_from.is_empty()) {
            self.complete_since = Some(now);
        }
    }

    fn choose_sample_size(&mut self, now: Instant) {
        let Some(smallest) = self.capacities.values().map(|c| c.memory_bytes as u64).min() else {
            return;
        };
        let finest = (smallest / SAMPLES_PER_CACHE).next_power_of_two();
        let size = match self.data.len() {
            count if count > MAX_SAMPLES => self.sample_bytes * 2,
            count if count < MAX_SAMPLES / 8 => finest.max(self.sample_bytes / 2),
            _ => finest.max(self.sample_bytes),
        };
        if size < self.sample_bytes || self.complete_since.is_none() {
            // The finer sample lacks what was used before it.
            self.complete_since = Some(now);
        }
        self.sample_bytes = size;
        self.data.retain(|id, datum| is_sampled(*id, datum.bytes, size));
    }

    /// Whether a low load is known to be low, and is not just the start of a measurement.
    pub(super) fn covers(&self, window: Duration, now: Instant) -> bool {
        self.complete_since.is_some_and(|since| now - since >= window)
    }

    pub(super) fn loads(&self) -> Loads {
        let memory = |datum: &Datum| {
            let memory_bytes = datum.bytes.max(self.sample_bytes) as f64;
            (datum.address.clone(), Load { memory_bytes, cpu_cores: 0.0 })
        };
        let cpu = |request: &Request| {
            (
                request.address.clone(),
                Load { memory_bytes: 0.0, cpu_cores: per_second(request.cpu_seconds) },
            )
        };
        let requests = self.rounds.iter().flat_map(|round| &round.requests);
        Loads::new(self.data.values().map(memory).chain(requests.map(cpu)).collect())
    }

    pub(super) fn other_cpu_cores(&self, node: NodeId) -> f64 {
        per_second(self.rounds.iter().filter_map(|round| round.other_cpu_seconds.get(&node)).sum())
    }

    /// By how many bytes a second the memory load of each owner grows.
    pub(super) fn growth(&self, table: &Table) -> BTreeMap<Option<NodeId>, f64> {
        let mut growth = BTreeMap::new();
        for (address, bytes) in self.rounds.iter().flat_map(|round| &round.growth) {
            *growth.entry(table.bucket_at(address).owner).or_default() += per_second(*bytes);
        }
        growth
    }

    /// In order of address.
    pub(super) fn uses(&self, now: Instant) -> Vec<Use> {
        let all =
            self.rounds.iter().flat_map(|round| round.requests.iter().map(|r| (now - round.at, r)));
        let mut uses = Vec::from_iter(all.map(|(age, request)| Use {
            address: request.address.clone(),
            entry: request.entry,
            requests: request.count,
            age,
        }));
        uses.sort_by(|a, b| a.address.cmp(&b.address));
        uses
    }
}

fn per_second(amount: f64) -> f64 {
    amount / USE_WINDOW.as_secs_f64()
}

/// Shares each node's CPU time out over the requests that it had a part in. Those for its own keys
/// would go with them.
fn requests(table: &Table, reports: &[(NodeId, UsageResponse)], at: Instant) -> Round {
    let (mut requests, mut parts) = (Vec::new(), BTreeMap::<NodeId, f64>::new());
    let mut cpu_seconds = BTreeMap::new();
    // A node's first report may reach back to its start.
    for (entry, report) in reports.iter().filter(|(_, r)| r.seconds < USE_WINDOW.as_secs_f64()) {
        cpu_seconds.insert(*entry, report.cpu_seconds);
        let count = report.request_count as f64 / report.requests.len() as f64;
        for address in report.requests.iter().cloned().map(Address::from) {
            let owner = table.bucket_at(&address).owner;
            for node in owner.filter(|owner| owner != entry).into_iter().chain([*entry]) {
                *parts.entry(node).or_default() += count;
            }
            requests.push((owner, Request { address, entry: *entry, count, cpu_seconds: 0.0 }));
        }
    }
    let mut other_cpu_seconds = cpu_seconds.clone();
    for (owner, request) in &mut requests {
        if let Some((owner, all)) = owner.and_then(|owner| cpu_seconds.get_key_value(&owner)) {
            request.cpu_seconds = all * request.count / parts[owner].max(1.0);
            other_cpu_seconds.entry(*owner).and_modify(|other| *other -= request.cpu_seconds);
        }
    }
    let requests = requests.into_iter().map(|(_, request)| request).collect();
    Round { at, requests, other_cpu_seconds, growth: Vec::new() }
}
