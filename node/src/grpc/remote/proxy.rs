//! Passes a client's call on to home. The `Locks` and `Cluster` services do little else.

use atoll_api::password::Login;
use atoll_api::v1::cluster_client::ClusterClient;
use atoll_api::v1::directories_client::DirectoriesClient;
use atoll_api::v1::locks_client::LocksClient;
use atoll_api::v1::{self, cluster_server, locks_server};
use atoll_server::Session;
use atoll_server::access::{Arrival, Rights};
use tonic::transport::Channel;
use tonic::{Request, Response};

use crate::grpc::api::{Api, Reply};
use crate::remote::RemoteServices;

/// Who has made a call.
pub(super) struct Caller {
    login: Login,
    pub(super) rights: Rights,
    pub(super) session: Session,
}

impl Caller {
    pub(super) fn of<T>(request: Request<T>) -> (Self, T) {
        let (login, rights) = (Login::of(&request), Rights::of(&request));
        (Self { login, rights, session: session_of(&request) }, request.into_inner())
    }

    /// A request to home in the caller's name.
    pub(super) fn request<T>(&self, message: T) -> Request<T> {
        self.login.request(message)
    }
}

fn session_of<T>(request: &Request<T>) -> Session {
    request.extensions().get::<Arrival>().map(|arrival| arrival.session.clone()).unwrap_or_default()
}

impl Api<RemoteServices> {
    /// Passes on a call that is safe to repeat.
    pub(super) async fn pass<T: Clone, U, F>(
        &self,
        request: Request<T>,
        call: impl Fn(Request<T>) -> F,
    ) -> Reply<U>
    where
        F: Future<Output = Reply<U>>,
    {
        let (caller, message) = Caller::of(request);
        Ok(Response::new(self.0.link.call(|| call(caller.request(message.clone()))).await?))
    }

    /// Like [`Self::pass`], for a call whose reply may show writes that this member has yet to hear
    /// of.
    pub(super) async fn pass_read<T: Clone, U, F>(
        &self,
        request: Request<T>,
        call: impl Fn(Request<T>) -> F,
    ) -> Reply<U>
    where
        F: Future<Output = Reply<U>>,
    {
        let session = session_of(&request);
        let reply = self.pass(request, call).await;
        session.raise_floor();
        reply
    }

    /// Like [`Self::pass`], for a change with a request id.
    pub(super) async fn pass_change<T: Clone, U, F>(
        &self,
        request: Request<T>,
        call: impl Fn(Request<T>) -> F,
    ) -> Reply<U>
    where
        F: Future<Output = Reply<U>>,
    {
        let (caller, message) = Caller::of(request);
        let reply = self.0.link.write(|| call(caller.request(message.clone()))).await;
        caller.session.raise_floor();
        reply.map(Response::new)
    }

    /// The client for changes to directories.
    pub(super) fn directories(&self) -> DirectoriesClient<Channel> {
        DirectoriesClient::new(self.0.link.writes.clone())
    }
}

#[tonic::async_trait]
impl locks_server::Locks for Api<RemoteServices> {
    async fn acquire(&self, request: Request<v1::AcquireRequest>) -> Reply<v1::AcquireResponse> {
        // The new holder must see what the last one wrote.
        self.pass_read(request, |request| async {
            LocksClient::new(self.0.link.waits.clone()).acquire(request).await
        })
        .await
    }

    async fn renew(&self, request: Request<v1::RenewRequest>) -> Reply<v1::RenewResponse> {
        self.pass(request, |request| async {
            LocksClient::new(self.0.link.writes.clone()).renew(request).await
        })
        .await
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Reply<v1::ReleaseResponse> {
        self.pass(request, |request| async {
            LocksClient::new(self.0.link.writes.clone()).release(request).await
        })
        .await
    }
}

#[tonic::async_trait]
impl cluster_server::Cluster for Api<RemoteServices> {
    /// The reply names no owner, so that a client keeps to its member.
    async fn routes(&self, _: Request<v1::RoutesRequest>) -> Reply<v1::RoutesResponse> {
        Ok(v1::RoutesResponse::default().into())
    }

    async fn status(&self, request: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        self.pass(request, |request| async {
            ClusterClient::new(self.0.link.reads.clone()).status(request).await
        })
        .await
    }

    async fn dismiss_losses(
        &self,
        request: Request<v1::DismissLossesRequest>,
    ) -> Reply<v1::DismissLossesResponse> {
        self.pass(request, |request| async {
            ClusterClient::new(self.0.link.writes.clone()).dismiss_losses(request).await
        })
        .await
    }

    async fn plan(&self, request: Request<v1::PlanRequest>) -> Reply<v1::PlanResponse> {
        self.pass(request, |request| async {
            ClusterClient::new(self.0.link.reads.clone()).plan(request).await
        })
        .await
    }

    async fn drain(&self, request: Request<v1::DrainRequest>) -> Reply<v1::DrainResponse> {
        self.pass(request, |request| async {
            ClusterClient::new(self.0.link.reads.clone()).drain(request).await
        })
        .await
    }
}
