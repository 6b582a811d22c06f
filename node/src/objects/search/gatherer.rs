//! Reads the objects of a query or of a batch, at the node that caches most of them.

use std::sync::Arc;

use atoll_api::limits::MAX_PIECE_BYTES;
use atoll_api::v1::{Object, QueryRequest};
use atoll_cache::{PAGE_BYTES, Source};
use atoll_core::stored::{Record, SearchKey};
use atoll_placement::{Address, Role};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::time::sleep;

use super::cells;
use super::filter::Filter;
use crate::cache::Cache;
use crate::metrics::NodeMetrics;
use crate::objects::reader::Follow;
use crate::objects::sampled_cache::HomeReader;
use crate::objects::transaction::Snapshots;
use crate::record::{self, info_of};
use crate::router::{Route, Router};
use crate::transport::{BatchEntry, Gathered, Peer};

/// How many objects are read at once.
const CONCURRENCY: usize = 16;

/// Chooses the node that reads a set of objects, and reads them if that is this one.
pub(crate) struct Gatherer {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) cache: Arc<Cache>,
    pub(in crate::objects) snapshots: Arc<Snapshots>,
    /// A reader with every right, since a query checks its directory before it gathers.
    pub(in crate::objects) reader: HomeReader,
    pub(in crate::objects) metrics: Arc<NodeMetrics>,
}

impl Gatherer {
    /// The objects of a batch, as of one instant. It leaves out values that do not fit one reply.
    pub(crate) async fn batch_get(
        &self,
        reader: &HomeReader,
        addresses: &[Address],
    ) -> Result<Vec<BatchEntry>, Error> {
        let there = async |peer: Arc<Peer>| {
            let (mut entries, jobs) = peer.snapshot(addresses).await?;
            entries.iter_mut().for_each(|entry| entry.source = entry.source.max(Source::Peer));
            Ok((entries, jobs))
        };
        // For one key, asking where it is costs as much as fetching it. And another node would
        // follow links with every right.
        let may_move = addresses.len() > 1 && !reader.rights.are_confined();
        let entries =
            self.run_job(addresses, may_move, self.snapshot_here(reader, addresses), there).await?;
        self.snapshots.count_reads(&entries);
        Ok(entries)
    }

    pub(crate) async fn snapshot_here(
        &self,
        reader: &HomeReader,
        addresses: &[Address],
    ) -> Result<Vec<BatchEntry>, Error> {
        let _job = self.cache.affinity.jobs.start(self.router.node);
        let fits =
            |record: &Record, bytes| record.blob.is_none() && bytes <= MAX_PIECE_BYTES as usize;
        let entries = self.snapshots.snapshot(reader, addresses, fits).await?;
        entries.iter().for_each(|entry| self.metrics.count_gathered(entry.source));
        Ok(entries)
    }

    pub(super) async fn gather(
        &self,
        query: &QueryRequest,
        key: &SearchKey,
        keys: &[Bytes],
    ) -> Result<Gathered, Error> {
        let there = async |peer: Arc<Peer>| {
            let (mut gathered, jobs) = peer.gather(query, key, keys).await?;
            gathered.sources.iter_mut().for_each(|source| *source = Source::Peer.max(*source));
            Ok((gathered, jobs))
        };
        let addresses =
            Vec::from_iter(keys.iter().map(|key| Role::Object.with_key(key.clone()).address()));
        let may_move = !query.run_here && !keys.is_empty();
        let gathered =
            self.run_job(&addresses, may_move, self.gather_here(query, key, keys), there).await?;
        gathered.sources.iter().for_each(|source| self.metrics.count_read(*source));
        Ok(gathered)
    }

    /// Reads the objects with these keys, and keeps what the query asks for of those that match.
    pub(crate) async fn gather_here(
        &self,
        query: &QueryRequest,
        key: &SearchKey,
        keys: &[Bytes],
    ) -> Result<Gathered, Error> {
        let addresses =
            Vec::from_iter(keys.iter().map(|key| Role::Object.with_key(key.clone()).address()));
        let Some(first) = addresses.first() else { return Ok(Gathered::default()) };
        let _job = self.cache.affinity.jobs.start(self.router.node);
        let filter = Filter::new(key, query.condition.as_ref())?;
        let guess_bytes = (MAX_PIECE_BYTES as usize).min(keys.len() * PAGE_BYTES);
        let _room = self.reader.replies.reserve(self.router.lane(first), guess_bytes).await;

        let finds = addresses.iter().map(|at| self.reader.find_following(at, Follow::Directories));
        let mut finds = stream::iter(Vec::from_iter(finds)).buffered(CONCURRENCY);
        let (mut gathered, mut bytes) = (Gathered::default(), 0);
        while bytes < MAX_PIECE_BYTES as usize
            && let Some(found) = finds.try_next().await?
        {
            let own = keys[gathered.sources.len()].clone();
            gathered.sources.push(found.source);
            self.metrics.count_gathered(found.source);
            // It may have changed since the first stage.
            let matches = |record: &Record| {
                record.link.is_none()
                    && filter.matches(&cells::of_object(&key.columns, &record.attributes))
            };
            if let Some(record) =
                found.record.filter(|record| found.target.is_none() && matches(record))
            {
                gathered.objects.push(project(query, own, record));
                bytes += gathered.objects.last().map_or(0, Message::encoded_len);
            }
        }
        Ok(gathered)
    }

    /// Runs a job `there`, if another node is the better one. If that fails or takes long, it runs
    /// `here`, so that no job depends on a node that only caches its objects.
    async fn run_job<T, F: Future<Output = Result<(T, u32), Error>>>(
        &self,
        addresses: &[Address],
        may_move: bool,
        here: impl Future<Output = Result<T, Error>>,
        there: impl FnOnce(Arc<Peer>) -> F,
    ) -> Result<T, Error> {
        let node = if may_move {
            self.cache.affinity.choose_reader(addresses).await
        } else {
            self.router.node
        };
        if node == self.router.node {
            return here.await;
        }
        let send = async |route| {
            let Route::To(peer) = route else { unreachable!("it is another node") };
            let (result, jobs) = {
                let _job = self.cache.affinity.jobs.start(node);
                there(peer).await?
            };
            self.cache.affinity.jobs.hear(node, jobs);
            Ok(result)
        };
        let mut there = std::pin::pin!(self.router.at_node(Some(node), send));
        tokio::select! {
            result = &mut there => return match result {
                Err(Error::Unavailable(_)) => here.await,
                result => result,
            },
            () = sleep(self.router.timing.renewal()) => {}
        }
        tokio::select! {
            Ok(result) = there => Ok(result),
            result = here => result,
        }
    }
}

fn project(query: &QueryRequest, key: Bytes, mut record: Record) -> Object {
    record.attributes.retain(|own| query.all_attributes || query.attributes.contains(&own.name));
    let size = record::size(&record);
    if !query.with_values {
        record.value.clear();
    }
    let record = record::detached(record);
    let info = atoll_api::v1::ObjectInfo { size, ..info_of(key, &record) };
    Object { info: Some(info), value: record.value, neighbours: Vec::new() }
}
