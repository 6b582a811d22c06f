//! A trace: which object each request reads, and through which node.

use std::collections::HashMap;

use atoll_placement::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// An index of the keys.
    pub(crate) key: u32,
    pub(crate) node: Option<u32>,
}

#[derive(Debug, Default)]
pub(crate) struct Trace {
    /// In order of first use, each with the largest size that was given for it.
    pub(crate) keys: Vec<(Address, Option<u64>)>,
    pub(crate) requests: Vec<Request>,
    indexes: HashMap<Vec<u8>, u32>,
}

impl Trace {
    pub(crate) fn push(&mut self, key: &[u8], node: Option<u32>) -> anyhow::Result<u32> {
        let index = match self.indexes.get(key) {
            Some(index) => *index,
            None => {
                let index = self.keys.len().try_into()?;
                self.keys.push((Address::of(key)?, None));
                self.indexes.insert(key.into(), index);
                index
            }
        };
        self.requests.push(Request { key: index, node });
        Ok(index)
    }

    /// The node and the key of each request. Those that name no node are dealt in turn.
    pub(crate) fn dealt_to(&self, nodes: usize) -> impl Iterator<Item = (usize, usize)> {
        self.requests.iter().scan(0, move |turn, request| {
            let node = request.node.map_or(*turn, |node| node as usize);
            *turn += usize::from(request.node.is_none());
            Some((node % nodes, request.key as usize))
        })
    }

    /// What suggests that its columns are not those that a replay takes them for.
    pub(crate) fn doubts(&self, nodes: usize) -> Vec<String> {
        let last = self.requests.iter().filter_map(|request| request.node).max();
        let names = last.map_or(0, |last| last as usize + 1);
        let doubts = [
            (names > nodes, format!("the trace names {names} nodes, which share {nodes}")),
            (self.keys.len() == self.requests.len(), "no key is read twice".into()),
        ];
        let doubts = doubts.into_iter().filter(|(applies, _)| *applies);
        doubts.map(|(_, doubt)| format!("{doubt}; check --columns")).collect()
    }
}
