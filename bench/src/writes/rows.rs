//! What `atoll-bench writes` measures, and the targets.

use clap::ValueEnum;

use super::keys::Keys;
use super::load::{CLIENTS, Load};
use crate::figure::Figure;
use crate::rig::rounds::Round;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(super) enum Case {
    /// One node: SET in pipelines of 16
    Pipelined,
    /// One node: SET with no pipeline
    Single,
    /// One node: SET from one client
    OneClient,
    /// One node: gRPC Put
    Put,
    /// Three nodes: SET in pipelines of 16
    ThreePipelined,
    /// Three nodes: SET with no pipeline
    ThreeSingle,
    /// Three nodes: MSET of ten keys
    ThreeMset,
    /// Three nodes: transactions that share a counter
    ThreeCounters,
    /// One node: keys with a {tag}, beside flat keys
    Tagged,
    /// One node: keys in existing directories, beside flat keys
    Directories,
    /// One node: keys in new directories four deep, beside flat keys
    NewDirectories,
    /// One node: keys below four new directories each, beside flat keys
    NewTrees,
    /// One node: the slowest request and the peak memory while it is filled
    Fill,
    /// Four nodes beside one, each with a fifth of a core. Needs root
    Scaling,
    /// Three nodes: SET while a pipeline with the same keys waits for a node that hangs
    HungOwner,
}

/// The least share of another rate, in words and as a number.
type Target = (&'static str, f64);

pub(super) struct AgainstRedis {
    pub(super) case: Case,
    name: &'static str,
    pub(super) nodes: usize,
    pub(super) load: Load,
    target: Target,
}

pub(super) const AGAINST_REDIS: [AgainstRedis; 8] = {
    use Case::*;
    const fn row(
        (case, name): (Case, &'static str),
        nodes: usize,
        load: Load,
        target: Target,
    ) -> AgainstRedis {
        AgainstRedis { case, name, nodes, load, target }
    }
    let (pipelined, single) = (Load::pipelined(Keys::Flat), Load::one_at_a_time(CLIENTS));
    let (all, half, third) = (("at least 1.0", 1.0), ("at least 0.5", 0.5), ("at least 0.3", 0.3));
    [
        row((Pipelined, "One node, SET, pipeline 16"), 1, pipelined, all),
        row((Single, "One node, SET, no pipeline"), 1, single, all),
        row((OneClient, "One node, SET, one client"), 1, Load::one_at_a_time(1), MOST),
        row((Put, "One node, gRPC Put"), 1, single, half),
        row((ThreePipelined, "Three nodes, SET, pipeline 16"), 3, pipelined, half),
        row((ThreeSingle, "Three nodes, SET, no pipeline"), 3, single, half),
        row(
            (ThreeMset, "Three nodes, MSET of ten keys"),
            3,
            Load::Mset { clients: CLIENTS, keys: 10 },
            third,
        ),
        row((ThreeCounters, "Three nodes, a shared counter in MULTI"), 3, Load::Counters, third),
    ]
};

const MOST: Target = ("at least 0.8", 0.8);
const QUARTER: Target = ("at least 0.25", 0.25);

impl AgainstRedis {
    pub(super) fn figures(&self, [atoll, redis, kvrocks]: [Round; 3]) -> Vec<Figure> {
        let mut figure = share(self.name, [atoll, redis], "Redis's", self.target);
        let of_kvrocks = atoll.speed.per_second / kvrocks.speed.per_second;
        figure.measured += &format!(", and {of_kvrocks:.2} of Kvrocks's");
        let mut figures = vec![figure];
        if self.case == Case::ThreePipelined {
            let name = "The same, against Kvrocks";
            figures.push(share(name, [atoll, kvrocks], "its", ("at least 1.0", 1.0)));
        }
        figures
    }
}

pub(super) struct AgainstFlatKeys {
    pub(super) case: Case,
    name: &'static str,
    pub(super) keys: Keys,
    target: Target,
}

pub(super) const AGAINST_FLAT_KEYS: [AgainstFlatKeys; 4] = {
    const fn row(case: Case, name: &'static str, keys: Keys, target: Target) -> AgainstFlatKeys {
        AgainstFlatKeys { case, name, keys, target }
    }
    [
        row(Case::Tagged, "SET of keys with a tag", Keys::Tagged, MOST),
        row(Case::Directories, "SET in existing directories", Keys::InDirectories, MOST),
        row(Case::NewDirectories, "SET in new directories", Keys::InNewDirectories, QUARTER),
        row(Case::NewTrees, "SET below four new directories", Keys::InNewTrees, QUARTER),
    ]
};

impl AgainstFlatKeys {
    pub(super) fn figure(&self, rounds: [Round; 2]) -> Figure {
        share(self.name, rounds, "the flat keys'", self.target)
    }
}

fn share(name: &'static str, [own, other]: [Round; 2], whose: &str, target: Target) -> Figure {
    let ratio = own.speed.per_second / other.speed.per_second;
    let by_cpu = own.per_cpu_second / other.per_cpu_second;
    let measured = format!("{ratio:.2} of {whose} rate ({by_cpu:.2} by server CPU)");
    Figure { name, measured, target: target.0, is_met: ratio >= target.1 }
}
