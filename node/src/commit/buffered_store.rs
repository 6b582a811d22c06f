//! The rows of one bucket: its part of the sequencer's buffer, in front of its store.

use std::sync::Arc;

use atoll_core::log::Ticket;
use atoll_core::rows::{self, Kind, RowRange};
use atoll_engine::{BucketKey, Frozen, Opening, Phase, Touch};
use atoll_placement::{Address, AddressRange, BucketId};
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::Lane;
use atoll_store::StorageError;
use atoll_store::bucket::{BucketStore, Checkpoint, Layout, Scanned};
use bytes::Bytes;
use tokio::sync::{Mutex, MutexGuard, Notify, watch};

use super::committer::{Backing, Committer, Observer};
use super::submission::Submission;

/// How many markers or entries are read at once for the sequencer's filter, and their size.
const DIRECTORY_ROWS: usize = 1000;
const DIRECTORY_BYTES: usize = 256 << 10;

pub(crate) struct BufferedStore {
    pub(crate) id: BucketId,
    /// What the sequencer knows it by.
    pub(crate) key: BucketKey,
    committer: Arc<Committer>,
    backing: Arc<Backing>,
    /// Held by whoever flushes.
    flush_turn: Mutex<()>,
}

impl BufferedStore {
    /// Adds a bucket to the sequencer, as one that is recovering.
    pub(crate) fn new(
        committer: Arc<Committer>,
        store: BucketStore,
        range: AddressRange,
        observers: Vec<Arc<dyn Observer>>,
    ) -> Self {
        let id = store.id;
        let opening = Opening {
            id,
            range,
            version: store.version(),
            may_hold_blobs: store.may_have(Kind::HeldBlob),
            receipts_before_ms: store.may_have(Kind::Receipt).then(unix_ms),
            may_have_directories: store.may_have(Kind::Marker) || store.may_have(Kind::Entry),
        };
        let backing = Arc::new(Backing { store, observers, flush_due: Notify::new() });
        let key = committer.add(opening, backing.clone());
        Self { id, key, committer, backing, flush_turn: Mutex::default() }
    }

    /// Opens it to all jobs.
    pub(crate) fn serve(&self) {
        self.committer.serve(self.key);
    }

    /// A published row, if the buffer knows it. The inner `None` is a deleted row.
    pub(crate) fn buffered(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let sequencer = self.committer.sequencer();
        sequencer.buckets.published(self.key, key).map(|row| row.value.map(Bytes::copy_from_slice))
    }

    /// A published row.
    pub(crate) async fn published(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        match self.buffered(key) {
            Some(value) => Ok(value),
            // Boxed, because SlateDB's futures are large.
            None => Box::pin(self.backing.store.get(key)).await,
        }
    }

    /// The first published rows of a range, as of one instant. It stops before the row that would
    /// pass a limit, but always makes progress.
    pub(crate) async fn scan(
        &self,
        range: RowRange,
        max_rows: usize,
        max_bytes: usize,
    ) -> Result<Scanned, StorageError> {
        let buffered = |range: &RowRange, rows| {
            let mut sequencer = self.committer.sequencer();
            (sequencer.buckets.overlay(self.key, range, rows, max_bytes), sequencer)
        };
        self.backing.store.scan(range, (max_rows, max_bytes), buffered).await
    }

    /// Shows the sequencer all its markers and entries, if that keeps looking for ones it lacks.
    pub(crate) async fn show_directories(&self) -> Result<(), StorageError> {
        if !self.committer.sequencer().wants_directories(self.key) {
            return Ok(());
        }
        for kind in [Kind::Marker, Kind::Entry] {
            let mut next = Some(rows::all_of(kind).start);
            while let Some(start) = next {
                let found = self
                    .scan(start..rows::all_of(kind).end, DIRECTORY_ROWS, DIRECTORY_BYTES)
                    .await?;
                let (keys, is_last) = (
                    found.rows.iter().map(|row| &row.0),
                    kind == Kind::Entry && found.next.is_none(),
                );
                self.committer.sequencer().show_directories(self.key, keys, is_last);
                next = found.next;
            }
        }
        Ok(())
    }

