//! The `Keeper` service.

use atoll_api::internal::{Empty, EngageRequest, KeepRequest, KeepResponse, keeper_server};
use atoll_placement::NodeId;
use tonic::Request;

use super::api::{Api, Reply};
use crate::services::Services;

#[tonic::async_trait]
impl keeper_server::Keeper for Api<Services> {
    async fn engage(&self, request: Request<EngageRequest>) -> Reply<Empty> {
        self.0.keeper.engage(NodeId(self.as_owner(request).await?.owner))?;
        Ok(Empty {}.into())
    }

    async fn keep(&self, request: Request<KeepRequest>) -> Reply<KeepResponse> {
        Ok(KeepResponse { full: !self.0.keeper.keep(request.into_inner())? }.into())
    }
}
