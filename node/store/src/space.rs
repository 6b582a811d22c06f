//! How much more data a volume takes.
//!
//! New data is refused while there is still room for what must go on: heartbeats, deletes,
//! failovers, and the flushes and compactions that give space back.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use atoll_api::Reason;
use atoll_runtime::{Error, Problem};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::folder::Disk;
use crate::{StorageError, Volume};

const DISK_INTERVAL: Duration = Duration::from_millis(200);
/// Stored bytes are counted by listing all files, which costs a request for each thousand. So that
/// is done this often, and sooner only when the limit may be near.
const COUNT_INTERVAL: Duration = Duration::from_secs(300);
const SHORTEST_COUNT_INTERVAL: Duration = Duration::from_secs(2);
/// The pause between two counts is at least this many times as long as one took.
const PAUSES_PER_COUNT: u32 = 10;

/// There is no room for new data.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the volume is full: {0}")]
pub struct Full(String);

impl From<Full> for Error {
    fn from(error: Full) -> Self {
        Self::Refused(Reason::Full, error.to_string())
    }
}

/// What the nodes need in order to go on.
#[derive(Clone, Copy, Debug)]
pub struct Needs {
    /// How many there are.
    pub nodes: u64,
    /// Of all of them together.
    pub working_bytes: u64,
}

/// What a node may write before a file is deleted: its buffer, and a copy of its largest bucket.
#[derive(Default)]
pub struct WorkingBytes {
    /// This node's.
    pub own: AtomicU64,
    /// The sum over all nodes, as the leader has last told it.
    pub all: AtomicU64,
}

/// One measurement, and what this node has admitted since.
#[derive(Clone, Default)]
struct Room {
    bytes: u64,
    admitted_bytes: u64,
    /// How many nodes share it.
    nodes: u64,
    has_refused: bool,
    /// What to tell a writer who finds it used up.
    cause: String,
}

/// The room that is left on a volume, as one node sees it.
pub struct Space {
    /// The volume that it measures.
    pub volume: Volume,
    /// What it keeps free for the nodes' own work.
    pub working_bytes: Arc<WorkingBytes>,
    limit_bytes: Option<u64>,
    /// On the disk, and below the limit. Each is unset until it has been measured.
    rooms: Mutex<[Option<Room>; 2]>,
    running_out: Notify,
}

impl Space {
    /// It admits everything until it has measured. `limit_bytes` is the volume's `sizeLimit`.
    pub fn new(volume: Volume, limit_bytes: Option<u64>) -> Self {
        let (working_bytes, rooms, running_out) = Default::default();
        Self { volume, working_bytes, limit_bytes, rooms, running_out }
    }

    /// Takes room for new data, or refuses it.
    pub fn admit(&self, bytes: u64) -> Result<(), Full> {
        let mut rooms = self.rooms.lock();
        let is_short = |room: &&mut Room| room.admitted_bytes + bytes >= room.bytes;
        if let Some(room) = rooms.iter_mut().flatten().find(is_short) {
            room.has_refused = true;
            self.running_out.notify_one();
            return Err(Full(room.cause.clone()));
        }
        for room in rooms.iter_mut().flatten() {
            room.admitted_bytes += bytes;
            // The others may have taken as much, and each byte is in the log and in a bucket.
            if room.admitted_bytes * room.nodes * 4 > room.bytes {
                self.running_out.notify_one();
            }
        }
        Ok(())
    }

    /// Refuses more of an upload once no room is left. What was admitted for it counts only until
    /// the next measurement, so others may have been promised the same room.
    pub fn admit_next_chunk(&self) -> Result<(), Full> {
        self.admit(0)
    }

    /// Whether there is no room, or a write has just been refused.
    pub fn is_short(&self) -> bool {
        self.shortage().is_some()
    }

    /// The refusal that new data gets now, if any.
    pub fn shortage(&self) -> Option<Full> {
        let rooms = self.rooms.lock();
        let room = rooms.iter().flatten().find(|room| room.bytes == 0 || room.has_refused)?;
        Some(Full(room.cause.clone()))
    }

    /// Never returns.
    pub async fn keep_measuring(&self, needs: impl Fn() -> Needs) {
        tokio::join!(self.keep_measuring_disk(&needs), self.keep_counting(&needs));
    }

    async fn keep_measuring_disk(&self, needs: impl Fn() -> Needs) {
        while let Some(disk) = self.volume.disk().await {
            // The log reports a disk that fails. Some network file systems report no size at all.
            let disk = disk.ok().filter(|disk| disk.size_bytes > 0);
            let room = disk.map(|disk| room_on(disk, needs()));
            self.rooms.lock()[0] = room;
            sleep(DISK_INTERVAL).await;
        }
    }

    async fn keep_counting(&self, needs: impl Fn() -> Needs) {
        let Some(limit_bytes) = self.limit_bytes else { return std::future::pending().await };
        let problem = Problem::default();
        loop {
            let began = Instant::now();
            let counted = self.count(limit_bytes, needs()).await;
            sleep(SHORTEST_COUNT_INTERVAL.max(began.elapsed() * PAUSES_PER_COUNT)).await;
            match counted {
                Ok(()) => problem.clear(),
                Err(ref error) => problem.report(error),
            }
            if counted.is_ok() && !self.is_short() {
                let _ = timeout(COUNT_INTERVAL, self.running_out.notified()).await;
            }
        }
    }

    async fn count(&self, limit_bytes: u64, needs: Needs) -> Result<(), StorageError> {
        let stored_bytes = self.volume.stored_bytes().await?;
        let cause = format!(
            "it held {} when it was last counted, and more would pass its size limit of {}; \
             delete data, or raise sizeLimit",
            mebibytes(stored_bytes),
            mebibytes(limit_bytes)
        );
        let bytes = limit_bytes.saturating_sub(stored_bytes);
        self.rooms.lock()[1] = Some(Room { bytes, nodes: needs.nodes, cause, ..Room::default() });
        Ok(())
    }
}

fn room_on(disk: Disk, Needs { nodes, working_bytes }: Needs) -> Room {
    if disk.lacks_inodes {
        let cause = "its file system has hardly any inodes left; delete data, or enlarge it";
        return Room { cause: cause.into(), ..Room::default() };
    }
    let kept_bytes = (disk.floor_bytes() + working_bytes).min(disk.size_bytes / 2);
    let cause = format!(
        "{} of {} are free, and {} are kept for deletes, compaction and failover; delete data, \
         or enlarge it",
        mebibytes(disk.free_bytes),
        mebibytes(disk.size_bytes),
        mebibytes(kept_bytes)
    );
    Room { bytes: disk.free_bytes.saturating_sub(kept_bytes), nodes, cause, ..Room::default() }
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20))
}
