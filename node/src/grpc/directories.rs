//! The `Directories` and `Queries` services.

use atoll_api::v1::list_below_response::Entry;
use atoll_api::v1::set_attributes_request::DefaultExpiry;
use atoll_api::v1::{self, ChangeResponse, directories_server, queries_server};
use atoll_core::stored::Link;
use atoll_placement::{Listing, Role, as_directory};
use atoll_runtime::Error;
use atoll_server::access::Rights;
use bytes::Bytes;
use tonic::{Request, Status};

use super::api::{Api, Reply, address};
use super::objects::page;
use crate::objects::{Change, Expiry, Objects};
use crate::services::Services;

/// A path with its last `/`, within the limit of a key.
fn directory(path: &[u8]) -> Result<Bytes, Error> {
    Ok(address(&as_directory(path))?.key)
}

fn key(key: &[u8]) -> Result<Bytes, Error> {
    Ok(address(key)?.key)
}

async fn commit(
    objects: &Objects,
    rights: &Rights,
    change: Change,
    request_id: Bytes,
) -> Reply<ChangeResponse> {
    if !matches!(change, Change::Remove { .. }) {
        objects.purge_guard.note_grpc_write().await?;
    }
    objects.directories.change(rights, change, request_id).await?;
    Ok(ChangeResponse {}.into())
}

#[tonic::async_trait]
impl directories_server::Directories for Api<Services> {
    async fn make(&self, request: Request<v1::MakeRequest>) -> Reply<ChangeResponse> {
        let (reader, v1::MakeRequest { path, parents, request_id }) = self.open(request);
        commit(
            &self.0.objects,
            &reader.rights,
            Change::Make { path: directory(&path)?, parents },
            request_id,
        )
        .await
    }

    async fn remove(&self, request: Request<v1::RemoveRequest>) -> Reply<ChangeResponse> {
        let (reader, v1::RemoveRequest { path, request_id }) = self.open(request);
        commit(
            &self.0.objects,
            &reader.rights,
            Change::Remove { path: directory(&path)? },
            request_id,
        )
        .await
    }

    async fn describe(&self, request: Request<v1::DescribeRequest>) -> Reply<v1::DirectoryInfo> {
        let (reader, request) = self.open(request);
        Ok(self
            .0
            .objects
            .directories
            .describe(&reader.rights, &directory(&request.path)?)
            .await?
            .into())
    }

    async fn list_below(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListBelowResponse> {
        let (reader, request) = self.open(request);
        let listing = Listing::of(directory(&request.directory)?, request.recursive, Role::Entry);
        let (found, next_page_token) =
            page(&self.0.objects, &reader.rights, &listing, request).await?;
        let entries = found.into_iter().map(|info| Entry { path: info.key, link: info.link });
        Ok(v1::ListBelowResponse { entries: entries.collect(), next_page_token }.into())
    }

    async fn set_attributes(
        &self,
        request: Request<v1::SetAttributesRequest>,
    ) -> Reply<ChangeResponse> {
        let (reader, v1::SetAttributesRequest { path, read_only, default_expiry, request_id }) =
            self.open(request);
        let expiry = match default_expiry {
            Some(DefaultExpiry::TtlMs(ttl_ms)) => Some(Expiry::After { ttl_ms }),
            Some(DefaultExpiry::Inherit(true)) => Some(Expiry::Inherited),
            Some(DefaultExpiry::Inherit(false)) | None => None,
        };
        let change = Change::SetAttributes { path: directory(&path)?, read_only, expiry };
        commit(&self.0.objects, &reader.rights, change, request_id).await
    }

    async fn rename(&self, request: Request<v1::RenameRequest>) -> Reply<ChangeResponse> {
        let (reader, v1::RenameRequest { from, to, replace, request_id }) = self.open(request);
        let change = match from.ends_with(b"/") {
            true => Change::RenameDirectory { from: directory(&from)?, to: directory(&to)? },
            false => Change::RenameObject { from: key(&from)?, to: key(&to)?, replace },
        };
        commit(&self.0.objects, &reader.rights, change, request_id).await
    }

    async fn make_link(&self, request: Request<v1::MakeLinkRequest>) -> Reply<ChangeResponse> {
        let (reader, v1::MakeLinkRequest { path, link, replace, request_id }) = self.open(request);
        let link = link.ok_or_else(|| Status::invalid_argument("the link has no target"))?;
        let (path, link) = (key(&path)?, Link { target: key(&link.target)?, ..link.into() });
        let change = match path.ends_with(b"/") {
            true => Change::LinkDirectory { path, link, replace },
            false => Change::LinkObject { key: path, link, replace },
        };
        commit(&self.0.objects, &reader.rights, change, request_id).await
    }
}

#[tonic::async_trait]
impl queries_server::Queries for Api<Services> {
    async fn query(&self, request: Request<v1::QueryRequest>) -> Reply<v1::QueryResponse> {
        Ok(self.0.objects.queries.query(request.get_ref(), &Rights::of(&request)).await?.into())
    }
}
