//! What the node that a client asks does with a query.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_api::limits::{self, MAX_BATCH_KEYS};
use atoll_api::v1::{QueryRequest, QueryResponse};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::SearchKey;
use atoll_core::stored::search_key::Column;
use atoll_placement::{Address, AddressRange, Escape, Listing, NodeId, Role, Table, as_directory};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;
use futures::future::try_join_all;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

use super::filter::{Filter, attributes_of, column_of};
use super::gatherer::Gatherer;
use super::replica::Replica;
use super::replicas::Replicas;
use super::select::{Selected, Selection, select};
use crate::metrics::NodeMetrics;
use crate::objects::directories::{Examiner, follow_for};
use crate::owner::{Buckets, marks};
use crate::router::{Route, Router};

/// Ranges, each with the commit through which a replica must have it.
type Marks = Vec<(AddressRange, u64)>;

/// Selects a query's keys from a replica, and has their objects gathered.
pub(crate) struct Queries {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) buckets: Arc<Buckets>,
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) replicas: Arc<Replicas>,
    pub(in crate::objects) gatherer: Arc<Gatherer>,
    pub(in crate::objects) metrics: Arc<NodeMetrics>,
}

impl Queries {
    pub(crate) async fn query(
        &self,
        request: &QueryRequest,
        rights: &Rights,
    ) -> Result<QueryResponse, Error> {
        limits::check_batch(request.limit as usize)?;
        request.condition.iter().try_for_each(limits::check_condition)?;
        let attempt = |()| Box::pin(self.select(request, rights));
        let (key, selected) = self.router.keep_trying(|_| (), attempt).await?;
        let Selected { keys, mut last, cost } = selected;
        self.metrics.query_rows.inc_by(cost as u64);

        let (mut positions, keys): (Vec<_>, Vec<_>) = keys.into_iter().unzip();
        let gathered = self.gatherer.gather(request, &key, &keys).await?;
        if gathered.sources.len() < keys.len() {
            positions.truncate(gathered.sources.len());
            last = positions.pop();
        }
        let token = last.map(|last| [&token_mark(request)[..], &last].concat()).unwrap_or_default();
        Ok(QueryResponse { objects: gathered.objects, next_page_token: token.into() })
    }

    /// The first stage. Also returns the columns that it has gone by.
    async fn select(
        &self,
        request: &QueryRequest,
        rights: &Rights,
    ) -> Result<(SearchKey, Selected), Error> {
        let asked = as_directory(&request.directory);
        let rules = self.examiner.rules(&Address::start_of(&asked)?).await?;
        let real = follow_for(&rules, rights, Right::Read, &asked)?;
        let listing = Listing::of(real, !request.shallow, Role::Object);
        let directory = listing.directory();
        let order_by = Some(&request.order_by).filter(|name| !name.is_empty());
        let mut attributes = attributes_of(request.condition.as_ref())?;
        attributes.extend(order_by);
        let replica = self.replicas.replica_for(&needed(
            &rules.search_keys,
            directory,
            &attributes,
            rights,
        )?)?;

        let (key, token) = (&replica.key, &request.page_token);
        let not_a_token = || {
            Error::Invalid(
                "the page token is not from a query of this directory, in this order".into(),
            )
        };
        let after = (!token.is_empty())
            .then(|| token.strip_prefix(&token_mark(request)[..]).ok_or_else(not_a_token));
        let selection = Selection {
            filter: &Filter::new(key, request.condition.as_ref())?,
            directory: &directory[key.directory.len()..],
            is_shallow: request.shallow,
            order: order_by.map(|name| column_of(key, name)).transpose()?,
            is_descending: request.descending,
            after: after.transpose()?,
            limit: if request.limit == 0 {
                MAX_BATCH_KEYS as usize
            } else {
                request.limit as usize
            },
            now_ms: unix_ms(),
        };
        if rules.renames.touch(directory)
            || (!request.shallow && rules.renames.touch_below(directory))
        {
            let directory = directory.escaped();
            return Err(Error::Unavailable(format!(
                "a rename is still moving objects in `{directory}`"
            )));
        }
        let marks = match sabotage::has_removed(Safeguard::Marks) {
            true => Marks::new(),
            false => self.marks(key, listing.range()).await?,
        };
        Ok((key.clone(), self.select_after(&replica, &marks, &selection).await?))
    }

