//! The ways of choosing a node for a query that are compared.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::workloads::Event;

/// Which node runs a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Routing {
    RoundRobin,
    /// Equal queries go to one node.
    QueryHash,
    /// Nodes are asked in turn, and pass the query on as they do for any client.
    Affinity,
}

impl Routing {
    pub(super) const ALL: [Self; 3] = [Self::RoundRobin, Self::QueryHash, Self::Affinity];

    /// The node that the event with this number is sent to.
    pub(super) fn entry(self, number: usize, event: &Event, nodes: usize) -> usize {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        match (self, event) {
            (Self::QueryHash, Event::Query(values, _)) => hasher.hash_one(values) as usize % nodes,
            (Self::QueryHash, Event::Get(index)) => hasher.hash_one(index) as usize % nodes,
            _ => number % nodes,
        }
    }
}
