//! The calls by which processes watch each other: both sides of `control.proto`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::headers;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{
    HeartbeatRequest, HeartbeatResponse, InspectRequest, InspectResponse, MoveRequest,
    MoveResponse, PlanRequest, ReportGoneRequest, ReportGoneResponse, SearchKeys, SetDrainRequest,
    SetEvictionRequest, UsageRequest, UsageResponse, coordinator_server, node_server,
    process_server,
};
use atoll_api::net::{self, BadAddress, Dialer};
use atoll_api::v1::PlanResponse;
use atoll_placement::{Contact, NodeId, Table, VolumeId};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::Api;
use crate::access::Credentials;
use crate::lease::Timing;
use crate::{Coordinator, Node};

/// A process that takes longer than this to say how it is counts as not answering.
const INSPECT_TIMEOUT: Duration = Duration::from_millis(500);

/// A process that can say how it is.
pub(crate) trait Inspected: Send + Sync + 'static {
    fn credentials(&self) -> &Credentials;

    fn table(&self) -> Arc<Table>;

    fn inspect(&self) -> InspectResponse;
}

/// Reaches the other processes of one volume.
pub(crate) struct Control {
    pub(crate) volume: VolumeId,
    volume_header: String,
    pub(crate) dialer: Dialer,
    pub(crate) credentials: Credentials,
    timing: Timing,
    /// By name, so that a process that moves leaves nothing behind.
    channels: Mutex<HashMap<String, (String, Channel)>>,
}

impl Control {
    pub(crate) fn new(
        volume: VolumeId,
        dialer: Dialer,
        credentials: Credentials,
        timing: Timing,
    ) -> Self {
        Self {
            volume,
            volume_header: volume.to_string(),
            dialer,
            credentials,
            timing,
            channels: Mutex::default(),
        }
    }

    pub(crate) fn channel(&self, contact: &Contact) -> Result<Channel, BadAddress> {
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
    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = self.credentials.request(message);
        request
            .metadata_mut()
            .insert(headers::VOLUME, self.volume_header.parse().expect("it is hexadecimal"));
        request
    }

    pub(super) fn check_volume(&self, meant: Option<&str>) -> Result<(), Status> {
        match meant {
            Some(meant) if meant != self.volume_header => Err(Status::unavailable(
                "this address now belongs to a cluster with another volume",
            )),
            _ => Ok(()),
        }
    }

    /// Asks the start `id` of a process how it is. The error says why it did not tell.
    pub(crate) async fn inspect(
        &self,
        contact: &Contact,
        id: u64,
    ) -> Result<InspectResponse, String> {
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

#[tonic::async_trait]
impl<P: Inspected> process_server::Process for Api<P> {
    async fn inspect(
        &self,
        request: Request<InspectRequest>,
    ) -> Result<Response<InspectResponse>, Status> {
        let table = request.get_ref().with_table.then(|| Table::clone(&self.0.table()).into());
        Ok(InspectResponse { table, ..self.0.inspect() }.into())
    }
}

impl Api<Node> {
    fn check_start(&self, meant: u64) -> Result<(), Status> {
        let is_meant = meant == self.0.id().0;
        is_meant.then_some(()).ok_or_else(|| Status::unavailable("the node has restarted"))
    }
}

#[tonic::async_trait]
impl node_server::Node for Api<Node> {
    async fn set_drain(
        &self,
        request: Request<SetDrainRequest>,
    ) -> Result<Response<InspectResponse>, Status> {
        let request = request.into_inner();
        self.check_start(request.node)?;
        self.0.owner.draining.set(request.reason.map(|_| request.reason().into()));
        Ok(self.0.inspect().into())
    }

    async fn set_eviction(
        &self,
        request: Request<SetEvictionRequest>,
    ) -> Result<Response<InspectResponse>, Status> {
        self.check_start(request.get_ref().node)?;
        self.0.cache.set_eviction(request.get_ref().eviction().into());
        Ok(self.0.inspect().into())
    }

    async fn set_search_keys(
        &self,
        request: Request<SearchKeys>,
    ) -> Result<Response<InspectResponse>, Status> {
        self.0.search.declare(request.into_inner().keys);
        Ok(self.0.inspect().into())
    }

    async fn usage(
        &self,
        request: Request<UsageRequest>,
    ) -> Result<Response<UsageResponse>, Status> {
        Ok(self.0.report_usage(request.into_inner()).into())
    }
}

#[tonic::async_trait]
impl coordinator_server::Coordinator for Api<Coordinator> {
    async fn heartbeat(
        &self,
        request: Request<HeartbeatRequest>,
    ) -> Result<Response<HeartbeatResponse>, Status> {
        self.0
            .control
            .check_volume(request.metadata().get(headers::VOLUME).and_then(|v| v.to_str().ok()))?;
        Ok(self.0.heartbeat(request.into_inner()).await.into())
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Result<Response<PlanResponse>, Status> {
        Ok(self.0.plan(request.into_inner().policy)?.into())
    }

    async fn r#move(
        &self,
        request: Request<MoveRequest>,
    ) -> Result<Response<MoveResponse>, Status> {
        Ok(self.0.start_moves(request.into_inner()).await?.into())
    }

    async fn report_gone(
        &self,
        request: Request<ReportGoneRequest>,
    ) -> Result<Response<ReportGoneResponse>, Status> {
        self.0.report_gone(NodeId(request.into_inner().node));
        Ok(ReportGoneResponse {}.into())
    }
}
