//! Reads the rules, and rows as they lie: past the cache, and whatever renames have yet to do.

use std::sync::Arc;

use atoll_core::stored::Record;
use atoll_engine::rules::Rules;
use atoll_placement::{Address, AddressRange, Name, Role};
use atoll_runtime::Error;
use futures::future::try_join_all;

use super::rules_changed;
use crate::objects::buckets::Buckets;
use crate::objects::{Objects, record};
use crate::router::Route;
use crate::transport::Examined;

/// About the most that one call returns, and so that one transaction moves.
const MAX_BYTES: usize = 256 << 10;

impl Objects {
    /// The rules as they were at some time during this call. A node that serves no bucket has no
    /// copy, and asks the owner of `address`.
    pub(crate) async fn rules(&self, address: &Address) -> Result<Arc<Rules>, Error> {
        match self.owner.buckets.own_rules().await? {
            Some(rules) => Ok(rules),
            None => self.rules_at(address).await,
        }
    }

    /// Comes before a transaction with all owners. While one is down, holds at the others would only
    /// keep their writers waiting.
    pub(crate) async fn reach_all_owners(&self) -> Result<(), Error> {
        let table = self.router.tables.current();
        try_join_all(table.buckets.iter().map(|bucket| self.rules_at(&bucket.start)))
            .await
            .map(drop)
    }

    async fn rules_at(&self, address: &Address) -> Result<Arc<Rules>, Error> {
        let buckets = &self.owner.buckets;
        let ask = async |route| match route {
            Route::Here => rules_at(buckets, address).await,
            Route::To(peer) => {
                let newer = peer.rules(address, buckets.rules().generation).await?;
                newer.into_iter().for_each(|rules| buckets.committer.adopt(Arc::new(rules)));
                Ok(buckets.rules())
            }
        };
        self.router.at_owner(address, ask).await
    }

    /// The first rows of a range. It fails if the rules are no longer these. It tries once, with no
    /// deadline, since passing over many deleted rows can take longer than any request.
    pub(super) async fn examine(
        &self,
        rules: &Rules,
        role: Role,
        range: &AddressRange,
        limit: usize,
    ) -> Result<Examined, Error> {
        let ask = async |route| match route {
            Route::Here => examine(&self.owner.buckets, role, range.clone(), limit).await,
            Route::To(peer) => peer.examine(role, range.clone(), limit).await,
        };
        let owner = self.router.tables.current().bucket_at(&range.start).owner;
        let examined = self.router.at_node(owner, ask).await?;
        (examined.generation == rules.generation).then_some(examined).ok_or_else(rules_changed)
    }

    /// The same for one name.
    pub(super) async fn peek(&self, rules: &Rules, name: &Name) -> Result<Option<Record>, Error> {
        let mut examined = self.examine(rules, name.role, &name.address().alone(), 1).await?;
        Ok(examined.rows.pop().map(|(_, record)| record))
    }
}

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