    async fn marks(&self, key: &SearchKey, range: &AddressRange) -> Result<Marks, Error> {
        let Self { router, buckets, .. } = self;
        let ask = async |(node, ranges): (Option<NodeId>, Vec<AddressRange>)| {
            let marks = async |route| match route {
                Route::Here => marks(buckets, key, &ranges).await,
                Route::To(peer) => peer.marks(key, &ranges).await,
            };
            let commits = router.at_node(node, marks).await?;
            Ok::<_, Error>(Marks::from_iter(ranges.into_iter().zip(commits)))
        };
        Ok(try_join_all(by_owner(&router.tables.current(), range).into_iter().map(ask))
            .await?
            .concat())
    }

    async fn select_after(
        &self,
        replica: &Replica,
        marks: &Marks,
        selection: &Selection<'_>,
    ) -> Result<Selected, Error> {
        // The caller then starts again, and may find a better replica.
        let deadline = Instant::now() + self.router.timing.lease;
        loop {
            let news = replica.news.notified();
            let lag = {
                let state = replica.state.read();
                if state.overflowed_at.is_some() {
                    drop(state);
                    return Err(self.replicas.overflow(replica));
                }
                match marks.iter().find_map(|(range, commit)| state.lag(range, *commit)) {
                    Some(lag) => lag,
                    None => return Ok(select(&state.columns, selection)),
                }
            };
            timeout_at(deadline, news).await.map_err(|_| lag)?;
        }
    }
}

/// What a query's page tokens start with. A position means nothing in another order.
fn token_mark(request: &QueryRequest) -> [u8; 4] {
    let QueryRequest { directory, order_by, descending, .. } = request;
    let identity = [&as_directory(directory)[..], &[u8::from(*descending)], order_by].concat();
    (xxh3_64(&identity) as u32).to_be_bytes()
}

fn by_owner(table: &Table, range: &AddressRange) -> BTreeMap<Option<NodeId>, Vec<AddressRange>> {
    let mut parts = BTreeMap::<_, Vec<_>>::new();
    for (range, bucket) in table.pieces_of(range) {
        parts.entry(bucket.owner).or_default().push(range);
    }
    parts
}

/// These attributes, as the nearest search key that has them all declares them.
fn needed(
    keys: &[SearchKey],
    directory: &[u8],
    attributes: &[&Bytes],
    rights: &Rights,
) -> Result<SearchKey, Error> {
    let above = Vec::from_iter(keys.iter().filter(|key| directory.starts_with(&key.directory)));
    let has = |key: &SearchKey, name: &Bytes| key.columns.iter().any(|c| c.attribute == name);
    let able = above.iter().filter(|key| attributes.iter().all(|name| has(key, name)));
    if let Some(&key) = able.max_by_key(|key| key.directory.len()) {
        let columns = key.columns.iter().filter(|column| attributes.contains(&&column.attribute));
        return Ok(SearchKey {
            directory: key.directory.clone(),
            columns: columns.cloned().collect(),
        });
    }
    let shown = directory.escaped();
    let fault = match attributes.iter().find(|name| above.iter().all(|key| !has(key, name))) {
        _ if above.is_empty() => format!("no attribute of `{shown}` can be searched"),
        Some(name) => {
            format!("the attribute `{}` of `{shown}` cannot be searched", name.escaped())
        }
        None => format!("no one search key of `{shown}` has all the attributes of the query"),
    };
    let readable = keys.iter().filter(|key| rights.allow(Right::Read, &key.directory));
    let declared = if above.is_empty() { readable.collect() } else { above };
    let describe = |key: &SearchKey| {
        let name = |column: &Column| format!("`{}`", column.attribute.escaped());
        let names = Vec::from_iter(key.columns.iter().map(name)).join(", ");
        format!("{names} in `{}`", key.directory.escaped())
    };
    let declared = match Vec::from_iter(declared.into_iter().map(describe)).join("; ") {
        none if none.is_empty() => "none".into(),
        some => some,
    };
    Err(Error::Invalid(format!("{fault}; searchKeys of the StorageVolume declares {declared}")))
}
