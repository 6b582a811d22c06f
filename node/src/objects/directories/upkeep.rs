//! The work on directories that nobody waits for. Each step can be repeated, so a successor starts
//! again from the beginning. One node keeps its place for as long as a step takes.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Record;
use atoll_engine::rules::Rules;
use atoll_engine::transaction::Verdict;
use atoll_placement::{Address, AddressRange, Listing, Role, path_of};
use atoll_runtime::{Error, Problem};
use atoll_server::access::Rights;
use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::change::Change;
use super::driver::Directories;
use super::examiner::Examiner;
use super::listings::Listings;
use super::mover::Mover;
use crate::objects::dispatcher::Dispatcher;
use crate::owner::{
    Owner, PruneProgress, Served, examine, list_unlisted, rules_changed, sweep, try_again,
};
use crate::router::{Route, Router};

/// How many markers are read at once, and how many of their directories are worked on at once.
const MARKERS: usize = 256;
const DIRECTORIES: usize = 16;
/// How many buckets are swept at once.
const SWEEPS: usize = 8;
/// How often empty directories are looked for. One that is younger than this stays.
const PRUNING_INTERVAL: Duration = Duration::from_secs(60);

/// Finishes renames and purges, lists unlisted directories, and removes empty ones.
pub(crate) struct DirectoryUpkeep {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) owner: Arc<Owner>,
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) mover: Arc<Mover>,
    pub(in crate::objects) directories: Arc<Directories>,
    pub(in crate::objects) listings: Arc<Listings>,
}

impl DirectoryUpkeep {
    /// Does all four kinds of upkeep side by side. Never returns.
    pub(crate) async fn run(&self) {
        tokio::join!(
            self.keep_listing(),
            self.keep_finishing(),
            self.keep_sweeping(),
            self.keep_pruning()
        );
    }

    async fn keep_listing(&self) {
        loop {
            let buckets = self.owner.buckets.served();
            join_all(buckets.iter().map(|bucket| list_unlisted(&self.owner.buckets, bucket))).await;
            sleep(self.router.timing.heartbeat()).await;
        }
    }

    /// Whether this node owns the first bucket, whose owner does the upkeep of the whole volume.
    fn works_for_all(&self) -> bool {
        self.owner.buckets.served().iter().any(|bucket| bucket.range.start == Address::default())
    }

    async fn keep_finishing(&self) {
        loop {
            let rules = self.owner.buckets.rules();
            let result = if !self.works_for_all() {
                Ok(())
            } else if !self.owner.buckets.has_all_markers()
                && !sabotage::has_removed(Safeguard::Markers)
            {
                self.survey().await
            } else if rules.renames.count() > 0 {
                self.finish_renames(&rules).await
            } else {
                Ok(())
            };
            if let Err(error) = result {
                tracing::warn!(%error, "cannot finish moving or listing directories");
                sleep(self.router.timing.lease).await;
            }
            sleep(self.router.timing.heartbeat()).await;
        }
    }

    async fn keep_sweeping(&self) {
        loop {
            let rules = self.owner.buckets.rules();
            if !rules.purges.is_empty()
                && self.works_for_all()
                && let Err(error) = self.finish_purges(rules.generation).await
            {
                tracing::warn!(%error, "cannot finish deleting flushed objects");
                sleep(self.router.timing.lease).await;
            }
            sleep(self.router.timing.heartbeat()).await;
        }
    }

    /// Deletes what the purges up to a generation have hidden, and then has them forgotten.
    async fn finish_purges(&self, through: u64) -> Result<(), Error> {
        let table = self.router.tables.current();
        let ranges = table.buckets.iter().map(|bucket| table.range_of(bucket));
        let sweeps = Vec::from_iter(ranges.map(|range| self.sweep_range(range)));
        stream::iter(sweeps).buffer_unordered(SWEEPS).try_collect::<()>().await?;
        self.under_rules(|_| self.directories.change_as_root(Change::EndPurges { through })).await
    }

    async fn sweep_range(&self, whole: AddressRange) -> Result<(), Error> {
        let mut next = Some(whole.start);
        while let Some(start) = next {
            let range = &AddressRange { start, end: whole.end.clone() };
            let ask = async |route| match route {
                Route::Here => sweep(&self.owner, range.clone()).await,
                Route::To(peer) => peer.sweep(range.clone()).await,
            };
            let owner = || self.router.tables.current().bucket_at(&range.start).owner;
            next = self.under_rules(|_| self.router.at_node(owner(), &ask)).await?;
        }
        Ok(())
    }

