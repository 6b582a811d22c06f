//! Turns the many small reads of a scan or a merge into a few large ones, side by side.
//!
//! SlateDB reads ahead by the same amount in every run that it merges, stops at the end of each
//! file, and starts over with each page of a listing. Here each run gets a share of the memory, and is
//! read on across files and pages. The shares go by the square root of the runs' sizes. That takes
//! the fewest round trips when runs are read in turn, as they are where each holds whole directories.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use atoll_core::rows::{Kind, RowRange};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use slatedb::PathResolver;
use slatedb::compactor::SourceId;
use slatedb::manifest::{SsTableView, VersionedManifest};
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;

use super::packs::Sources;

/// What SlateDB must read at a time to start a run's read-ahead. Shorter reads are of one key or
/// one page.
pub(super) const LONG_READ_BYTES: usize = 32 << 10;
/// A run's share is fetched in this many parts, so that two arrive while one is used.
const PARTS: u64 = 3;

pub(super) struct ReadAhead {
    manifest: u64,
    rows: Sources,
    /// Each file's run, and the stretch that is its index. Its rows are the next stretch.
    files: HashMap<Path, (usize, usize)>,
    runs: Vec<Run>,
    /// No read is answered before this has resolved.
    memory: Shared<BoxFuture<'static, Option<Arc<OwnedSemaphorePermit>>>>,
}

/// Files whose rows follow each other.
struct Run {
    segment: Bytes,
    /// Set until it is first read, if the pass begins at its first row.
    is_at_start: AtomicBool,
    /// What a scan reads, in its order.
    stretches: Vec<(Path, Range<u64>)>,
    share_bytes: u64,
    /// Consecutive pieces of the stretches, which have arrived or are on their way.
    parts: Mutex<VecDeque<Part>>,
    /// The farthest stretch and offset that has been asked for.
    reached: Mutex<(usize, u64)>,
}

#[derive(Clone)]
struct Part {
    stretch: usize,
    range: Range<u64>,
    /// Unset if the read has failed.
    content: Shared<BoxFuture<'static, Option<Bytes>>>,
}

impl ReadAhead {
    /// Plans for a pass over `rows` of the bucket at `root`, in the runs that are `wanted`. It
    /// holds about `bytes`, and reads nothing until the pass does.
    pub(super) fn plan(
        root: &Path,
        manifest: &VersionedManifest,
        rows: Sources,
        bytes: usize,
        wanted: impl Fn(SourceId) -> bool,
    ) -> Self {
        let paths = PathResolver::new(root.clone(), manifest);
        let (mut files, mut runs) = (HashMap::new(), Vec::new());
        let weight = |run: &[&SsTableView]| {
            (run.iter().map(|file| file.estimate_size()).sum::<u64>() as f64).sqrt()
        };
        let mut segments = Vec::new();
        for segment in manifest.segments() {
            let kind = segment.prefix();
            let is_passed =
                |rows: &&RowRange| kind.first() >= rows.start.first() && *kind < rows.end;
            let Some(rows) = rows.packs.iter().chain(&rows.plain).find(is_passed) else { continue };
            let unmerged = segment.l0().iter().filter(|file| wanted(SourceId::SstView(file.id)));
            let merged = segment.compacted().iter().filter(|r| wanted(SourceId::SortedRun(r.id)));
            let merged = merged.map(|run| Vec::from(run.tables_covering_range(rows.clone())));
            segments.push((
                kind,
                rows,
                Vec::from_iter(unmerged.map(|file| vec![file]).chain(merged)),
            ));
        }
        for (segment, rows, sources) in &segments {
            let sharing = segments.iter().filter(|other| are_read_together(other.0, segment));
            let total_weight =
                sharing.flat_map(|other| &other.2).map(|run| weight(run)).sum::<f64>();
            for source in sources {
                let mut stretches = Vec::new();
                for file in source {
                    let (path, info) = (paths.sst_path(&file.sst.id), &file.sst.info);
                    let index = info.index_offset..info.index_offset + info.index_len;
                    files.insert(path.clone(), (runs.len(), stretches.len()));
                    stretches.extend([(path.clone(), index), (path, 0..info.filter_offset)]);
                }
                let share_bytes = (bytes as f64 * weight(source) / total_weight) as u64;
                let share_bytes = share_bytes.max(2 * LONG_READ_BYTES as u64);
                let first_key = source.first().and_then(|file| file.sst.info.first_entry.as_ref());
                runs.push(Run {
                    segment: (*segment).clone(),
                    is_at_start: first_key.is_some_and(|key| rows.contains(key)).into(),
                    stretches,
                    share_bytes,
                    parts: Mutex::default(),
                    reached: Mutex::default(),
                });
            }
        }
        let memory = std::future::ready(None).boxed().shared();
        Self { manifest: manifest.id(), rows, files, runs, memory }
    }

    /// Has its first read wait for `memory`, which it then keeps for as long as it lasts.
    pub(super) fn holding(
        self,
        memory: impl Future<Output = Option<OwnedSemaphorePermit>> + Send + 'static,
    ) -> Self {
        Self { memory: memory.map(|permit| permit.map(Arc::new)).boxed().shared(), ..self }
    }

    /// Whether a read is waiting for that.
    pub(super) fn lacks_memory(&self) -> bool {
        self.memory.peek().is_none() && self.progress().iter().any(|reached| *reached != (0, 0))
    }

