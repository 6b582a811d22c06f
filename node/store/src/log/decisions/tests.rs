//! A driver and the owners that read its log, on an object store and on a local disk.

use std::time::Duration;

use atoll_api::VolumeLocation;
use atoll_core::Ballot;
use atoll_placement::NodeId;
use atoll_runtime::lease::Timing;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;

use super::files::WINDOW_SLOTS;
use super::{DecisionLog, committed_among};
use crate::Volume;

const DRIVER: NodeId = NodeId(7);

async fn on_both_volumes(test: impl AsyncFn(&Volume, DecisionLog)) {
    let folder = tempfile::tempdir().unwrap();
    let local = Volume::open(&VolumeLocation::Folder(folder.path().into())).await.unwrap();
    for volume in [Volume::in_memory().await, local] {
        let timing = Timing { lease: Duration::from_secs(600) };
        test(&volume, DecisionLog::new(volume.clone(), DRIVER, timing)).await;
    }
}

fn begin(log: &DecisionLog, number: u64) -> Ballot {
    Ballot { driver: DRIVER, number, first_slot: log.first_slot() }
}

async fn has_committed(volume: &Volume, ballot: Ballot) -> bool {
    committed_among(volume, &[ballot]).await.unwrap().contains(&ballot)
}

#[tokio::test]
async fn a_ballot_that_an_owner_has_found_undecided_never_commits_and_later_ones_do() {
    on_both_volumes(async |volume, mut log| {
        for number in (0..40).step_by(4) {
            let ballots = [0, 1, 2, 3].map(|more| begin(&log, number + more));
            for ballot in &ballots[..3] {
                assert!(log.takes(ballot.first_slot) && log.commit(vec![ballot.number]).await);
            }
            let found = committed_among(volume, &ballots).await.unwrap();
            assert_eq!(found, ballots[..3].iter().copied().collect());

            assert!(!log.commit(vec![ballots[3].number]).await);
            assert!(!log.takes(ballots[3].first_slot) && !has_committed(volume, ballots[3]).await);
        }
    })
    .await;
}

#[tokio::test]
async fn a_driver_and_an_owner_that_race_agree() {
    on_both_volumes(async |volume, mut log| {
        for number in (0..200).step_by(4) {
            // After these the log has an annex, if it can have one.
            for earlier in 1..4 {
                log.commit(vec![number + earlier]).await;
            }
            let ballot = begin(&log, number);
            let (decided, found) =
                tokio::join!(log.commit(vec![number]), has_committed(volume, ballot));
            assert_eq!((decided, has_committed(volume, ballot).await), (found, found));
        }
    })
    .await;
}

#[tokio::test]
async fn a_ballot_commits_only_where_an_owner_would_look_and_spent_slots_leave_nothing() {
    on_both_volumes(async |volume, mut log| {
        let ballot = begin(&log, 0);
        for number in 1..WINDOW_SLOTS {
            log.commit(vec![number]).await;
            log.rest(true);
        }
        assert!(log.takes(ballot.first_slot) && log.commit(vec![ballot.number]).await);
        log.rest(true);
        assert!(!log.takes(ballot.first_slot) && log.commit(vec![WINDOW_SLOTS]).await);
        assert!(has_committed(volume, ballot).await);

        log.rest(true);
        volume.delete(log.take_spent(&[])).await.unwrap();
        let files: Vec<_> = volume.files(&"decisions".into()).try_collect().await.unwrap();
        assert_eq!(files, []);
    })
    .await;
}

#[tokio::test]
async fn a_frame_that_came_too_late_never_counts_whichever_spent_files_are_gone() {
    on_both_volumes(async |volume, mut log| {
        for number in 1..4 {
            log.commit(vec![number]).await;
        }
        let (ballot, spent_before) = (begin(&log, 0), log.take_spent(&[]));
        assert!(!has_committed(volume, ballot).await && !log.commit(vec![ballot.number]).await);
        for path in spent_before.into_iter().chain(log.take_spent(&[])).rev() {
            let content = volume.read_bare(&path).await.unwrap();
            volume.delete(vec![path.clone()]).await.unwrap();
            assert!(!has_committed(volume, ballot).await, "without {path}");
            if let Some(content) = content {
                volume.store().put(&path, content.into()).await.unwrap();
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_ballot_that_an_owner_never_confirms_keeps_only_the_slots_that_it_could_lie_in() {
    let volume = &Volume::in_memory().await;
    let mut log =
        DecisionLog::new(volume.clone(), DRIVER, Timing { lease: Duration::from_secs(600) });
    let ballot = begin(&log, 7);
    for number in 0..10 * WINDOW_SLOTS {
        log.commit(vec![number]).await;
    }
    volume.delete(log.take_spent(&[ballot.first_slot])).await.unwrap();
    let files: Vec<_> = volume.files(&"decisions".into()).try_collect().await.unwrap();
    assert!(files.len() as u64 == WINDOW_SLOTS + 1 && has_committed(volume, ballot).await);
}
