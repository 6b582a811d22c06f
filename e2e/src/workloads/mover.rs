//! Keeps asking for ranges to move, so that every fault meets splits, merges and hand-overs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{InspectRequest, MoveRequest};
use atoll_api::v1::Move;
use atoll_placement::{Address, BucketId, Table};
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::Channel;

use crate::workload::KEYS;
use crate::world::{COORDINATORS, LEASE, NODES, OUTSIDE, World};

/// The buckets that were seen to come of a split, and of a merge.
#[derive(Default)]
struct Seen([BTreeSet<BucketId>; 2]);

pub(crate) struct Mover {
    seen: Arc<Mutex<Seen>>,
    _task: AbortOnDropHandle<()>,
}

impl Mover {
    pub(crate) fn start(world: &World, seed: u64) -> Self {
        Self::around(world, seed, &KEYS)
    }

    pub(crate) fn around(world: &World, seed: u64, keys: &'static [&str]) -> Self {
        let (seen, dialer) = (Arc::<Mutex<Seen>>::default(), world.network.dialer(OUTSIDE));
        let (shared, mut rng) = (seen.clone(), StdRng::seed_from_u64(!seed));
        let task = world.spawn(async move {
            let coordinators = COORDINATORS.map(|address| dialer.channel(address, LEASE).unwrap());
            loop {
                sleep(Duration::from_millis(rng.random_range(0..500))).await;
                let coordinator = coordinators.choose(&mut rng).unwrap().clone();
                let _ = timeout(LEASE, move_one(coordinator, keys, &mut rng, &shared)).await;
            }
        });
        Self { seen, _task: AbortOnDropHandle::new(task) }
    }

    /// Stops, and returns how many buckets splits have made, and how many merges have.
    pub(crate) fn finish(self) -> [usize; 2] {
        self.seen.lock().0.each_ref().map(BTreeSet::len)
    }
}

/// Moves one key, which may cut a page in two, or the rest of its directory, or its whole bucket.
async fn move_one(
    coordinator: Channel,
    keys: &[&str],
    rng: &mut StdRng,
    seen: &Mutex<Seen>,
) -> Option<()> {
    let answer =
        ProcessClient::new(coordinator.clone()).inspect(InspectRequest { with_table: true }).await;
    let table = Table::try_from(answer.ok()?.into_inner().table?).unwrap();
    for bucket in &table.buckets {
        if bucket.predecessors.first().is_some_and(|former| former.bucket != bucket.id) {
            seen.lock().0[bucket.predecessors.len() - 1].insert(bucket.id);
        }
    }

    let key = keys.choose(rng).unwrap();
    let address = Address::of(key.as_bytes()).unwrap();
    let next = Address { key: format!("{key}\0").into(), ..address.clone() };
    let ranges = [
        address.rest_of_directory().until(Some(next)),
        address.rest_of_directory(),
        table.range_of(table.bucket_at(&address)),
    ];
    let range = ranges.choose(rng).unwrap();
    let (start, end) = (range.start.to_string(), range.end.as_ref().map(Address::to_string));
    let target = (*NODES.choose(rng).unwrap()).into();
    let moves = vec![Move { start, end: end.unwrap_or_default(), target, bytes: 0 }];
    let source = table.owner_at(&address)?.contact.name.clone();
    let request = MoveRequest { source, moves, ..MoveRequest::default() };
    CoordinatorClient::new(coordinator).r#move(request).await.ok().map(drop)
}