    /// Whether a pass over `rows` is a later part of the one that this was planned for.
    pub(super) fn suits(&self, manifest: &VersionedManifest, rows: &Sources) -> bool {
        let covers = |own: &Option<RowRange>, part: &Option<RowRange>| {
            part.iter().all(|part| own.iter().any(|o| o.start <= part.start && part.end <= o.end))
        };
        self.manifest == manifest.id()
            && covers(&self.rows.plain, &rows.plain)
            && covers(&self.rows.packs, &rows.packs)
    }

    pub(super) fn has_file(&self, path: &Path) -> bool {
        self.files.contains_key(path)
    }

    /// Changes whenever a run is read beyond all earlier reads.
    pub(super) fn progress(&self) -> Vec<(usize, u64)> {
        self.runs.iter().map(|run| *run.reached.lock()).collect()
    }

    /// Returns nothing if the caller has to read for itself.
    pub(super) async fn read(
        &self,
        store: &Arc<dyn ObjectStore>,
        path: &Path,
        range: Range<u64>,
    ) -> Option<Bytes> {
        let (run, index) = *self.files.get(path)?;
        let run = &self.runs[run];
        let has_range = |stretch: &usize| {
            let whole = &run.stretches[*stretch].1;
            whole.start <= range.start && range.end <= whole.end
        };
        let stretch = [index, index + 1].into_iter().find(has_range)?;
        run.reach((stretch, range.end));
        self.memory.clone().await;
        if stretch == 0 && run.is_at_start.load(Relaxed) {
            // SlateDB would open the runs four at a time, each with two reads in a row.
            let others = self.runs.iter().filter(|other| other.segment == run.segment);
            for run in others.filter(|run| run.is_at_start.swap(false, Relaxed)) {
                let start = run.stretches[0].1.start;
                run.take(store, 0, &(start..start), true);
            }
        }
        let is_long = stretch != index && range.end - range.start >= LONG_READ_BYTES as u64;
        // A copy, since a block that is cached would keep its whole part in memory.
        let mut content = Vec::with_capacity((range.end - range.start) as usize);
        for part in run.take(store, stretch, &range, is_long)? {
            let Some(bytes) = part.content.await else {
                run.parts.lock().clear();
                return None;
            };
            let offset = |at: u64| at.clamp(part.range.start, part.range.end) - part.range.start;
            content.extend_from_slice(
                bytes.get(offset(range.start) as usize..offset(range.end) as usize)?,
            );
        }
        Some(content.into())
    }
}

/// A pass goes through one segment after the other, so each may use all the memory. Only plain and
/// packed objects come in turn.
fn are_read_together(a: &[u8], b: &[u8]) -> bool {
    let has_objects =
        |segment| [[Kind::Object as u8], [Kind::Pack as u8]].iter().any(|k| k == segment);
    a == b || (has_objects(a) && has_objects(b))
}

impl Run {
    fn reach(&self, place: (usize, u64)) {
        let mut reached = self.reached.lock();
        *reached = place.max(*reached);
    }

    /// The parts that hold `range`. It lets go of those that are used up, and fetches more.
    fn take(
        &self,
        store: &Arc<dyn ObjectStore>,
        stretch: usize,
        range: &Range<u64>,
        may_start: bool,
    ) -> Option<Vec<Part>> {
        let mut parts = self.parts.lock();
        let has_start = |part: &Part| part.stretch == stretch && part.range.contains(&range.start);
        let first = parts.iter().position(has_start);
        if first.is_none() && !may_start {
            return None;
        }
        let passed = first.unwrap_or(parts.len());
        parts.drain(..passed);
        let mut next =
            parts.back().map_or((stretch, range.start), |last| (last.stretch, last.range.end));
        while next < (stretch, range.end) {
            parts.push_back(self.fetch(store, &mut next)?);
        }
        let is_needed = |part: &&Part| part.stretch == stretch && part.range.start < range.end;
        let needed = Vec::from_iter(parts.iter().take_while(is_needed).cloned());
        parts.retain(|part| (part.stretch, part.range.end) > (stretch, range.end));

        let mut held_bytes: u64 = parts.iter().map(|part| part.range.end - part.range.start).sum();
        while held_bytes + self.part_bytes() <= self.share_bytes
            && let Some(part) = self.fetch(store, &mut next)
        {
            held_bytes += part.range.end - part.range.start;
            parts.push_back(part);
        }
        Some(needed)
    }

    fn part_bytes(&self) -> u64 {
        (self.share_bytes / PARTS).max(LONG_READ_BYTES as u64)
    }

    /// Starts to read the part at a stretch and an offset, and moves those on.
    fn fetch(&self, store: &Arc<dyn ObjectStore>, next: &mut (usize, u64)) -> Option<Part> {
        if next.1 == self.stretches[next.0].1.end {
            *next = (next.0 + 1, self.stretches.get(next.0 + 1)?.1.start);
        }
        let (path, whole) = self.stretches[next.0].clone();
        let range = next.1..whole.end.min(next.1 + self.part_bytes());
        next.1 = range.end;
        let (store, wanted) = (store.clone(), range.clone());
        let read = tokio::spawn(async move { store.get_range(&path, wanted).await.ok() });
        let content = AbortOnDropHandle::new(read).map(|read| read.ok().flatten());
        Some(Part { stretch: next.0, range, content: content.boxed().shared() })
    }
}
