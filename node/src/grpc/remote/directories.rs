//! The `Directories` and `Queries` services of a remote group's member, which passes them on.

use atoll_api::v1::directories_client::DirectoriesClient;
use atoll_api::v1::queries_client::QueriesClient;
use atoll_api::v1::{self, ChangeResponse, directories_server, queries_server};
use atoll_runtime::Error;
use bytes::Bytes;
use tonic::Request;

use crate::grpc::api::{Api, Reply};
use crate::objects::request_id_or_new;
use crate::remote::RemoteServices;

/// Makes a change safe to repeat.
fn fill(request_id: &mut Bytes) -> Result<(), Error> {
    request_id_or_new(request_id.clone()).map(|id| *request_id = id)
}

#[tonic::async_trait]
impl directories_server::Directories for Api<RemoteServices> {
    async fn make(&self, mut request: Request<v1::MakeRequest>) -> Reply<ChangeResponse> {
        fill(&mut request.get_mut().request_id)?;
        self.pass_change(request, |request| async { self.directories().make(request).await }).await
    }

    async fn remove(&self, mut request: Request<v1::RemoveRequest>) -> Reply<ChangeResponse> {
        fill(&mut request.get_mut().request_id)?;
        self.pass_change(request, |request| async { self.directories().remove(request).await })
            .await
    }

    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Reply<v1::DirectoryInfo> {
        self.pass_read(request, |request| async {
            DirectoriesClient::new(self.0.link.reads.clone()).describe(request).await
        })
        .await
    }

    async fn list_below(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListBelowResponse> {
        self.pass_read(request, |request| async {
            DirectoriesClient::new(self.0.link.reads.clone()).list_below(request).await
        })
        .await
    }

    async fn set_attributes(
        &self,
        mut request: Request<v1::SetAttributesRequest>,
    ) -> Reply<ChangeResponse> {
        fill(&mut request.get_mut().request_id)?;
        self.pass_change(request, |request| async {
            self.directories().set_attributes(request).await
        })
        .await
    }

    async fn rename(&self, mut request: Request<v1::RenameRequest>) -> Reply<ChangeResponse> {
        fill(&mut request.get_mut().request_id)?;
        self.pass_change(request, |request| async { self.directories().rename(request).await })
            .await
    }

    async fn make_link(&self, mut request: Request<v1::MakeLinkRequest>) -> Reply<ChangeResponse> {
        fill(&mut request.get_mut().request_id)?;
        self.pass_change(request, |request| async { self.directories().make_link(request).await })
            .await
    }
}

#[tonic::async_trait]
impl queries_server::Queries for Api<RemoteServices> {
    async fn query(&self, request: Request<v1::QueryRequest>) -> Reply<v1::QueryResponse> {
        self.pass_read(request, |request| async {
            QueriesClient::new(self.0.link.reads.clone()).query(request).await
        })
        .await
    }
}
