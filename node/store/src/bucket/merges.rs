//! Which files to merge next, and how much flushes slow down while merges lag.
//!
//! The policy is size-tiered: new files are merged into a run, and runs of like size into a larger
//! one. SlateDB's own does the same, but cannot tell outside a compactor whether there is work.

use std::time::Duration;

use bytes::Bytes;
use slatedb::compactor::{CompactionSpec, SourceId};
use slatedb::manifest::{Segment, SortedRun, VersionedManifest};

use super::lanes::Lane;
use super::packs::is_pack;

/// A segment's new files are merged once there are this many.
const UNMERGED_FILES: usize = 6;
/// Packs wait for more, since their flushes follow each other closely and overwrite much.
const UNMERGED_FILES_OF_PACKS: usize = 10;
/// The fewest files or runs in one merge, and the most runs.
const SOURCES: (usize, usize) = (4, 12);
/// Runs are of like size while none is more than so many times as large as a newer one.
const LIKE_SIZE: u64 = 4;

/// Flushes slow down beyond so many unmerged files, and beyond so many runs.
const SLOW_BEYOND: (usize, usize) = (12, 16);
/// They wait this long for each further one, and never longer than the second time. Writers then
/// wait for room in the buffer a little each, and none for as long as a merge takes.
const DELAY: (Duration, Duration) = (Duration::from_millis(35), Duration::from_millis(700));
/// Flushes stop at so many unmerged files or runs, each of which slows reads.
pub(super) const MAX_UNMERGED_FILES: usize = 36;
const MAX_RUNS: usize = 64;

/// The least and the most time between two looks of a compactor at its own progress.
const POLL: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));
/// In between, it waits a millisecond for each so much that it has to merge.
const POLL_BYTES_PER_MS: u64 = 192 << 10;

/// Whether a lane has work.
pub(super) fn is_due(lane: Lane, manifest: &VersionedManifest) -> bool {
    manifest.segments().iter().any(|segment| match lane {
        Lane::Short if is_pack(segment.prefix()) => segment.l0().len() >= UNMERGED_FILES_OF_PACKS,
        Lane::Short => segment.l0().len() >= UNMERGED_FILES,
        Lane::Long => runs_to_merge(segment).is_some(),
    })
}

/// The jobs for one place in a lane. Each job costs about ten calls to the volume, so those whose
/// files take no more than `spare_bytes` in all run beside the main one.
pub(super) fn jobs(
    lane: Lane,
    manifest: &VersionedManifest,
    mut spare_bytes: u64,
) -> Vec<CompactionSpec> {
    let mut segments =
        Vec::from_iter(manifest.segments().iter().filter(|_| is_due(lane, manifest)));
    segments.sort_by_key(|segment| match lane {
        Lane::Short => usize::MAX - segment.l0().len(),
        Lane::Long => usize::MAX - segment.compacted().len(),
    });
    let (mut jobs, mut has_main, mut unused_id) = (Vec::new(), false, unused_run_id(manifest));
    for segment in segments {
        let (sources, bytes, destination): (Vec<_>, u64, _) = match (lane, runs_to_merge(segment)) {
            (Lane::Short, _) if segment.l0().len() >= SOURCES.0 => {
                let files = segment.l0().iter();
                let bytes = files.clone().map(|file| file.estimate_size()).sum();
                unused_id += 1;
                (files.map(|file| SourceId::SstView(file.id)).collect(), bytes, unused_id - 1)
            }
            (Lane::Long, Some(runs @ [.., oldest])) => {
                let bytes = runs.iter().map(SortedRun::estimate_size).sum();
                (runs.iter().map(|run| SourceId::SortedRun(run.id)).collect(), bytes, oldest.id)
            }
            _ => continue,
        };
        match spare_bytes.checked_sub(bytes) {
            Some(rest) => spare_bytes = rest,
            None if std::mem::replace(&mut has_main, true) => continue,
            None => {}
        }
        jobs.push(CompactionSpec::for_segment(segment.prefix().clone(), sources, destination));
    }
    jobs
}

/// The job that merges all of a segment, unless that has no files.
pub(super) fn rewrite(manifest: &VersionedManifest, prefix: &Bytes) -> Option<CompactionSpec> {
    let segment = manifest.segment(prefix)?;
    let unmerged = segment.l0().iter().map(|file| SourceId::SstView(file.id));
    let runs = segment.compacted().iter().map(|run| SourceId::SortedRun(run.id));
    let sources = Vec::from_iter(unmerged.chain(runs));
    let destination = segment.compacted().last().map_or(unused_run_id(manifest), |run| run.id);
    (!sources.is_empty()).then(|| CompactionSpec::for_segment(prefix.clone(), sources, destination))
}

/// How long the next flush is to wait, or nothing if it has to wait for a merge.
pub(super) fn flush_delay(manifest: &VersionedManifest) -> Option<Duration> {
    let most = |count: fn(&Segment) -> usize| manifest.segments().iter().map(count).max();
    let files = most(|segment| segment.l0().len()).unwrap_or(0);
    let runs = most(|segment| segment.compacted().len()).unwrap_or(0);
    let excess = files.saturating_sub(SLOW_BEYOND.0) + runs.saturating_sub(SLOW_BEYOND.1);
    (files < MAX_UNMERGED_FILES && runs < MAX_RUNS).then(|| DELAY.1.min(DELAY.0 * excess as u32))
}

/// How often the next compactor is to look at its own progress. Each look takes several calls to the
/// volume, and a merge waits for a few of them. So a large merge gets no more than a small one.
pub(super) fn poll_interval(manifest: &VersionedManifest) -> Duration {
    let unmerged = manifest.segments().iter().flat_map(|segment| segment.l0());
    let bytes: u64 = unmerged.map(|file| file.estimate_size()).sum();
    Duration::from_millis(bytes / POLL_BYTES_PER_MS).clamp(POLL.0, POLL.1)
}

/// The newest consecutive runs of like size that are enough for a merge. If there are none, as when
/// large and small runs take turns, the smallest ones are merged before flushes would slow down.
fn runs_to_merge(segment: &Segment) -> Option<&[SortedRun]> {
    let runs = segment.compacted();
    let bytes = |some: &&[SortedRun]| some.iter().map(SortedRun::estimate_size).sum::<u64>();
    let smallest = || runs.windows(SOURCES.0).min_by_key(bytes);
    like_runs(runs).or_else(|| smallest().filter(|_| runs.len() >= SLOW_BEYOND.1))
}

fn like_runs(runs: &[SortedRun]) -> Option<&[SortedRun]> {
    (0..runs.len()).find_map(|first| {
        let mut smallest = u64::MAX;
        let is_alike = |run: &&SortedRun| {
            smallest = smallest.min(run.estimate_size());
            run.estimate_size() <= smallest * LIKE_SIZE
        };
        let end = first + runs[first..].iter().take_while(is_alike).count();
        (end - first >= SOURCES.0).then(|| &runs[first.max(end.saturating_sub(SOURCES.1))..end])
    })
}

/// A new run needs an id above those of all segments.
fn unused_run_id(manifest: &VersionedManifest) -> u32 {
    let runs = manifest.segments().iter().flat_map(|segment| segment.compacted());
    runs.map(|run| run.id + 1).max().unwrap_or(0)
}
