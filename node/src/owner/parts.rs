//! All that a node does as the owner of buckets, put together from its parts.

use std::sync::Arc;

use atoll_runtime::budget::Budget;
use atoll_store::bucket::Databases;
use atoll_store::space::Space;
use tokio::sync::Semaphore;

use super::bucket_lifecycle::{BucketLifecycle, HAND_OVERS};
use super::buckets::Buckets;
use super::exporter::Exporter;
use super::proposals::{Resolver, Voter};
use super::reaper::Reaper;
use super::transaction::Participant;
use super::watchers::Watchers;
use super::writer::Writer;
use crate::cache::Cache;
use crate::drain::Draining;
use crate::metrics::NodeMetrics;

pub(crate) struct Owner {
    pub(crate) buckets: Arc<Buckets>,
    pub(crate) writer: Writer,
    pub(crate) voter: Voter,
    pub(crate) resolver: Arc<Resolver>,
    pub(crate) participant: Arc<Participant>,
    pub(crate) watchers: Arc<Watchers>,
    pub(crate) exporter: Exporter,
    pub(crate) lifecycle: Arc<BucketLifecycle>,
    pub(crate) space: Space,
    pub(crate) draining: Arc<Draining>,
}

impl Owner {
    pub(crate) fn new(
        buckets: Arc<Buckets>,
        cache: &Cache,
        databases: Databases,
        space: Space,
        budget: &Budget,
        metrics: Arc<NodeMetrics>,
    ) -> Self {
        let writer = Writer { buckets: buckets.clone(), invalidator: cache.invalidator.clone() };
        let (watchers, draining) = (Arc::new(Watchers::new(budget)), Arc::<Draining>::default());
        let lifecycle = BucketLifecycle {
            buckets: buckets.clone(),
            pages: cache.hand_over.clone(),
            databases: Arc::new(databases),
            watchers: watchers.clone(),
            reaper: Reaper(writer.clone()),
            draining: draining.clone(),
            metrics,
            hand_overs: Semaphore::new(HAND_OVERS),
            meetings: Default::default(),
        };
        let participant = Arc::new(Participant::new(buckets.clone(), cache.invalidator.clone()));
        let resolver = Arc::new(Resolver::new(buckets.clone()));
        Self {
            voter: Voter {
                buckets: buckets.clone(),
                invalidator: cache.invalidator.clone(),
                resolver: resolver.clone(),
                backup_barrier: participant.backup_barrier.clone(),
            },
            resolver,
            participant,
            exporter: Exporter {
                buckets: buckets.clone(),
                manager: cache.manager.clone(),
                loader: cache.loader.clone(),
            },
            lifecycle: Arc::new(lifecycle),
            buckets,
            writer,
            watchers,
            space,
            draining,
        }
    }
}
