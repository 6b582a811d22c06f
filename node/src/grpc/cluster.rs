//! The `Cluster` service: routes for clients, and status for people.

use atoll_api::internal::InspectResponse;
use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::v1::routes_response::Route;
use atoll_api::v1::{
    CoordinatorStatus, DismissLossesRequest, DismissLossesResponse, DrainRequest, DrainResponse,
    NodeStatus, PlanRequest, PlanResponse, RoutesRequest, RoutesResponse, StatusRequest,
    StatusResponse, cluster_server,
};
use atoll_placement::{Bucket, Contact, Coordinator, Member, Table};
use atoll_runtime::Error;
use atoll_server::Control;
use atoll_server::access::{Right, Rights};
use futures::future::join_all;
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::api::Api;
use super::drain::drain;
use crate::services::Services;

#[tonic::async_trait]
impl cluster_server::Cluster for Api<Services> {
    async fn routes(
        &self,
        request: Request<RoutesRequest>,
    ) -> Result<Response<RoutesResponse>, Status> {
        let (table, rights) = (self.0.router.tables.current(), Rights::of(&request));
        let route = |bucket: &Bucket| Route {
            start_hash: bucket.start.hash,
            // Any node answers for any key, so a route may be inexact.
            start_key: Some(bucket.start.key.clone())
                .filter(|key| rights.allow(Right::Read, key))
                .unwrap_or_default(),
            owner: table
                .owner_at(&bucket.start)
                .map(|owner| owner.contact.grpc.clone())
                .unwrap_or_default(),
        };
        Ok(Response::new(RoutesResponse {
            table_version: table.version,
            volume: self.0.control.volume.to_string(),
            routes: table.buckets.iter().map(route).collect(),
        }))
    }

    async fn status(&self, _: Request<StatusRequest>) -> Result<Response<StatusResponse>, Status> {
        let router = &self.0.router;
        // With a volume that fails, the table at hand is the best there is.
        let _ = timeout(router.timing.heartbeat(), router.tables.catch_up(u64::MAX)).await;
        let table = router.tables.current();
        let (coordinators, mut nodes) = tokio::join!(
            join_all(table.coordinators.iter().map(|coordinator| coordinator_status(
                &self.0.control,
                &table,
                coordinator
            ))),
            join_all(table.members.iter().map(|member| node_status(
                &self.0.control,
                &table,
                member
            ))),
        );
        // They are not asked, since no call need cross the link in that direction.
        nodes.extend(self.0.cache.manager.remote_members().into_iter().map(|member| {
            let Contact { name, grpc, resp, metrics, pid } = member.contact;
            NodeStatus {
                name,
                group: member.group,
                ready: true,
                pid,
                grpc,
                resp,
                metrics,
                remote: true,
                ..NodeStatus::default()
            }
        }));
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let losses = table.losses.iter().map(Into::into).collect();
        Ok(StatusResponse { table_version: table.version, coordinators, nodes, losses }.into())
    }

    async fn dismiss_losses(
        &self,
        request: Request<DismissLossesRequest>,
    ) -> Result<Response<DismissLossesResponse>, Status> {
        Rights::of(&request).check_all("dismiss a loss")?;
        let (tables, seen) = (&self.0.router.tables, request.into_inner().losses);
        let dismiss = |table: &mut Table| table.losses.retain(|loss| !seen.contains(&loss.into()));
        tables.catch_up(u64::MAX).await.and(tables.update(dismiss).await).map_err(Error::from)?;
        Ok(DismissLossesResponse {}.into())
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Result<Response<PlanResponse>, Status> {
        Rights::of(&request).check_all("see the plan")?;
        let (table, control) = (self.0.router.tables.current(), &self.0.control);
        let leader =
            table.coordinators.iter().find(|coordinator| Some(coordinator.id) == table.leader);
        let leader = &leader.ok_or_else(|| Status::unavailable("no coordinator leads"))?.contact;
        let channel =
            control.channel(leader).map_err(|error| Status::unavailable(error.to_string()))?;
        let plan = CoordinatorClient::new(channel).plan(control.request(Default::default())).await;
        Ok(plan.map_err(|status| Error::from_peer(&leader.name, &status))?.into_inner().into())
    }

    async fn drain(
        &self,
        request: Request<DrainRequest>,
    ) -> Result<Response<DrainResponse>, Status> {
        Rights::of(&request).check_all("drain a node")?;
        let DrainRequest { node, undo } = request.into_inner();
        Ok(DrainResponse { buckets: drain(&self.0, &node, undo).await? }.into())
    }
}

async fn coordinator_status(
    control: &Control,
    table: &Table,
    coordinator: &Coordinator,
) -> CoordinatorStatus {
    let InspectResponse { ready, leader, problem, .. } =
        ask(control, &coordinator.contact, coordinator.id.0).await;
    let Contact { name, grpc, metrics, pid, .. } = coordinator.contact.clone();
    // A deposed leader may not have heard yet.
    let leader = leader && table.leader == Some(coordinator.id);
    CoordinatorStatus { name, leader, ready, pid, grpc, metrics, problem }
}

async fn node_status(control: &Control, table: &Table, member: &Member) -> NodeStatus {
    let InspectResponse { ready, problem, lack_of_room, drain, .. } =
        ask(control, &member.contact, member.id.0).await;
    let Contact { name, grpc, resp, metrics, pid } = member.contact.clone();
    let buckets = table.buckets_of(member.id).count() as u32;
    NodeStatus {
        name,
        group: member.group.clone(),
        ready,
        pid,
        buckets,
        grpc,
        resp,
        metrics,
        problem: problem.or(lack_of_room),
        draining: drain.is_some(),
        remote: false,
    }
}

async fn ask(control: &Control, contact: &Contact, id: u64) -> InspectResponse {
    let silent = |problem| InspectResponse { problem: Some(problem), ..InspectResponse::default() };
    control.inspect(contact, id).await.unwrap_or_else(silent)
}
