//! The operator's calls to nodes and coordinators.

use std::time::Duration;

use atoll_api::Eviction;
use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::internal::node_client::NodeClient;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{
    self, InspectRequest, InspectResponse, MoveRequest, MoveResponse, PlanRequest, Policy,
    ReportGoneRequest, SearchKeys, SetDrainRequest, SetEvictionRequest,
};
use atoll_api::net::{self, Dialer};
use atoll_api::password::Password;
use atoll_api::v1::{Move, PlanResponse};
use atoll_core::stored::{self, SearchKey};
use atoll_placement::{MoveReason, NodeId};
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

/// A pod on a dead machine holds up each pass over its namespace by this much.
const PATIENCE: Duration = Duration::from_millis(1500);

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(crate) struct CallError {
    cause: String,
    /// Whether the call itself was refused, so that repeating it is of no use.
    pub(crate) is_final: bool,
}

impl From<&str> for CallError {
    fn from(cause: &str) -> Self {
        Self { cause: cause.into(), is_final: false }
    }
}

/// One process, and the password that it needs.
#[derive(Clone)]
pub(crate) struct Peer {
    channel: Channel,
    password: Option<Password>,
}

impl Peer {
    pub(crate) fn new(
        address: std::net::SocketAddr,
        dialer: &Dialer,
        password: Option<Password>,
    ) -> Self {
        let channel = dialer.channel(&address.to_string(), 2 * PATIENCE);
        Self { channel: channel.expect("a socket address is HOST:PORT"), password }
    }

    pub(crate) async fn inspect(&self, with_table: bool) -> Result<InspectResponse, CallError> {
        let request = self.request(InspectRequest { with_table });
        answer(ProcessClient::new(self.channel.clone()).inspect(request)).await
    }

    pub(crate) async fn set_drain(
        &self,
        node: NodeId,
        reason: Option<MoveReason>,
    ) -> Result<InspectResponse, CallError> {
        let request = self.request(SetDrainRequest::new(node, reason));
        answer(NodeClient::new(self.channel.clone()).set_drain(request)).await
    }

    pub(crate) async fn set_eviction(
        &self,
        node: NodeId,
        eviction: Eviction,
    ) -> Result<(), CallError> {
        let eviction = internal::Eviction::from(eviction).into();
        let request = self.request(SetEvictionRequest { node: node.0, eviction });
        answer(NodeClient::new(self.channel.clone()).set_eviction(request)).await.map(drop)
    }

    pub(crate) async fn set_search_keys(&self, keys: Vec<SearchKey>) -> Result<(), CallError> {
        let request = self.request(SearchKeys { keys });
        answer(NodeClient::new(self.channel.clone()).set_search_keys(request)).await.map(drop)
    }

    pub(crate) async fn report_gone(&self, node: NodeId) -> Result<(), CallError> {
        answer(self.coordinator().report_gone(self.request(ReportGoneRequest { node: node.0 })))
            .await
            .map(drop)
    }

    pub(crate) async fn plan(&self, policy: Policy) -> Result<PlanResponse, CallError> {
        answer(self.coordinator().plan(self.request(PlanRequest { policy: Some(policy) }))).await
    }

    pub(crate) async fn start_moves(
        &self,
        source: &str,
        reason: MoveReason,
        moves: Vec<Move>,
    ) -> Result<MoveResponse, CallError> {
        let (source, reason) = (source.into(), stored::MoveReason::from(reason).into());
        answer(self.coordinator().r#move(self.request(MoveRequest { source, reason, moves }))).await
    }

    fn coordinator(&self) -> CoordinatorClient<Channel> {
        CoordinatorClient::new(self.channel.clone())
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        self.password.iter().for_each(|password| password.attach(&mut request));
        request
    }
}

async fn answer<T>(
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, CallError> {
    let result = tokio::time::timeout(PATIENCE, call).await.map_err(|_| "it is silent")?;
    let failure = |status: Status| CallError {
        cause: net::reason(&status),
        is_final: status.code() == Code::InvalidArgument,
    };
    result.map(Response::into_inner).map_err(failure)
}
