//! Limits the connections of a gRPC port, and of the HTTP port, where all stay strangers.
//!
//! Peers use the same port as clients, and clients must not be able to shut them out. Only a call
//! tells the two apart. So a new connection is a *stranger*, whose place goes to a newer one when
//! there are too many. Its first admitted call makes it a peer, or one of a limited number of clients.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

pub(super) const MAX_STRANGERS: usize = 512;
/// A stranger has at least this long for its handshake and its first call.
const GRACE: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(10);

pub(super) struct Seats {
    max_clients: usize,
    clients: Arc<Semaphore>,
    /// In order of arrival.
    strangers: Mutex<BTreeMap<u64, (Instant, CancellationToken)>>,
}

/// One connection's place.
pub struct Seat {
    seats: Arc<Seats>,
    /// No other connection of the port has had it.
    pub number: u64,
    sent_bytes: AtomicU64,
    standing: Mutex<Standing>,
    /// Tells the connection to end.
    pub(super) lost: CancellationToken,
}

enum Standing {
    Stranger,
    Client { _permit: OwnedSemaphorePermit },
    Peer,
}

/// A client that has found no place.
#[derive(Debug, thiserror::Error)]
#[error(
    "this node has its limit of {0} connections of clients; share them, or give the nodes more \
     memory"
)]
pub(crate) struct TooManyClients(usize);

impl Seats {
    pub(super) fn new(max_clients: usize) -> Arc<Self> {
        let clients = Arc::new(Semaphore::new(max_clients));
        Arc::new(Self { max_clients, clients, strangers: Mutex::default() })
    }

    /// Waits for a stranger's place. Each `number` must be higher than the last.
    pub(super) async fn enter(self: &Arc<Self>, number: u64) -> Arc<Seat> {
        while !self.make_room() {
            sleep(RETRY).await;
        }
        let (lost, standing) = (CancellationToken::new(), Mutex::new(Standing::Stranger));
        self.strangers.lock().insert(number, (Instant::now(), lost.clone()));
        Arc::new(Seat {
            seats: self.clone(),
            number,
            sent_bytes: AtomicU64::new(0),
            standing,
            lost,
        })
    }

    fn make_room(&self) -> bool {
        let mut strangers = self.strangers.lock();
        if strangers.len() < (self.max_clients / 2).clamp(1, MAX_STRANGERS) {
            return true;
        }
        let oldest = strangers.first_entry().filter(|oldest| oldest.get().0.elapsed() >= GRACE);
        oldest.map(|oldest| oldest.remove().1.cancel()).is_some()
    }
}

impl Seat {
    pub(super) fn note_sent(&self, bytes: usize) {
        self.sent_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// How much its connection has taken from this process.
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes.load(Relaxed)
    }

    /// Closes its connection.
    pub fn end(&self) {
        self.lost.cancel();
    }

    pub(crate) fn take_as_client(&self) -> Result<(), TooManyClients> {
        let (mut standing, seats) = (self.standing.lock(), &self.seats);
        if matches!(*standing, Standing::Stranger) {
            let permit = seats.clients.clone().try_acquire_owned();
            *standing =
                Standing::Client { _permit: permit.or(Err(TooManyClients(seats.max_clients)))? };
            seats.strangers.lock().remove(&self.number);
        }
        Ok(())
    }

    pub(crate) fn take_as_peer(&self) {
        if matches!(
            std::mem::replace(&mut *self.standing.lock(), Standing::Peer),
            Standing::Stranger
        ) {
            self.seats.strangers.lock().remove(&self.number);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.strangers.lock().remove(&self.number);
    }
}
