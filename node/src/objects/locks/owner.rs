//! What the owner of a key does with its lock.
//!
//! The queue is a row, so it survives moves and failovers. Renewals are not logged. Instead a new
//! owner starts every lease anew.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use atoll_core::rows::{self, Row, RowValue};
use atoll_core::stored::LockQueue;
use atoll_core::stored::lock_queue::Entry;
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::pool::Lane;
use atoll_store::log::ROW_OVERHEAD_BYTES;
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tokio::sync::futures::OwnedNotified;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::xxh3_64;

use super::queue::{LockStep, grant};
use crate::objects::Owner;
use crate::objects::buckets::Served;
use crate::objects::claims::Mode;
use crate::objects::owner::latest;

/// How many releases in one bucket are remembered.
const RELEASES: usize = 1024;

/// An owner's answer to a step.
#[derive(Default)]
pub(crate) struct LockState {
    /// Set if the step's request holds the lock.
    pub(crate) token: Option<u64>,
    /// Only for [`LockStep::Inspect`].
    pub(crate) queue: Option<LockQueue>,
}

/// When the entries in one bucket's locks were last renewed.
pub(in crate::objects) struct Timers {
    began: Instant,
    locks: Mutex<HashMap<Address, Timer>>,
    /// Keeps a call that was still on its way from joining a queue again.
    released: Mutex<VecDeque<u64>>,
}

#[derive(Default)]
struct Timer {
    renewed: HashMap<Bytes, Instant>,
    changed: Arc<Notify>,
}

/// What a waiter waits for.
struct Turn {
    changed: OwnedNotified,
    first_lapse: Option<Instant>,
}

impl Default for Timers {
    fn default() -> Self {
        Self { began: Instant::now(), locks: Mutex::default(), released: Mutex::default() }
    }
}

impl Timers {
    /// Refuses a request that has been released.
    fn screen(&self, address: &Address, step: &LockStep) -> Result<(), Error> {
        let (mut released, name) =
            (self.released.lock(), |id: &Bytes| address.fingerprint(xxh3_64(id)));
        match step {
            LockStep::Release(request_id) => {
                released.truncate(RELEASES - 1);
                released.push_front(name(request_id));
            }
            LockStep::Acquire(entry) | LockStep::TryAcquire(entry)
                if released.contains(&name(&entry.request_id)) =>
            {
                return Err(Error::Invalid(
                    "the request has been released; use a new request id".into(),
                ));
            }
            _ => {}
        }
        Ok(())
    }

    fn lapses_at(&self, address: &Address, entry: &Entry) -> Instant {
        let renewed =
            self.locks.lock().get(address).and_then(|t| t.renewed.get(&entry.request_id).copied());
        renewed.unwrap_or(self.began) + Duration::from_millis(entry.lease_ms)
    }

    fn update(
        &self,
        address: &Address,
        queue: &LockQueue,
        renewed: Option<&Bytes>,
        has_changed: bool,
    ) -> Turn {
        let changed = {
            let mut locks = self.locks.lock();
            let timer = locks.entry(address.clone()).or_default();
            timer.renewed.extend(renewed.map(|id| (Bytes::copy_from_slice(id), Instant::now())));
            if has_changed || timer.renewed.len() > queue.entries.len() {
                let queued =
                    HashSet::<_>::from_iter(queue.entries.iter().map(|entry| &entry.request_id));
                timer.renewed.retain(|id, _| queued.contains(id));
            }
            if has_changed {
                timer.changed.notify_waiters();
            }
            let changed = timer.changed.clone().notified_owned();
            if queue.entries.is_empty() {
                locks.remove(address);
            }
            changed
        };
        Turn {
            changed,
            first_lapse: queue.entries.iter().map(|e| self.lapses_at(address, e)).min(),
        }
    }
}

impl Owner {
    /// Takes a step at the lock of a key. One that joins the queue waits a while for its turn.
    pub(crate) async fn lock(
        self: &Arc<Self>,
        address: Address,
        step: LockStep,
    ) -> Result<LockState, Error> {
        let patience = match &step {
            LockStep::Acquire(entry) => {
                self.router.timing.renewal().min(Duration::from_millis(entry.lease_ms) / 4)
            }
            _ => Duration::ZERO,
        };
        let deadline = Instant::now() + patience;
        loop {
            let bucket = self.buckets.taking_writes(&address).await?;
            let turn = self.lock_turns.claim(vec![(Mode::Exclusive, address.clone())], &[]).await;
            let (owner, address, step) = (self.clone(), address.clone(), step.clone());
            let once = async move {
                let _turn = turn;
                owner.take_lock_step(&bucket, &address, &step).await
            };
            let (state, Turn { changed, first_lapse }) = self.see_through(once).await?;
            if state.token.is_some() || Instant::now() >= deadline {
                return Ok(state);
            }
            let _ = timeout_at(first_lapse.unwrap_or(deadline).min(deadline), changed).await;
        }
    }

    async fn take_lock_step(
        &self,
        bucket: &Served,
        address: &Address,
        step: &LockStep,
    ) -> Result<(LockState, Turn), Error> {
        let (key, timers) = (rows::lock_key(address), &bucket.lock_timers);
        timers.screen(address, step)?;
        let empty = || LockQueue { address: Some(address.clone().into()), entries: Vec::new() };
        let before = latest(&bucket.store, &key).await?.unwrap_or_else(empty);
        let (mut queue, now) = (before.clone(), Instant::now());
        step.apply(&mut queue, |entry| timers.lapses_at(address, entry) <= now)?;

        let has_changed = queue != before;
        let room = match has_changed {
            // Each token takes up to 11 bytes.
            true => {
                let bytes =
                    key.len() + queue.encoded_len() + 11 * queue.entries.len() + ROW_OVERHEAD_BYTES;
                Some(self.buffer.reserve(Lane(bucket.store.id.0), bytes).await)
            }
            false => None,
        };
        let _kept = bucket.keep().await?;
        if let Some(room) = room {
            let (ticket, ()) = bucket.store.stage(room, |version| {
                grant(&mut queue, version);
                let value = (!queue.entries.is_empty()).then(|| queue.to_row_value());
                (vec![Row { key, value }], ())
            });
            // A lock that was lost with a node's memory would get a second holder.
            bucket.store.publish(self.log.until_stored(ticket).await);
        }
        let turn = timers.update(address, &queue, step.renews(), has_changed);
        // A successor begins only after this lease, and so after the renewal.
        self.buckets.check_lease()?;
        let own = queue.entries.iter().find(|entry| Some(&entry.request_id) == step.renews());
        let token = own.and_then(|entry| entry.token);
        Ok((LockState { token, queue: matches!(step, LockStep::Inspect).then_some(queue) }, turn))
    }
}
