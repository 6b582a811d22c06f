//! Locks on keys.

use std::sync::Arc;
use std::time::Duration;

use atoll_api::limits;
use atoll_api::v1::locks_client::LocksClient;
use atoll_api::v1::{AcquireRequest, ReleaseRequest, RenewRequest};
use atoll_placement::Address;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::Error;
use crate::batch::catch_up_session;
use crate::error::Checked;
use crate::routing::Router;
use crate::write::{milliseconds, new_request_id};

/// The share of a lease that is counted on. Clocks may differ in rate by the rest.
const USABLE_SHARE: f64 = 0.95;
const RETRY: Duration = Duration::from_millis(100);

/// Takes locks, one after the other. It knows those that it holds, which is how deadlocks are found.
///
/// Locks are advisory: they stop nobody from reading or writing the key's object. They are granted
/// in order of arrival. To stop waiting, drop the future.
#[derive(Debug)]
pub struct Locker {
    router: Router,
    party: Bytes,
    lease: Duration,
    held: Arc<Mutex<Vec<Bytes>>>,
}

/// A lock that is held, and renewed in the background. Dropping it releases it in the background.
#[derive(Debug)]
#[must_use = "the lock is released when this is dropped"]
pub struct Lock {
    token: u64,
    place: Place,
    held: Arc<Mutex<Vec<Bytes>>>,
    /// When its lease ends. The channel closes once it is lost.
    lease_end: watch::Receiver<Instant>,
    renewer: JoinHandle<()>,
}

/// A request in a lock's queue.
#[derive(Clone, Debug)]
struct Ticket {
    router: Router,
    address: Address,
    request_id: Bytes,
}

/// Leaves the queue when it is dropped.
#[derive(Debug)]
struct Place {
    ticket: Ticket,
    has_left: bool,
}

impl Locker {
    pub(crate) fn new(router: Router) -> Self {
        Self {
            router,
            party: new_request_id(),
            lease: Duration::from_secs(15),
            held: Arc::default(),
        }
    }

    /// How long a lock outlasts a holder that has died, from 1 s to an hour. The default is 15 s.
    /// A lock is kept through a failover only if that takes less than two thirds of this.
    #[must_use]
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Waits until nobody else holds the lock. Fails with [`Error::Deadlock`] if that would never be.
    pub async fn lock(&mut self, key: impl AsRef<[u8]>) -> Result<Lock, Error> {
        self.wait_for(key.as_ref(), false).await
    }

    /// The same for a lock that others may share.
    pub async fn lock_shared(&mut self, key: impl AsRef<[u8]>) -> Result<Lock, Error> {
        self.wait_for(key.as_ref(), true).await
    }

