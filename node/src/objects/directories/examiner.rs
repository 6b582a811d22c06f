//! Reads the rules, and rows as they lie: past the cache, and whatever renames have yet to do.

use std::sync::Arc;

use atoll_core::stored::Record;
use atoll_engine::rules::Rules;
use atoll_engine::write::{Action, Write};
use atoll_placement::{Address, AddressRange, Name, Role};
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;
use futures::future::try_join_all;

use super::links::follow_for;
use crate::owner::{Buckets, check_listed_at, examine, rules_at, rules_changed};
use crate::router::{Route, Router};
use crate::transport::Examined;

/// Asks owners for the rules, and for rows as they are stored.
pub(crate) struct Examiner {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) buckets: Arc<Buckets>,
}

impl Examiner {
    /// The rules as they were at some time during this call. A node that serves no bucket has no
    /// copy, and asks the owner of `address`.
    pub(crate) async fn rules(&self, address: &Address) -> Result<Arc<Rules>, Error> {
        match self.buckets.own_rules().await? {
            Some(rules) => Ok(rules),
            None => self.rules_at(address).await,
        }
    }

    /// Comes before a transaction with all owners. While one is down, holds at the others would
    /// only keep their writers waiting.
    pub(in crate::objects) async fn reach_all_owners(&self) -> Result<(), Error> {
        let table = self.router.tables.current();
        try_join_all(table.buckets.iter().map(|bucket| self.rules_at(&bucket.start)))
            .await
            .map(drop)
    }

    async fn rules_at(&self, address: &Address) -> Result<Arc<Rules>, Error> {
        let buckets = &self.buckets;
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
            Route::Here => examine(&self.buckets, role, range.clone(), limit).await,
            Route::To(peer) => peer.examine(role, range.clone(), limit).await,
        };
        let owner = self.router.tables.current().bucket_at(&range.start).owner;
        let examined = self.router.at_node(owner, ask).await?;
        (examined.generation == rules.generation).then_some(examined).ok_or_else(rules_changed)
    }

    /// The row at one name, as [`Self::examine`] would find it.
    pub(super) async fn peek(&self, rules: &Rules, name: &Name) -> Result<Option<Record>, Error> {
        let mut examined = self.examine(rules, name.role, &name.address().alone(), 1).await?;
        Ok(examined.rows.pop().map(|(_, record)| record))
    }

    /// Tries once to make sure that a directory has an entry for each that lies in it. Only their
    /// owners know of those that have none yet.
    pub(super) async fn check_listed(&self, path: &Bytes) -> Result<(), Error> {
        let table = self.router.tables.current();
        let checks = table.buckets.iter().map(async |bucket| {
            let ask = async |route| match route {
                Route::Here => check_listed_at(&self.buckets, &bucket.start, path.clone()).await,
                Route::To(peer) => peer.check_listed(&bucket.start, path.clone()).await,
            };
            self.router.at_node(bucket.owner, ask).await
        });
        try_join_all(Vec::from_iter(checks)).await.map(drop)
    }

    /// The path of a directory after following links, if the user may read it.
    pub(crate) async fn real_path(&self, rights: &Rights, path: &Bytes) -> Result<Bytes, Error> {
        follow_for(&*self.rules(&Address::start_of(path)?).await?, rights, Right::Read, path)
    }

    /// The writes that give every bucket new rules.
    pub(in crate::objects) async fn writes_of_rules(
        &self,
        rules: Arc<Rules>,
    ) -> Result<Vec<Write>, Error> {
        self.reach_all_owners().await?;
        let table = self.router.tables.current();
        let writes = table.buckets.iter().map(|bucket| {
            let AddressRange { start, end } = table.range_of(bucket);
            Write::unrecorded(&start, Action::SetRules { rules: rules.clone(), end })
        });
        Ok(writes.collect())
    }
}
