//! The questions that the papers ask of a cooperative cache, each as a few replays.

use atoll_api::Eviction;

use super::workloads::{Shape, Workload};
use crate::replay::{OBJECT_BYTES, Outcome, Ratios, Room, Run, Trace};

/// As in the NASD paper.
pub(super) const NODES: u32 = 6;
/// The pool has room for this share of the keys, unless an experiment says otherwise.
pub(super) const ROOM: f64 = 0.4;

/// How large the experiments are.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    pub(super) keys_per_node: u32,
    pub(super) requests_per_key: u32,
}

/// What a pool of some size costs.
pub(super) struct Upkeep {
    pub(super) messages_per_request: f64,
    pub(super) renewals_per_request: f64,
    /// Calls for each read that is no local hit. One in as many as there are nodes is to the caller
    /// itself and needs no message, but counts here.
    pub(super) calls_per_remote_read: f64,
    /// The largest directory, for each page that a node has room for.
    pub(super) directory_bytes_per_page: f64,
}

pub(super) fn run(
    trace: &Trace,
    nodes: u32,
    objects: f64,
    eviction: Eviction,
) -> anyhow::Result<Run<'_>> {
    Run::new(trace, nodes as usize, Room::Objects(objects as usize), eviction, OBJECT_BYTES)
}

impl Scale {
    pub(super) fn shape(self, workload: Workload, nodes: u32) -> Shape {
        let Self { keys_per_node, requests_per_key } = self;
        Shape { workload, nodes, keys_per_node, requests_per_key }
    }

    pub(super) fn compare<const N: usize>(
        self,
        workload: Workload,
        policies: [Eviction; N],
    ) -> anyhow::Result<Vec<Ratios>> {
        let trace = self.shape(workload, NODES).trace()?;
        let replay = |policy| Ok(run(&trace, NODES, self.room(NODES), policy)?.replay()?.ratios());
        policies.into_iter().map(replay).collect()
    }

    /// The default's ratios without intention sets, and with them.
    pub(super) fn intention_sets(self, workload: Workload) -> anyhow::Result<[Ratios; 2]> {
        let trace = self.shape(workload, NODES).trace()?;
        let mut run = run(&trace, NODES, self.room(NODES), Eviction::Lottery)?;
        let with = run.replay()?.ratios();
        run.settings.tuning.tracks_intentions = false;
        Ok([run.replay()?.ratios(), with])
    }

    /// Half of the nodes read data of their own that takes nine tenths of the pool, and the others
    /// read nothing. All keys are read alike, so that the order within a node makes no difference.
    pub(super) fn half_full(self, eviction: Eviction) -> anyhow::Result<Ratios> {
        let (shape, mut trace) = (self.shape(Workload::Random, NODES / 2), Trace::default());
        for request in shape.trace()?.requests {
            trace.push(request.key.to_string().as_bytes(), Some(request.key % shape.nodes))?;
        }
        Ok(run(&trace, NODES, f64::from(shape.keys()) / 0.9, eviction)?.replay()?.ratios())
    }

    /// Each node brings as many keys, requests and pages as in any other pool.
    pub(super) fn upkeep(self, workload: Workload, nodes: u32) -> anyhow::Result<Upkeep> {
        let trace = self.shape(workload, nodes).trace()?;
        let outcome = run(&trace, nodes, self.room(nodes), Eviction::Lottery)?.replay()?;
        let messages_per_request = outcome.per_request(outcome.traffic.messages);
        let remote = (1.0 - outcome.ratios().local_ratio) * (1.0 - 1.0 / f64::from(nodes));
        Ok(Upkeep {
            messages_per_request,
            calls_per_remote_read: messages_per_request / remote,
            renewals_per_request: outcome.per_request(outcome.traffic.renewals),
            directory_bytes_per_page: outcome.peak_directory_bytes as f64 / self.room(1),
        })
    }

