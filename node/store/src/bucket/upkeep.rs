//! Decides when an open bucket is compacted, rid of its dead rows, and rid of its dead files.
//!
//! One task does all three, so the collector never meets the files of a merge that is under way.
//! A bucket in which nothing has changed makes no call to the volume.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use atoll_runtime::clock::{first_wait, unix_ms};
use futures::FutureExt;
use tokio::sync::{Mutex, OwnedMutexGuard, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::block_cache::BlockCache;
use super::collection::{Collector, Reads, is_of_backup, is_untidy};
use super::compaction::Compaction;
use super::lanes::Lane;
use super::slate::{explain, size_bytes};
use super::waste::{Sample, Threshold};
use crate::{StorageError, pins};

/// The pause after a failure, in which the other buckets get their turns.
const RETRY: Duration = Duration::from_secs(5);
/// A bucket is idle if it has flushed nothing for this long.
const INTERVAL: Duration = Duration::from_secs(60);
/// A pass takes about twenty calls, so a busy bucket makes one only after this many intervals.
const INTERVALS_PER_COLLECTION: u32 = 3;
/// A bucket with a trickle of writes is never idle, and no merge reaches its large runs. It is treated
/// as idle once in so many intervals, if it has needed a merge in at most half of them.
const INTERVALS_PER_SAMPLE: u32 = 30;
/// How long a pass waits for reads. After that, the files go when the reads end.
const READ_WAIT: Duration = Duration::from_secs(5);
/// An idle bucket writes at most three bytes to free one.
const WHEN_IDLE: Threshold = Threshold { share: 0.25, bytes: 64 << 10 };
const WHEN_SHORT_OF_ROOM: Threshold = Threshold { share: 0.0, bytes: 1 << 10 };

/// A wish to free all the space that can be freed.
pub(super) struct Reclaim {
    /// Of [`Upkeep::rewrites`].
    pub(super) turn: OwnedMutexGuard<()>,
    pub(super) reply: oneshot::Sender<Result<(), StorageError>>,
}

pub(super) struct Upkeep {
    pub(super) compaction: Compaction,
    pub(super) collector: Collector,
    pub(super) reads: Arc<Reads>,
    pub(super) blocks: Arc<BlockCache>,
    /// Held from a rewrite until the files that it replaced are gone, so that a node needs room
    /// for a second copy of one bucket only.
    pub(super) rewrites: Arc<Mutex<()>>,
    /// Why the last turn of merges achieved nothing, if that is so.
    pub(super) failure: watch::Sender<Option<StorageError>>,
    pub(super) past: Past,
}

/// What has been done already.
#[derive(Default)]
pub(super) struct Past {
    /// The manifest as of which no dead file is left.
    collected_at: Option<u64>,
    /// Whether room has been short in this interval.
    was_short: bool,
    /// Since the last of [`INTERVALS_PER_SAMPLE`].
    merges: u32,
    sample: Option<Sample>,
    /// The bucket's version at the last rewrite, and the time. What was dead then and is still
    /// there would survive another.
    rewritten_at: Option<(u64, u64)>,
}

impl Upkeep {
    /// Runs until the bucket is closed.
    pub(super) async fn run(mut self, mut wishes: mpsc::Receiver<Reclaim>) {
        let (db, stop) = (self.compaction.db.clone(), self.compaction.stop.clone());
        let mut next_interval = Instant::now() + first_wait(INTERVAL);
        let (mut intervals, mut version) = (0_u32, None);
        loop {
            let result = tokio::select! {
                biased;
                () = stop.cancelled() => return,
                () = sleep_until(next_interval) => {
                    let before = version.replace(db.manifest().last_l0_seq());
                    let result = self.end_interval(intervals, before == version).await;
                    (intervals, next_interval) = (intervals + 1, Instant::now() + INTERVAL);
                    result
                }
                Some(Reclaim { turn, reply }) = wishes.recv() => {
                    self.past.was_short = true;
                    let result = self.reclaim(WHEN_SHORT_OF_ROOM).await;
                    drop(turn);
                    let _ = reply.send(result.clone());
                    // The next wish may be waiting already, and must not keep merges from running.
                    match self.compaction.until_merge_may_start().now_or_never() {
                        Some(()) => result.and(self.merge().await),
                        None => result,
                    }
                }
                () = self.compaction.until_merge_may_start() => self.merge().await,
            };
            if let Err(error) = result
                && !stop.is_cancelled()
            {
                tracing::warn!(%error, "compaction failed");
                Lane::BOTH.into_iter().for_each(|lane| self.compaction.requests.withdraw(lane));
                stop.run_until_cancelled(sleep(RETRY)).await;
            }
        }
    }

    async fn end_interval(&mut self, number: u32, is_idle: bool) -> Result<(), StorageError> {
        if take(&mut self.past.was_short) {
            // A listing may have left dead files out, and a full volume brings no new manifest.
            self.past.collected_at = None;
        }
        let is_quiet = (number + 1).is_multiple_of(INTERVALS_PER_SAMPLE)
            && take(&mut self.past.merges) <= INTERVALS_PER_SAMPLE / 2;
        match (is_idle || is_quiet).then(|| self.rewrites.clone().try_lock_owned()) {
            Some(Ok(_turn)) => self.reclaim(WHEN_IDLE).await,
            _ if is_idle || number.is_multiple_of(INTERVALS_PER_COLLECTION) => self.collect().await,
            _ => Ok(()),
        }
    }

    async fn merge(&mut self) -> Result<(), StorageError> {
        (self.past.collected_at, self.past.sample) = (None, None);
        self.past.merges += 1;
        let result = self.compaction.merge().await;
        self.failure.send_replace(result.clone().err());
        match result {
            Ok(()) => Ok(()),
            // The volume may be full, also of what the failed job has written.
            failure => failure.and(self.collect().await),
        }
    }

    /// Deletes dead files, and rewrites the segments that have dead rows.
    async fn reclaim(&mut self, threshold: Threshold) -> Result<(), StorageError> {
        self.collect().await?;
        let Compaction { db, path, store, .. } = &self.compaction;
        let (manifest, now_ms) = (db.manifest(), unix_ms());
        if size_bytes(&manifest) < threshold.bytes && manifest.external_dbs().is_empty() {
            return Ok(());
        }
        let version = manifest.last_l0_seq();
        let sample = match self.past.sample.take().filter(|sample| sample.version == version) {
            Some(sample) => sample,
            None => {
                let sample = Sample::take(db, path, store, &self.blocks).await;
                sample.map_err(|error| explain(path, error))?
            }
        };
        let sample = self.past.sample.insert(sample);
        if let Some((_, at_ms)) = self.past.rewritten_at.filter(|at| at.0 == sample.version) {
            sample.forget_dead_at(at_ms);
        }
        let segments = sample.wasteful_segments(now_ms, threshold);
        if segments.is_empty() {
            return Ok(());
        }
        self.past.collected_at = None;
        let result = self.compaction.rewrite(segments).await;
        if result.is_ok() {
            (self.past.sample, self.past.rewritten_at) = (None, Some((version, now_ms)));
        }
        result.and(self.collect().await)
    }

    /// Deletes the files that nothing needs, unless there are none since the last pass.
    async fn collect(&mut self) -> Result<(), StorageError> {
        self.release_dead_backups().await?;
        let db = self.compaction.db.clone();
        if self.past.collected_at == Some(db.manifest().id()) {
            return Ok(());
        }
        // The order matters. Once the fence has shown that this node is still the writer, each
        // listed file is from a flush or a merge that has ended, for better or worse.
        let mut files = self.collector.data_files().await?;
        files.retain(|file| !self.compaction.store.is_uploading(file));
        self.compaction.fence().await?;
        let (manifest, reads) = (db.manifest(), self.reads.until_ended());
        let dead = self.collector.unnamed(files, &manifest).await?;

        let volume = self.collector.volume.clone();
        let deletion = tokio::spawn(async move {
            reads.await;
            volume.delete(dead).await
        });
        let Ok(Ok(deleted)) = timeout(READ_WAIT, deletion).await else { return Ok(()) };
        deleted?;
        // Once the bucket is closed, others may be making new buckets from it.
        if self.compaction.stop.is_cancelled() {
            return Ok(());
        }
        self.collector.tidy(&manifest).await?;
        self.compaction.refresh().await?;
        let manifest = db.manifest();
        self.collector.trim(&manifest).await?;
        self.past.collected_at = (!is_untidy(&manifest)).then_some(manifest.id());
        Ok(())
    }

    /// A backup sets its pin before it makes checkpoints. So if there is no pin, those that were
    /// seen before are of backups that have ended.
    async fn release_dead_backups(&self) -> Result<(), StorageError> {
        if !self.compaction.db.manifest().checkpoints().iter().any(is_of_backup) {
            return Ok(());
        }
        self.compaction.refresh().await?;
        let manifest = self.compaction.db.manifest();
        if !pins::any(&self.collector.volume).await? {
            self.collector.release(&manifest, is_of_backup).await?;
            self.compaction.refresh().await?;
        }
        Ok(())
    }
}