    /// About how much its SlateDB takes on the volume. Large values lie outside it.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.backing.store.size_bytes()
    }

    /// Resolves when the log asks for commits to be flushed that it has.
    pub(crate) async fn until_log_asks(&self, rounds: &mut watch::Receiver<Ticket>) {
        while rounds.changed().await.is_ok() {
            let through = *rounds.borrow();
            if self
                .committer
                .sequencer()
                .buckets
                .first_unflushed_in(self.key)
                .is_some_and(|first| first <= through)
            {
                return;
            }
        }
    }

    /// Resolves when the buffer needs it to flush, or when its database has stopped by itself.
    pub(crate) async fn until_flush_due(&self) {
        tokio::select! {
            () = self.backing.store.until_closed() => return,
            () = self.backing.flush_due.notified() => {}
        }
        let only_staged = {
            let buckets = &self.committer.sequencer().buckets;
            buckets.last_staged(self.key).filter(|_| !buckets.has_published(self.key))
        };
        if let Some(ticket) = only_staged {
            self.committer.log.until_durable(ticket).await;
        }
    }

    /// Flushes every durable commit. After a failure the commits stay buffered, and the next call
    /// opens the database anew if it has to.
    pub(crate) async fn flush(&self) -> Result<(), StorageError> {
        let _turn = self.flush_turn.lock().await;
        if self.backing.store.is_closed() {
            self.backing.store.reopen().await?;
        }
        self.flush_published().await
    }

    /// Has it refuse writes while it cannot flush, or take them again.
    pub(crate) fn set_faulty(&self, is_faulty: bool) {
        self.committer.set_faulty(self.key, is_faulty);
    }

    /// Flushes, and frees what space it can on a volume that is short of room.
    pub(crate) async fn reclaim(&self) -> Result<(), StorageError> {
        let flushed = {
            let _turn = self.flush_turn.lock().await;
            // Opening it anew could fence the owner that it has been handed to.
            if self.backing.store.is_closed() {
                return Ok(());
            }
            self.flush_published().await
        };
        // A flush that lacks room may get it from this.
        self.backing.store.reclaim().await.and(flushed)
    }

    /// The caller must hold the turn to flush.
    async fn flush_published(&self) -> Result<(), StorageError> {
        loop {
            let (was_left_over, frozen) = {
                let mut sequencer = self.committer.sequencer();
                (sequencer.buckets.has_frozen(self.key), sequencer.begin_flush(self.key))
            };
            self.store_frozen(frozen).await?;
            if !was_left_over {
                return Ok(());
            }
        }
    }

    async fn store_frozen(&self, frozen: Option<Frozen>) -> Result<(), StorageError> {
        if let Some(frozen) = frozen {
            // Otherwise a loss of memory could leave a transaction in only some of its buckets.
            self.committer.log.until_stored(frozen.last_ticket).await;
            let _memory =
                self.committer.flush_memory.reserve(Lane(self.id.0), frozen.flush_bytes()).await;
            self.backing.store.flush(frozen.version, || frozen.rows()).await?;
        }
        self.committer.end_flush(self.key);
        Ok(())
    }

    /// Has the next flush make it possible to split the bucket at these addresses.
    pub(crate) async fn prepare_cuts(&self, cuts: &[Address]) {
        self.backing.store.prepare_cuts(cuts);
        let layout = self.layout().await;
        // A flush needs a commit. If this one fails, the split is called off.
        if !cuts.iter().all(|cut| layout.allows_cut(cut))
            && let Ok(staged) =
                Submission::new(&self.committer).stage_unheld(&mut Touch(self.key)).await
        {
            self.committer.log.until_durable(staged.ticket.unwrap_or_default()).await;
        }
    }

    /// Says where the bucket can be split now.
    pub(crate) async fn layout(&self) -> Layout {
        self.backing.store.layout().await
    }

    /// Ends its writes for a hand-over, and flushes the last of them. If that fails, it takes
    /// writes again, and this returns false.
    pub(crate) async fn close_to_writes(&self) -> bool {
        self.set_phase(Phase::Draining);
        loop {
            let change = self.committer.next_change();
            if !self.committer.sequencer().buckets.is_pinned(self.key) {
                break;
            }
            change.await;
        }
        self.set_phase(Phase::Closing);
        let last_staged = self.committer.sequencer().buckets.last_staged(self.key);
        self.committer.log.until_durable(last_staged.unwrap_or_default()).await;
        let is_flushed = self.flush().await.is_ok();
        self.set_phase(if is_flushed { Phase::Closed } else { Phase::Open });
        is_flushed
    }

    fn set_phase(&self, phase: Phase) {
        self.committer.sequencer().buckets.set_phase(self.key, phase);
        self.committer.announce_change();
    }

    /// Whether no hand-over of it has begun.
    pub(crate) fn is_open(&self) -> bool {
        self.committer.sequencer().buckets.phase(self.key) == Phase::Open
    }

    /// Takes it out of the sequencer, and closes its database. It must be closed to writes.
    pub(crate) async fn close(&self) {
        self.committer.remove(self.key);
        self.backing.store.close().await;
    }

    /// Waits for a flush that is under way. Returns nothing if the last one has failed.
    pub(crate) async fn prepare_cut(&self) -> Option<Cut<'_>> {
        let _turn = self.flush_turn.lock().await;
        let has_failed = self.committer.sequencer().buckets.has_frozen(self.key);
        (!has_failed && !self.backing.store.is_closed()).then_some(Cut {
            store: self,
            frozen: None,
            _turn,
        })
    }
}

/// The one right to flush a bucket, for a backup that has yet to say up to where.
pub(crate) struct Cut<'a> {
    store: &'a BufferedStore,
    frozen: Option<Frozen>,
    _turn: MutexGuard<'a, ()>,
}

impl Cut<'_> {
    /// Sets apart all commits that are durable now. Call it once.
    pub(crate) fn make(&mut self) {
        self.frozen = self.store.committer.sequencer().begin_flush(self.store.key);
    }

    /// Flushes those and no more.
    pub(crate) async fn keep(self) -> Result<Checkpoint, StorageError> {
        self.store.store_frozen(self.frozen).await?;
        self.store.backing.store.checkpoint().await
    }
}