    /// The hit ratios of a hot set of half the pool, without and with a concurrent scan of ten
    /// times the pool. The scan reads ten keys for each hot read, through `scanners` nodes.
    pub(super) fn scan(self, eviction: Eviction, scanners: u32) -> anyhow::Result<[f64; 2]> {
        const SCANNED_PER_READ: u32 = 10;
        let pool = self.room(NODES) as u32;
        let hot = Shape { keys_per_node: pool / NODES / 2, ..self.shape(Workload::Random, NODES) };
        let hot = hot.trace()?;
        let warm_up = hot.requests.len() - pool as usize;
        let hit_ratio = |scanned_per_read| {
            let (mut trace, mut counted, mut scanned) = (Trace::default(), Vec::new(), 0..);
            for (time, request) in hot.requests.iter().enumerate() {
                if time >= warm_up {
                    for key in scanned.by_ref().take(scanned_per_read as usize) {
                        trace.push(format!("scan-{key}").as_bytes(), Some(key % scanners))?;
                    }
                    counted.push(trace.requests.len());
                }
                trace.push(request.key.to_string().as_bytes(), request.node)?;
            }
            let Outcome { sources, .. } = run(&trace, NODES, pool.into(), eviction)?.replay()?;
            anyhow::Ok(1.0 - Ratios::of(counted.iter().map(|at| sources[*at])).miss_ratio)
        };
        Ok([hit_ratio(0)?, hit_ratio(SCANNED_PER_READ)?])
    }

    fn room(self, nodes: u32) -> f64 {
        f64::from(self.keys_per_node * nodes) * ROOM
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: Scale = Scale { keys_per_node: 200, requests_per_key: 12 };

    #[test]
    fn the_default_misses_no_more_than_one_pooled_lru_and_the_same_every_time() {
        for workload in [Workload::Global, Workload::Mixed, Workload::Search] {
            let trace = SMALL.shape(workload, NODES).trace().unwrap();
            let run = run(&trace, NODES, 240.0, Eviction::Lottery).unwrap();
            let (outcome, bars) = (run.replay().unwrap(), run.baselines());
            let misses = outcome.ratios().miss_ratio;
            assert!(misses <= bars.pooled_lru_miss_ratio, "{workload:?}: {misses} {bars:?}");
            assert!(misses >= bars.belady_miss_ratio);
            assert!(
                workload != Workload::Search || run.replay().unwrap().sources == outcome.sources
            );
        }
    }

    #[test]
    fn intention_sets_raise_local_hits_only_where_nodes_have_interests() {
        let gain = |workload| {
            let [without, with] = SMALL.intention_sets(workload).unwrap();
            with.local_ratio - without.local_ratio
        };
        let (search, random) = (gain(Workload::Search), gain(Workload::Random));
        assert!(search > 0.02 && random.abs() < 0.01, "{search} {random}");
    }

    #[test]
    fn every_policy_that_forwards_uses_idle_nodes_and_the_lottery_beats_random() {
        let [lottery, others @ .., random, none] =
            Eviction::ALL.map(|policy| SMALL.half_full(policy).unwrap().miss_ratio);
        assert!(lottery < random && random < none, "{lottery} {random} {none}");
        assert!(others.iter().all(|misses| *misses < none), "{others:?} {none}");
    }

    #[test]
    #[ignore = "long"]
    fn messages_and_directories_do_not_grow_with_the_pool() {
        let scale = Scale { keys_per_node: 250, requests_per_key: 6 };
        let [few, many] = [5, 100].map(|nodes| scale.upkeep(Workload::Search, nodes).unwrap());
        let calls = [few.calls_per_remote_read, many.calls_per_remote_read];
        assert!(calls[1] <= calls[0] * 1.1 && many.messages_per_request < 3.0, "{calls:?}");
        let bytes = [few, many].map(|upkeep| upkeep.directory_bytes_per_page);
        assert!(bytes.iter().all(|bytes| (300.0..1000.0).contains(bytes)), "{bytes:?}");
    }

    #[test]
    fn a_scan_of_ten_pools_leaves_a_hot_set_in_memory() {
        for scanners in [1, NODES] {
            let [alone, beside] = SMALL.scan(Eviction::Lottery, scanners).unwrap();
            assert!(alone > 0.95 && alone - beside <= 0.05, "{scanners}: {alone} {beside}");
        }
        let [alone, beside] = SMALL.scan(Eviction::NChance, NODES).unwrap();
        assert!(alone - beside > 0.25, "the scan is too mild to show anything: {alone} {beside}");
    }
}