    /// Takes the lock if nobody holds it.
    pub async fn try_lock(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Lock>, Error> {
        self.acquire(key.as_ref(), false, true).await
    }

    /// Shares the lock if that needs no waiting.
    pub async fn try_lock_shared(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Lock>, Error> {
        self.acquire(key.as_ref(), true, true).await
    }

    async fn wait_for(&self, key: &[u8], shared: bool) -> Result<Lock, Error> {
        Ok(self.acquire(key, shared, false).await?.expect("it waits until it holds the lock"))
    }

    async fn acquire(
        &self,
        key: &[u8],
        shared: bool,
        no_wait: bool,
    ) -> Result<Option<Lock>, Error> {
        let (address, request_id) = (Address::of(key).checked()?, new_request_id());
        let request = &AcquireRequest {
            key: address.key.clone(),
            request_id: request_id.clone(),
            shared,
            lease_ms: milliseconds(self.lease),
            party: self.party.clone(),
            held_keys: self.held.lock().clone(),
            no_wait,
        };
        limits::check_acquire(request).checked()?;
        let place = Place {
            ticket: Ticket { router: self.router.clone(), address, request_id },
            has_left: false,
        };
        loop {
            let asked = Instant::now();
            let reply = self.router.call(Some(&place.ticket.address), |link| async move {
                let seat = link.seat();
                let mut locks = LocksClient::new(seat.channel.clone());
                let reply = locks.acquire(link.request(request.clone())).await?;
                Ok(reply.map(|reply| (reply.token, seat.is_outside_session)))
            });
            match reply.await {
                Ok((Some(token), is_outside_session)) => {
                    // The new holder must see what the last one wrote.
                    if is_outside_session {
                        catch_up_session(&self.router).await?;
                    }
                    // After a slow reply too little of the lease is left, and asking again renews it.
                    if asked.elapsed() < self.lease / 2 {
                        return Ok(Some(self.keep(place, token, asked)));
                    }
                }
                Ok((None, _)) if no_wait => return Ok(None),
                Ok((None, _)) => {}
                Err(Error::Interrupted(_)) => return Err(Error::Deadlock),
                Err(error) => return Err(error),
            }
        }
    }

    fn keep(&self, place: Place, token: u64, asked: Instant) -> Lock {
        let (renewed, lease_end) = watch::channel(asked + self.lease.mul_f64(USABLE_SHARE));
        let renewer = tokio::spawn(place.ticket.clone().keep_renewing(self.lease, renewed));
        self.held.lock().push(place.ticket.address.key.clone());
        Lock { token, place, held: self.held.clone(), lease_end, renewer }
    }
}

impl Lock {
    /// The fencing token. It is higher than that of every earlier holder that this one does not
    /// share the lock with. Pass it to whatever the lock guards, so that it can refuse a holder that
    /// was paused beyond its lease.
    pub fn token(&self) -> u64 {
        self.token
    }

    /// Whether its lease still runs.
    pub fn is_held(&self) -> bool {
        !self.time_left().is_zero()
    }

    /// How much longer it is held if no renewal succeeds.
    pub fn time_left(&self) -> Duration {
        let end = self.lease_end.has_changed().ok().map(|_| *self.lease_end.borrow());
        end.map_or(Duration::ZERO, |end| end.saturating_duration_since(Instant::now()))
    }

    /// Resolves if the lock could not be renewed in time. Another may then hold it.
    pub async fn lost(&self) {
        let mut lease_end = self.lease_end.clone();
        while lease_end.changed().await.is_ok() {}
    }

    /// Releases the lock, and waits for that. If it fails, the lock ends with its lease.
    pub async fn release(mut self) -> Result<(), Error> {
        self.renewer.abort();
        let released = self.place.ticket.release().await;
        self.place.has_left = true;
        released
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.renewer.abort();
        let mut held = self.held.lock();
        if let Some(index) = held.iter().position(|key| *key == self.place.ticket.address.key) {
            held.swap_remove(index);
        }
    }
}

impl Ticket {
    /// Returns once the lock is lost.
    async fn keep_renewing(self, lease: Duration, lease_end: watch::Sender<Instant>) {
        let request =
            &RenewRequest { key: self.address.key.clone(), request_id: self.request_id.clone() };
        loop {
            let end = *lease_end.borrow();
            sleep_until(end - lease.mul_f64(0.7)).await;
            let asked = Instant::now();
            let renew = self.router.call(Some(&self.address), |link| async move {
                link.locks().renew(link.request(request.clone())).await
            });
            match timeout_at(end, renew).await {
                Ok(Ok(_)) => _ = lease_end.send_replace(asked + lease.mul_f64(USABLE_SHARE)),
                Ok(Err(Error::Unavailable(_))) if Instant::now() + RETRY < end => {
                    sleep(RETRY).await
                }
                _ => return,
            }
        }
    }

    async fn release(&self) -> Result<(), Error> {
        let request =
            &ReleaseRequest { key: self.address.key.clone(), request_id: self.request_id.clone() };
        let reply = self.router.call(Some(&self.address), |link| async move {
            link.locks().release(link.request(request.clone())).await
        });
        reply.await.map(drop)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| !self.has_left)
        {
            let ticket = self.ticket.clone();
            runtime.spawn(async move { ticket.release().await });
        }
    }
}
