//! The connections to one address, and whether it is worth calling.

use std::sync::Arc;
use std::time::Duration;

use atoll_api::headers;
use atoll_api::net::{self, BadAddress, Dialer};
use atoll_api::password::Login;
use atoll_api::v1::cluster_client::ClusterClient;
use atoll_api::v1::directories_client::DirectoriesClient;
use atoll_api::v1::locks_client::LocksClient;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::queries_client::QueriesClient;
use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tonic::Request;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;

/// How long a node may stay silent after a ping before its calls go elsewhere.
pub(super) const PATIENCE: Duration = Duration::from_secs(1);
/// For how long a node is passed over each time that it fails.
const RESTS: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_secs(3))
    .with_max_delay(Duration::from_secs(120))
    .without_max_times();
/// How many of the main connection's streams may be waiting for locks or for changes.
const MAIN_SEATS: usize = net::MAX_STREAMS as usize / 4;

/// The way to the endpoint, or straight to a node.
pub(crate) struct Link {
    pub(super) address: String,
    pub(super) channel: Channel,
    /// Set on an address that the cluster gave us. From here it may lead somewhere else.
    pub(super) volume: Option<AsciiMetadataValue>,
    pub(super) login: Login,
    dialer: Dialer,
    /// The connections that take waits, each with its free seats. The main one is first.
    waits: Mutex<Vec<(Channel, Arc<Semaphore>)>>,
    /// Until when it is passed over, and for how long it will be after further failures.
    rest: Mutex<Option<(Instant, ExponentialBackoff)>>,
}

/// A stream for a call that waits long. It is kept for as long as the call lasts.
#[derive(Debug)]
pub(crate) struct Seat {
    pub(crate) channel: Channel,
    /// A remote group knows a session by its connection. If this is set, the main connection has
    /// yet to see what the call returns.
    pub(crate) is_outside_session: bool,
    _taken: OwnedSemaphorePermit,
}

impl Link {
    pub(super) fn new(
        address: String,
        volume: Option<AsciiMetadataValue>,
        dialer: Dialer,
        login: Login,
    ) -> Result<Arc<Self>, BadAddress> {
        let channel = dialer.channel(&address, PATIENCE)?;
        let waits = Mutex::new(vec![(channel.clone(), Arc::new(Semaphore::new(MAIN_SEATS)))]);
        Ok(Arc::new(Self {
            address,
            channel,
            volume,
            login,
            dialer,
            waits,
            rest: Mutex::default(),
        }))
    }

    /// A link with the same credentials, to an address that the cluster gave us.
    pub(super) fn to_node(&self, address: &str, volume: &str) -> Option<Arc<Self>> {
        Self::new(address.into(), volume.parse().ok(), self.dialer.clone(), self.login.clone()).ok()
    }

    pub(crate) fn objects(&self) -> ObjectsClient<Channel> {
        ObjectsClient::new(self.channel.clone())
    }

    pub(crate) fn directories(&self) -> DirectoriesClient<Channel> {
        DirectoriesClient::new(self.channel.clone())
    }

    pub(crate) fn queries(&self) -> QueriesClient<Channel> {
        QueriesClient::new(self.channel.clone())
    }

    pub(crate) fn locks(&self) -> LocksClient<Channel> {
        LocksClient::new(self.channel.clone())
    }

    pub(crate) fn cluster(&self) -> ClusterClient<Channel> {
        ClusterClient::new(self.channel.clone())
    }

    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.login.request(message);
        if let Some(volume) = &self.volume {
            request.metadata_mut().insert(headers::VOLUME, volume.clone());
        }
        request
    }

    /// A connection carries only so many calls at once. So once the seats are taken, waits get
    /// further connections, and hold up neither other calls nor each other.
    pub(crate) fn seat(&self) -> Seat {
        let (mut waits, mut index) = (self.waits.lock(), 0);
        loop {
            if index == waits.len() {
                let channel = self.dialer.channel(&self.address, PATIENCE);
                let seats = Arc::new(Semaphore::new(net::MAX_STREAMS as usize));
                waits.push((channel.expect("the main connection has the same address"), seats));
            }
            let (channel, seats) = &waits[index];
            if let Ok(_taken) = seats.clone().try_acquire_owned() {
                // Only the endpoint can be a member of a remote group.
                let is_outside_session = index > 0 && self.volume.is_none();
                return Seat { channel: channel.clone(), is_outside_session, _taken };
            }
            index += 1;
        }
    }

    pub(super) fn answered(&self) {
        *self.rest.lock() = None;
    }

    pub(super) fn failed(&self) {
        let (mut rest, now) = (self.rest.lock(), Instant::now());
        let (until, lengths) = rest.get_or_insert_with(|| (now, RESTS.build()));
        if *until <= now {
            *until = now + lengths.next().unwrap_or_default();
        }
    }

    pub(super) fn is_rested(&self) -> bool {
        self.rest.lock().as_ref().is_none_or(|(until, _)| *until <= Instant::now())
    }
}
