//! What a replay prints.

use std::fmt;

use atoll_api::Eviction;
use serde::Serialize;

use super::baselines::Baselines;
use super::run::{Outcome, Ratios, Run};

const MEBIBYTE: f64 = (1 << 20) as f64;

#[derive(Serialize)]
pub(super) struct Report {
    policy: Eviction,
    nodes: usize,
    requests: usize,
    keys: usize,
    /// What the nodes can keep together, and what all keys would take.
    room_bytes: usize,
    data_bytes: usize,
    /// Whether a miss may bring other keys with it, which it never does in the baselines.
    keys_share_pages: bool,
    /// Those of real nodes, if there were any.
    #[serde(flatten)]
    ratios: Ratios,
    /// Those of the replay, if the others are not.
    #[serde(skip_serializing_if = "Option::is_none")]
    replay: Option<Ratios>,
    messages_per_request: f64,
    renewals_per_request: f64,
    forwards_per_request: f64,
    /// The most that one node's directory took.
    directory_bytes: usize,
    #[serde(flatten)]
    baselines: Baselines,
}

impl Report {
    pub(super) fn new(run: &Run, outcome: &Outcome, live: Option<Ratios>) -> Self {
        Self {
            policy: run.settings.eviction,
            nodes: run.nodes(),
            requests: run.trace.requests.len(),
            keys: run.objects.len(),
            room_bytes: run.room_bytes(),
            data_bytes: run.objects.iter().map(|object| object.cost_bytes()).sum(),
            keys_share_pages: run.objects.iter().any(|object| !object.address.is_flat()),
            ratios: live.unwrap_or_else(|| outcome.ratios()),
            replay: live.map(|_| outcome.ratios()),
            messages_per_request: outcome.per_request(outcome.traffic.messages),
            renewals_per_request: outcome.per_request(outcome.traffic.renewals),
            forwards_per_request: outcome.per_request(outcome.forwards),
            directory_bytes: outcome.peak_directory_bytes,
            baselines: run.baselines(),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { policy, nodes, requests, keys, baselines, .. } = self;
        let [data, room] = [self.data_bytes, self.room_bytes].map(|bytes| bytes as f64 / MEBIBYTE);
        let nodes = if *nodes == 1 { "1 node keeps".into() } else { format!("{nodes} nodes keep") };
        writeln!(
            f,
            "{requests} requests for {keys} keys that take {data:.1} MiB; {nodes} {room:.1} MiB"
        )?;
        writeln!(f, "\n{:24}{:>7}{:>8}{:>8}", "", "miss", "local", "peer")?;
        let pools = match self.replay {
            Some(replay) => vec![(", live", self.ratios), (", replayed", replay)],
            None => vec![("", self.ratios)],
        };
        for (how, Ratios { miss_ratio, local_ratio, peer_ratio }) in pools {
            let [miss, local, peer] =
                [miss_ratio, local_ratio, peer_ratio].map(|ratio| ratio * 100.0);
            writeln!(f, "{:24}{miss:6.1}%{local:7.1}%{peer:7.1}%", format!("{policy}{how}"))?;
        }
        for (name, ratio) in [
            ("One pooled LRU", baselines.pooled_lru_miss_ratio),
            ("One pooled SIEVE", baselines.pooled_sieve_miss_ratio),
            ("One pooled S3-FIFO", baselines.pooled_s3_fifo_miss_ratio),
            ("Belady's optimum", baselines.belady_miss_ratio),
            ("First reads alone", *keys as f64 / *requests as f64),
        ] {
            writeln!(f, "{name:24}{:6.1}%", ratio * 100.0)?;
        }
        writeln!(
            f,
            "\nPer request: {:.2} messages, {:.3} forwarded pages, {:.3} lease renewals",
            self.messages_per_request, self.forwards_per_request, self.renewals_per_request
        )?;
        write!(
            f,
            "The largest directory of pages took {} KiB",
            self.directory_bytes.div_ceil(1 << 10)
        )?;
        if self.keys_share_pages {
            write!(
                f,
                "\n\nKeys of one directory share pages here, and not in the single caches. If those\n\
                 directories have keys that the trace lacks, a cluster will miss more than this."
            )?;
        }
        Ok(())
    }
}
