//! Keeps one use of memory within its share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use crate::Error;

/// How long a gRPC client may send nothing while others wait for the memory of its request.
const STALL: Duration = Duration::from_secs(5);
const STALL_INTERVAL: Duration = Duration::from_millis(100);

/// Reservations that can get stuck together, such as those that wait for one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Lane(pub u64);

/// A share of memory. Those who need more than is free wait, in order of arrival.
///
/// No lane gets more than half, so a dead node or a stuck bucket holds up nobody else.
#[derive(Clone)]
pub struct Pool {
    free: Arc<Semaphore>,
    lanes: Arc<Mutex<HashMap<Lane, Arc<Semaphore>>>>,
    waiters: Arc<AtomicUsize>,
    capacity_bytes: usize,
}

/// Counts as one of a pool's waiters until it is dropped.
struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Memory taken from a [`Pool`], which returns to it on drop.
pub struct Reservation {
    in_pool: OwnedSemaphorePermit,
    in_lane: Option<OwnedSemaphorePermit>,
}

impl Pool {
    /// A pool with all of its memory free.
    pub fn new(capacity_bytes: usize) -> Self {
        Self {
            free: Arc::new(Semaphore::new(capacity_bytes)),
            lanes: Arc::default(),
            waiters: Arc::default(),
            capacity_bytes,
        }
    }

    /// Waits for `bytes`. Whoever needs more than a lane holds gets the whole lane.
    pub async fn reserve(&self, lane: Lane, bytes: usize) -> Reservation {
        let take = async |from: Arc<Semaphore>| {
            let _waiter = (from.available_permits() < self.permits(bytes) as usize).then(|| {
                self.waiters.fetch_add(1, Relaxed);
                Waiter(&self.waiters)
            });
            from.acquire_many_owned(self.permits(bytes)).await.expect("a pool is never closed")
        };
        let in_lane = Some(take(self.lane(lane)).await);
        Reservation { in_pool: take(self.free.clone()).await, in_lane }
    }

    /// Takes `bytes` outside any lane, if they are free.
    pub fn try_reserve(&self, bytes: usize) -> Option<Reservation> {
        let in_pool = self.free.clone().try_acquire_many_owned(self.permits(bytes)).ok()?;
        Some(Reservation { in_pool, in_lane: None })
    }

    /// A reservation of no bytes, which waits behind nobody.
    pub fn nothing(&self) -> Reservation {
        self.try_reserve(0).expect("a pool is never closed")
    }

    /// Whether anyone is waiting for it.
    pub fn is_wanted(&self) -> bool {
        self.waiters.load(Relaxed) > 0
    }

    /// Waits for a client that holds a part of it. Gives up if the client stalls while others wait.
    pub async fn unless_stalled<T>(&self, client: impl Future<Output = T>) -> Result<T, Error> {
        let is_in_the_way = async {
            sleep(STALL).await;
            while !self.is_wanted() {
                sleep(STALL_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            sent = client => Ok(sent),
            () = is_in_the_way => Err(Error::Unavailable(
                "the request has stalled, and others need its memory".into(),
            )),
        }
    }

    /// The most that one lane gets.
    pub fn lane_bytes(&self) -> usize {
        self.capacity_bytes / 2
    }

    /// How much can be reserved without waiting. It is nothing while others wait.
    pub fn free_bytes(&self) -> usize {
        self.free.available_permits()
    }

    /// How much is reserved now.
    pub fn used_bytes(&self) -> usize {
        self.capacity_bytes - self.free.available_permits()
    }

    fn lane(&self, lane: Lane) -> Arc<Semaphore> {
        let mut lanes = self.lanes.lock();
        if !lanes.contains_key(&lane) {
            lanes.retain(|_, other| Arc::strong_count(other) > 1);
        }
        lanes
            .entry(lane)
            .or_insert_with(|| Arc::new(Semaphore::new(self.capacity_bytes / 2)))
            .clone()
    }

    fn permits(&self, bytes: usize) -> u32 {
        bytes.min(self.capacity_bytes / 2).try_into().unwrap_or(u32::MAX)
    }
}

impl Reservation {
    /// Its size.
    pub fn bytes(&self) -> usize {
        self.in_pool.num_permits()
    }

    /// Adds another reservation of the same pool, and of the same lane or none.
    pub fn merge(&mut self, other: Self) {
        self.in_pool.merge(other.in_pool);
        match (&mut self.in_lane, other.in_lane) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (ours, theirs) => *ours = ours.take().or(theirs),
        }
    }

    /// Takes up to `bytes` out of this one, and out of its lane.
    pub fn split(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.in_pool.num_permits());
        let in_pool = self.in_pool.split(bytes).expect("it has that many");
        self.shrink_to(self.in_pool.num_permits());
        Self { in_pool, in_lane: None }
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        for permit in self.in_lane.iter_mut().chain([&mut self.in_pool]) {
            drop(permit.split(permit.num_permits().saturating_sub(bytes)));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_stuck_lane_leaves_room_for_any_request_of_another() {
        let pool = Pool::new(100);
        let reserve = |lane, bytes| pool.reserve(Lane(lane), bytes).now_or_never();
        let mut stuck = reserve(1, 999).unwrap();
        assert!(reserve(1, 1).is_none());

        let other = reserve(2, 999).unwrap();
        assert!(reserve(3, 1).is_none());
        drop(other);
        stuck.shrink_to(10);
        assert!(reserve(1, 40).is_some() && pool.used_bytes() == 10);
    }
}
