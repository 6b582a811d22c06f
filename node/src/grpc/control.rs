//! The calls by which the operator and the coordinators steer a node.

use atoll_api::internal::{
    InspectResponse, SearchKeys, SetDrainRequest, SetEvictionRequest, UsageRequest, UsageResponse,
    node_server,
};
use atoll_server::Inspected;
use tonic::{Request, Response, Status};

use super::api::Api;
use crate::services::Services;

#[tonic::async_trait]
impl node_server::Node for Api<Services> {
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
        self.0.objects.replicas.declare(request.into_inner().keys);
        Ok(self.0.inspect().into())
    }

    async fn usage(
        &self,
        request: Request<UsageRequest>,
    ) -> Result<Response<UsageResponse>, Status> {
        Ok(self.0.report_usage(request.into_inner()).into())
    }
}
