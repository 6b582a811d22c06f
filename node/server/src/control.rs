//! A process's connections to the others of its cluster.

use std::collections::HashMap;
use std::time::Duration;

use atoll_api::headers;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{InspectRequest, InspectResponse};
use atoll_api::net::{self, BadAddress, Dialer};
use atoll_placement::{Contact, VolumeId};
use atoll_runtime::lease::Timing;
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Request, Status};

use crate::access::Credentials;

/// A process that takes longer than this to say how it is counts as not answering.
const INSPECT_TIMEOUT: Duration = Duration::from_millis(500);

/// Reaches the other processes of one volume.
pub struct Control {
    /// The volume of this process's cluster.
    pub volume: VolumeId,
    volume_header: String,
    /// Opens the connections.
    pub dialer: Dialer,
    /// What this process presents to its peers, and asks of its callers.
    pub credentials: Credentials,
    timing: Timing,
    /// By name, so that a process that moves leaves nothing behind.
    channels: Mutex<HashMap<String, (String, Channel)>>,
}

impl Control {
    /// It connects to a process only when it first calls it.
    pub fn new(volume: VolumeId, dialer: Dialer, credentials: Credentials, timing: Timing) -> Self {
        Self {
            volume,
            volume_header: volume.to_string(),
            dialer,
            credentials,
            timing,
            channels: Mutex::default(),
        }
    }

    /// The connection to a process.
    pub fn channel(&self, contact: &Contact) -> Result<Channel, BadAddress> {
        let mut channels = self.channels.lock();
        if let Some((_, channel)) =
            channels.get(&contact.name).filter(|known| known.0 == contact.grpc)
        {
            return Ok(channel.clone());
        }
        let channel = self.dialer.channel(&contact.grpc, self.timing.lease)?;
        channels.insert(contact.name.clone(), (contact.grpc.clone(), channel.clone()));
        Ok(channel)
    }

    /// A request that only a process of this volume accepts.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.credentials.request(message);
        request
            .metadata_mut()
            .insert(headers::VOLUME, self.volume_header.parse().expect("it is hexadecimal"));
        request
    }

    /// Refuses a call that was meant for a cluster on another volume.
    pub fn check_volume(&self, meant: Option<&str>) -> Result<(), Status> {
        match meant {
            Some(meant) if meant != self.volume_header => Err(Status::unavailable(
                "this address now belongs to a cluster with another volume",
            )),
            _ => Ok(()),
        }
    }

    /// Asks the start `id` of a process how it is. The error says why it did not tell.
    pub async fn inspect(&self, contact: &Contact, id: u64) -> Result<InspectResponse, String> {
        let mut process =
            ProcessClient::new(self.channel(contact).map_err(|error| error.to_string())?);
        match timeout(INSPECT_TIMEOUT, process.inspect(self.request(InspectRequest::default())))
            .await
        {
            Ok(Ok(reply)) if reply.get_ref().id == id => Ok(reply.into_inner()),
            Ok(Ok(_)) => Err("it has restarted".into()),
            Ok(Err(status)) => Err(format!("it does not answer: {}", net::reason(&status))),
            Err(_) => Err("it does not answer".into()),
        }
    }
}
