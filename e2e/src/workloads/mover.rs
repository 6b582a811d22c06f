//! Keeps asking for ranges to move, so that every fault meets splits, merges and hand-overs.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{InspectRequest, MoveRequest};
use atoll_api::v1::Move;
use atoll_placement::{Address, BucketId, Table};
use rand::prelude::*;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use super::{LEASE, Site};

/// The buckets that were seen to come of a split, and of a merge.
type Seen = [BTreeSet<BucketId>; 2];

/// Moves ranges around these keys until the site is finishing, with pauses of up to `pause`.
/// Returns how many buckets splits have made, and how many merges have.
pub async fn run(site: Arc<Site>, keys: &[&str], pause: Duration) -> [usize; 2] {
    let (mut seen, mut rng) = (Seen::default(), StdRng::seed_from_u64(!site.seed));
    let connect = |address: &String| site.dialer.channel(address, LEASE).unwrap();
    let coordinators = Vec::from_iter(site.coordinators.iter().map(connect));
    let keep_moving = async {
        loop {
            sleep(rng.random_range(Duration::ZERO..pause)).await;
            let coordinator = coordinators.choose(&mut rng).unwrap().clone();
            let key = site.key(keys.choose(&mut rng).unwrap());
            let _ = timeout(LEASE, move_one(&site, coordinator, &key, &mut rng, &mut seen)).await;
        }
    };
    site.finishing.run_until_cancelled(keep_moving).await;
    seen.map(|buckets| buckets.len())
}

/// Moves one key, which may cut a page in two, or the rest of its directory, or its whole bucket.
async fn move_one(
    site: &Site,
    coordinator: Channel,
    key: &str,
    rng: &mut StdRng,
    seen: &mut Seen,
) -> Option<()> {
    let answer = ProcessClient::new(coordinator.clone())
        .inspect(site.peer.request(InspectRequest { with_table: true }))
        .await;
    let table = Table::try_from(answer.ok()?.into_inner().table?).unwrap();
    for bucket in &table.buckets {
        if bucket.predecessors.first().is_some_and(|former| former.bucket != bucket.id) {
            seen[bucket.predecessors.len() - 1].insert(bucket.id);
        }
    }

    let address = Address::of(key.as_bytes()).unwrap();
    let next = Address { key: format!("{key}\0").into(), ..address.clone() };
    let ranges = [
        address.rest_of_directory().until(Some(next)),
        address.rest_of_directory(),
        table.range_of(table.bucket_at(&address)),
    ];
    let range = ranges.choose(rng).unwrap();
    let (start, end) = (range.start.to_string(), range.end.as_ref().map(Address::to_string));
    let target = table.members.choose(rng)?.contact.name.clone();
    let moves = vec![Move { start, end: end.unwrap_or_default(), target, bytes: 0 }];
    let source = table.owner_at(&address)?.contact.name.clone();
    let request = MoveRequest { source, moves, ..MoveRequest::default() };
    CoordinatorClient::new(coordinator).r#move(site.peer.request(request)).await.ok().map(drop)
}
