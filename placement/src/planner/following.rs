//! Ownership follows use: a range that is used through one other node, and no longer through its
//! owner, moves there.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Address, AddressRange, Bucket, NodeId};

/// How far back requests count. An owner has stopped using a range after this long.
pub const USE_WINDOW: Duration = Duration::from_secs(10);
/// A burst is not worth a move, so the use must have begun this long ago and still go on.
const LEAST_AGE: Duration = Duration::from_secs(7);
const GREATEST_GAP: Duration = Duration::from_secs(3);
/// Fewer samples in a row could all come through one node by chance.
const LEAST_SAMPLES: usize = 24;
const LEAST_REQUESTS: f64 = 100.0;
/// The share of a directory's requests that must come through the one node.
const MOSTLY: f64 = 2.0 / 3.0;

/// A sampled request.
#[derive(Clone, Debug)]
pub struct Use {
    /// What it was for.
    pub address: Address,
    /// The node that the client asked.
    pub entry: NodeId,
    /// How many requests it stands for.
    pub requests: f64,
    /// How long ago it was.
    pub age: Duration,
}

/// For each run of directories that one other node uses: that node, the largest range that holds
/// no other directory in use, and the smallest that holds the run.
pub(super) fn candidates(
    bucket: &Bucket,
    whole: &AddressRange,
    uses: &[Use],
) -> Vec<(NodeId, [AddressRange; 2])> {
    let directories = uses.chunk_by(|a, b| a.address.hash == b.address.hash);
    let directories = Vec::from_iter(directories.map(|uses| (user(uses, bucket.owner), uses)));
    let runs = Vec::from_iter(directories.chunk_by(|a, b| a.0 == b.0));
    let span = |run: &[(Option<NodeId>, &[Use])]| {
        let (first, last) = (&run[0].1[0].address, &run[run.len() - 1].1[0].address);
        let start = Address::first_with(first.hash).max(whole.start.clone());
        AddressRange { start, end: last.rest_of_directory().end }.until(whole.end.clone())
    };

    let mut candidates = Vec::new();
    for (index, run) in runs.iter().enumerate() {
        let Some(entry) = run[0].0.filter(|_| is_sustained(run.iter().flat_map(|d| d.1))) else {
            continue;
        };
        // The gap between two runs goes with the later one, so that no two ranges overlap.
        let start = index.checked_sub(1).and_then(|before| span(runs[before]).end);
        let end = if index + 1 == runs.len() { whole.end.clone() } else { span(run).end };
        let largest = AddressRange { start: start.unwrap_or_else(|| whole.start.clone()), end };
        candidates.push((entry, [largest, span(run)]));
    }
    candidates
}

/// The node that a directory is mostly used through, unless its owner uses it at all.
fn user(uses: &[Use], owner: Option<NodeId>) -> Option<NodeId> {
    let mut requests = BTreeMap::<NodeId, f64>::new();
    uses.iter().for_each(|sample| *requests.entry(sample.entry).or_default() += sample.requests);
    let all: f64 = requests.values().sum();
    let most = requests.iter().find(|(_, requests)| **requests >= MOSTLY * all);
    most.map(|(node, _)| *node)
        .filter(|_| owner.is_some_and(|owner| !requests.contains_key(&owner)))
}

fn is_sustained<'a>(uses: impl Iterator<Item = &'a Use> + Clone) -> bool {
    uses.clone().count() >= LEAST_SAMPLES
        && uses.clone().map(|sample| sample.requests).sum::<f64>() >= LEAST_REQUESTS
        && uses.clone().any(|sample| sample.age >= LEAST_AGE)
        && uses.clone().any(|sample| sample.age <= GREATEST_GAP)
}
