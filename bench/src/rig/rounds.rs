//! Measuring a load, and taking turns with another.

use std::fmt;

use atoll_e2e::Reads;

use super::clients::Speed;
use super::server::Server;
use crate::figure::Figure;

/// What the clients saw, and what it cost the server.
#[derive(Clone, Copy)]
pub(crate) struct Round {
    pub(crate) speed: Speed,
    pub(crate) per_cpu_second: f64,
    /// Where a node found the objects, if it counted any.
    reads: Option<Reads>,
}

impl Round {
    /// The CPU time includes the work that `load` leaves behind.
    pub(crate) async fn measure(
        server: &Server,
        load: impl Future<Output = anyhow::Result<Speed>>,
    ) -> anyhow::Result<Self> {
        let (reads_before, cpu_before) = (server.reads().await?, server.cpu_time()?);
        let speed = load.await?;
        server.until_idle().await?;
        let per_cpu_second = speed.requests / (server.cpu_time()? - cpu_before).as_secs_f64();
        let reads = server.reads().await?.zip(reads_before).map(|(now, before)| now.since(before));
        Ok(Self { speed, per_cpu_second, reads: reads.filter(|reads| reads.total() > 0.0) })
    }

    /// The median of each rate and percentile, and the sum of each count.
    fn summary(rounds: &[Self]) -> Self {
        let median = |of: fn(&Self) -> f64| {
            let mut values = Vec::from_iter(rounds.iter().map(of));
            values.sort_by(f64::total_cmp);
            values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
        };
        let add = |a: Reads, b: Reads| Reads {
            local: a.local + b.local,
            peer: a.peer + b.peer,
            volume: a.volume + b.volume,
        };
        Self {
            speed: Speed {
                requests: rounds.iter().map(|round| round.speed.requests).sum(),
                per_second: median(|round| round.speed.per_second),
                median_ms: median(|round| round.speed.median_ms),
                p99_ms: median(|round| round.speed.p99_ms),
                slowest_ms: rounds.iter().map(|round| round.speed.slowest_ms).fold(0.0, f64::max),
            },
            per_cpu_second: median(|round| round.per_cpu_second),
            reads: rounds.iter().filter_map(|round| round.reads).reduce(add),
        }
    }
}

/// Gives servers turns, with another going first in each round, and sums up each one's rounds.
/// `load` gets the server's index.
pub(crate) async fn alternate<const N: usize>(
    servers: [&Server; N],
    rounds: u8,
    load: impl AsyncFn(usize) -> anyhow::Result<Speed>,
) -> anyhow::Result<[Round; N]> {
    let mut results = servers.map(|_| Vec::new());
    for round in 0..usize::from(rounds) {
        for index in (round..round + N).map(|turn| turn % N) {
            results[index].push(Round::measure(servers[index], load(index)).await?);
        }
    }
    Ok(results.map(|rounds| Round::summary(&rounds)))
}

/// Makes a figure a miss, unless the node counted next to all of `round` as reads from its memory.
pub(crate) fn if_from_memory(figure: Figure, round: Round) -> Figure {
    let share =
        round.reads.map_or(0.0, |reads| reads.local / reads.total().max(round.speed.requests));
    if share >= 0.999 {
        return figure;
    }
    let measured =
        format!("{}, but only {:.1}% of reads were from memory", figure.measured, 100.0 * share);
    Figure { measured, is_met: false, ..figure }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            speed: Speed { requests, per_second, p99_ms, slowest_ms, .. },
            per_cpu_second,
            reads,
        } = self;
        write!(f, "{per_second:.0} a second, p99 {p99_ms:.2} ms, slowest {slowest_ms:.0} ms, ")?;
        write!(f, "{per_cpu_second:.0} a second of server CPU")?;
        let Some(reads) = reads else { return Ok(()) };
        let [local, peer, volume] =
            [reads.local, reads.peer, reads.volume].map(|count| 100.0 * count / requests);
        write!(f, "; {local:.1}% local, {peer:.1}% from a peer, {volume:.1}% from the volume")
    }
}