    /// Calls `step` with the current rules until it succeeds, or another node has the work.
    async fn under_rules<T, F>(&self, step: impl Fn(Arc<Rules>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (began, timing, problem) = (Instant::now(), self.router.timing, Problem::default());
        loop {
            let attempt = async { step(self.examiner.rules(&Address::default()).await?).await };
            match Box::pin(attempt).await {
                Err(error @ Error::Unavailable(_)) if self.works_for_all() => {
                    if began.elapsed() > timing.request() {
                        problem.report(&error);
                    }
                    sleep(timing.retry()).await;
                }
                result => return result,
            }
        }
    }

    /// Moves all that is stale under `old`, and then has its renames forgotten.
    async fn finish_renames(&self, old: &Rules) -> Result<(), Error> {
        let mut next = Some(Address::default());
        while let Some(start) = next {
            let range = &AddressRange { start, end: None };
            let look = async |rules: Arc<Rules>| {
                self.examiner.examine(&rules, Role::Marker, range, MARKERS).await
            };
            let found = self.under_rules(look).await?;
            let sources = found.rows.iter().filter(|(name, _)| old.renames.is_stale(&name.path, 0));
            let work = Vec::from_iter(sources.map(|(name, _)| self.empty_out(old, &name.path)));
            stream::iter(work).buffer_unordered(DIRECTORIES).try_collect::<()>().await?;
            next = found.next;
        }
        let through = old.generation;
        self.under_rules(|_| self.directories.change_as_root(Change::EndRenames { through })).await
    }

    async fn empty_out(&self, old: &Rules, path: &Bytes) -> Result<(), Error> {
        for role in [Role::Entry, Role::Object] {
            let mut next = Some(Bytes::new());
            while let Some(first) = &next {
                let step = async |rules| self.mover.move_out(&rules, role, path, first).await;
                next = self.under_rules(step).await?;
            }
        }
        // Whatever has arrived since has renewed the marker. So the directory is not read again,
        // which would pass over every row that has left it.
        let drop_marker = async |rules: Arc<Rules>| {
            let name = Role::Marker.of(path);
            let marker = self.examiner.peek(&rules, &name).await?;
            let Some(marker) = marker.filter(|marker| old.renames.is_stale(path, marker.era))
            else {
                return Ok(());
            };
            let successor = rules.renames.name_of(path, marker.era);
            let mut plan = self.mover.plan(rules);
            // An empty directory gets its new marker in no other way.
            if successor != path && !plan.rules.is_linked(&successor) {
                match self.mover.require_directory(&mut plan, &successor).await {
                    Ok(()) | Err(Error::Refused(..)) => {}
                    Err(error) => return Err(error),
                }
            }
            plan.expect(&name, Some(&marker));
            plan.fence(path);
            plan.place(&name, None, false);
            let has_changed = matches!(plan.commit().await?, Verdict::Changed(_));
            if has_changed { Err(rules_changed()) } else { Ok(()) }
        };
        self.under_rules(drop_marker).await
    }

    /// Gives markers and entries to the directories of a volume from before there were any.
    async fn survey(&self) -> Result<(), Error> {
        let (all, rights) = (Listing::new(b"", true)?, Rights::ALL);
        let mut next = Some(Address::default());
        while next.is_some() {
            let page = self
                .under_rules(|_| self.listings.list(&rights, &all, next.clone(), MARKERS))
                .await?;
            let mut paths = Vec::from_iter(page.objects.iter().map(|info| path_of(&info.key)));
            paths.dedup();
            for marker in paths.into_iter().filter(|p| !p.is_empty()).map(|p| Role::Marker.of(p)) {
                let imply = async |rules: Arc<Rules>| {
                    self.dispatcher.try_to_imply(rules.generation, &marker).await.map_err(try_again)
                };
                self.under_rules(imply).await?;
            }
            next = page.next;
        }
        self.directories.change_as_root(Change::EndSurvey).await
    }

    async fn keep_pruning(&self) {
        loop {
            sleep(PRUNING_INTERVAL).await;
            for bucket in self.owner.buckets.served() {
                if let Err(error) = self.prune(&bucket).await {
                    tracing::debug!(%error, "cannot remove empty directories");
                }
                bucket.prune_progress.lock().old_through = bucket.history.last_commit();
            }
        }
    }

    /// Removes implied directories that are empty. It goes on while it finds many, and begins a
    /// pass only after a commit, so an idle bucket costs nothing.
    async fn prune(&self, bucket: &Served) -> Result<(), Error> {
        loop {
            let start = {
                let PruneProgress { next, began_after, .. } = &mut *bucket.prune_progress.lock();
                let last = Some(bucket.history.last_commit());
                if next.is_none() && std::mem::replace(began_after, last) == last {
                    return Ok(());
                }
                next.get_or_insert(bucket.range.start.clone()).clone()
            };
            let range = AddressRange { start, end: bucket.range.end.clone() };
            let found = examine(&self.owner.buckets, Role::Marker, range, MARKERS).await?;
            bucket.prune_progress.lock().next = found.next.clone();
            let work =
                found.rows.iter().map(|(name, marker)| self.prune_one(bucket, &name.path, marker));
            let work = stream::iter(Vec::from_iter(work)).buffer_unordered(DIRECTORIES);
            let gone = work.try_fold(0, async |sum, has_gone| Ok(sum + usize::from(has_gone)));
            let gone =
                gone.await.inspect_err(|_| bucket.prune_progress.lock().began_after = None)?;
            if found.next.is_none() || gone < MARKERS / 8 {
                return Ok(());
            }
        }
    }

    /// Returns whether the directory has gone.
    async fn prune_one(
        &self,
        bucket: &Served,
        path: &Bytes,
        marker: &Record,
    ) -> Result<bool, Error> {
        /// Among so many, one that has not expired is likely.
        const ROWS: usize = 4;

        let contents = atoll_placement::contents_of(path);
        for role in [Role::Object, Role::Entry] {
            let rows = examine(&self.owner.buckets, role, contents.clone(), ROWS).await?.rows;
            if !rows.is_empty() {
                // Expiry makes no commit, which would begin another pass.
                if rows.iter().all(|(_, record)| record.expires_at_ms.is_some()) {
                    bucket.prune_progress.lock().began_after = None;
                }
                return Ok(false);
            }
        }
        let is_young = marker.version > bucket.prune_progress.lock().old_through;
        if is_young || self.owner.buckets.rules().renames.touch(path) {
            bucket.prune_progress.lock().began_after = None;
            return Ok(false);
        }
        self.directories.change_as_root(Change::Prune { path: path.clone() }).await?;
        let marker = Role::Marker.of(path).address().alone();
        Ok(examine(&self.owner.buckets, Role::Marker, marker, 1).await?.rows.is_empty())
    }
}
