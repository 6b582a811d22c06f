//! An owner's answers about the rules, and about rows as they are stored.

use std::sync::Arc;

use atoll_engine::rules::Rules;
use atoll_placement::{Address, AddressRange, Role};
use atoll_runtime::Error;

use super::retries::rules_changed;
use crate::owner::buckets::Buckets;
use crate::record;
use crate::transport::Examined;

/// About the most that one call returns, and so that one transaction moves.
const MAX_BYTES: usize = 256 << 10;

/// The rules, if this node serves an address.
pub(crate) async fn rules_at(buckets: &Buckets, address: &Address) -> Result<Arc<Rules>, Error> {
    buckets.serving(address).await?;
    buckets.decided_rules(|_| true).await
}

/// The rows at the start of a range whose first bucket this node serves.
pub(crate) async fn examine(
    buckets: &Buckets,
    role: Role,
    range: AddressRange,
    limit: usize,
) -> Result<Examined, Error> {
    let (bucket, _) = buckets.serving(&range.start).await?;
    let generation = buckets.decided_rules(|_| true).await?.generation;
    buckets.until_decided(&range.clone().until(bucket.range.end.clone())).await?;
    let (found, next) = if range == range.start.alone() {
        let row = bucket.published_record(&range.start).await?;
        (Vec::from_iter(row.map(|row| (range.start.key, row))), None)
    } else {
        bucket.scan_records(role, range, limit, MAX_BYTES).await?
    };
    if buckets.rules().generation != generation {
        return Err(rules_changed());
    }
    let mut rows = Vec::new();
    for (key, row) in found {
        rows.extend(record::live(Some(row))?.map(|record| (role.with_key(key), record)));
    }
    Ok(Examined { rows, next, generation })
}
