//! The operator's calls to pods.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::internal::node_client::NodeClient;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{InspectRequest, InspectResponse, ReportGoneRequest, SetDrainRequest};
use atoll_api::net::{self, Dialer};
use atoll_api::password::Password;
use atoll_placement::{MoveReason, NodeId};
use k8s_openapi::api::core::v1::Pod;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use super::pod::GRPC_PORT;

/// A pod on a dead machine holds up each pass over its namespace by this much.
const PATIENCE: Duration = Duration::from_millis(1500);

/// Reaches the pods of one cluster. Each error says why a pod did not answer.
pub(super) struct Peers(pub(super) Password);

/// A pod's gRPC address, once the kubelet has reported it.
pub(super) fn address(pod: &Pod) -> Option<String> {
    let ip: IpAddr = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
    Some(SocketAddr::new(ip, GRPC_PORT).to_string())
}

impl Peers {
    pub(super) async fn inspect(
        &self,
        pod: &Pod,
        with_table: bool,
    ) -> Result<InspectResponse, String> {
        let request = self.request(InspectRequest { with_table });
        answer(ProcessClient::new(channel(pod)?).inspect(request)).await
    }

    pub(super) async fn set_drain(
        &self,
        pod: &Pod,
        node: NodeId,
        reason: Option<MoveReason>,
    ) -> Result<InspectResponse, String> {
        let request = self.request(SetDrainRequest::new(node, reason));
        answer(NodeClient::new(channel(pod)?).set_drain(request)).await
    }

    pub(super) async fn report_gone(&self, coordinator: &Pod, node: NodeId) -> Result<(), String> {
        let request = self.request(ReportGoneRequest { node: node.0 });
        answer(CoordinatorClient::new(channel(coordinator)?).report_gone(request)).await.map(drop)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        self.0.attach(&mut request);
        request
    }
}

fn channel(pod: &Pod) -> Result<Channel, String> {
    let address = address(pod).ok_or("it has no address")?;
    Dialer::default().channel(&address, 2 * PATIENCE).map_err(|error| error.to_string())
}

async fn answer<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, String> {
    let result = tokio::time::timeout(PATIENCE, call).await.map_err(|_| "it is silent")?;
    result.map(Response::into_inner).map_err(|status| net::reason(&status))
}
