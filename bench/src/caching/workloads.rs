//! The workloads of the NASD and Dynamo papers. The papers give no sizes, so these are ours.

use std::io::{self, BufWriter, Write};
use std::ops::Range;

use clap::{Args, ValueEnum, value_parser};
use rand::distr::weighted::WeightedIndex;
use rand::prelude::*;

use crate::replay::Trace;

/// The exponent of Zipf's law, which is what web caches see.
const SKEW: f64 = 0.8;
/// The share of a node's searches that are for its own topic.
const OWN_TOPIC: f64 = 0.8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Workload {
    /// Each node reads keys of its own, with skew. Some nodes have more than others
    Local,
    /// All nodes read the same keys, with skew
    Global,
    /// All nodes read all keys alike
    Random,
    /// A third of the nodes each do local, global and random reads
    Mixed,
    /// Each node reads its own keys in order, again and again
    Scans,
    /// Each node has a topic, with skew. One read in five is from any topic
    Search,
}

#[derive(Args, Clone, Copy, Debug)]
pub(crate) struct Shape {
    /// What the nodes read
    pub(crate) workload: Workload,
    /// How many nodes read, in turn
    #[arg(long, value_name = "N", default_value_t = 6, value_parser = value_parser!(u32).range(1..=1000))]
    pub(crate) nodes: u32,
    /// How many keys there are for each node
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(2..=100_000))]
    pub(crate) keys_per_node: u32,
    /// How many requests there are for each key
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    pub(crate) requests_per_key: u32,
}

impl Shape {
    pub(crate) fn keys(self) -> u32 {
        self.nodes * self.keys_per_node
    }

    pub(crate) fn trace(self) -> anyhow::Result<Trace> {
        let mut trace = Trace::default();
        for (node, key) in self.requests() {
            trace.push(key.to_string().as_bytes(), Some(node))?;
        }
        Ok(trace)
    }

    /// Prints it as a trace. It stops when nobody reads on.
    pub(crate) fn print(self) -> io::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        let printed =
            self.requests().try_for_each(|(node, key)| writeln!(out, "{key} node-{node}"));
        match printed.and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other,
        }
    }

    /// The node and the key of each.
    fn requests(self) -> impl Iterator<Item = (u32, u32)> {
        let mut rng = StdRng::seed_from_u64(1);
        let all = Skewed::over(0..self.keys());
        let own = Vec::from_iter((0..self.nodes).map(|node| Skewed::over(self.share_of(node))));
        (0..u64::from(self.keys()) * u64::from(self.requests_per_key)).map(move |time| {
            let (turn, node) =
                (time / u64::from(self.nodes), (time % u64::from(self.nodes)) as u32);
            let mine = &own[node as usize];
            let key = match (self.workload, node % 3) {
                (Workload::Local, _) | (Workload::Mixed, 0) => mine.draw(&mut rng),
                (Workload::Global, _) | (Workload::Mixed, 1) => all.draw(&mut rng),
                (Workload::Random | Workload::Mixed, _) => rng.random_range(0..self.keys()),
                (Workload::Scans, _) => mine.keys.start + (turn % mine.keys.len() as u64) as u32,
                (Workload::Search, _) if rng.random_bool(OWN_TOPIC) => mine.draw(&mut rng),
                (Workload::Search, _) => own[rng.random_range(0..own.len())].draw(&mut rng),
            };
            (node, key)
        })
    }

    /// A node's own keys. Of two nodes, one has three times as many as the other.
    fn share_of(self, node: u32) -> Range<u32> {
        let start = |node: u32| node * self.keys_per_node + node % 2 * (self.keys_per_node / 2);
        start(node)..start(node + 1).min(self.keys())
    }
}

struct Skewed {
    keys: Range<u32>,
    ranks: WeightedIndex<f64>,
}

impl Skewed {
    fn over(keys: Range<u32>) -> Self {
        let weights = (1..=keys.len()).map(|rank| (rank as f64).powf(-SKEW));
        Self { ranks: WeightedIndex::new(weights).expect("every node has a key"), keys }
    }

    fn draw(&self, rng: &mut impl Rng) -> u32 {
        self.keys.start + self.ranks.sample(rng) as u32
    }
}
