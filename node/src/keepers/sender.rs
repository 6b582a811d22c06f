//! An owner's side: it engages two keepers, and sends them its commits while both answer.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_api::headers;
use atoll_api::internal::keeper_client::KeeperClient;
use atoll_api::internal::{EngageRequest, KeepRequest};
use atoll_core::log::Ticket;
use atoll_placement::{Access, Member, NodeId, Table};
use atoll_server::Control;
use atoll_store::log::{Keepers, Log, Unkept};
use futures::future::join_all;
use prometheus::IntGauge;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::Request;
use tonic::transport::Channel;

use super::choice::{Traits, choose};
use crate::router::Router;

pub(crate) struct Sender {
    pub(crate) router: Arc<Router>,
    pub(crate) control: Arc<Control>,
    pub(crate) log: Arc<Log>,
    pub(crate) traits: Traits,
    /// How many keepers it has.
    pub(crate) count: IntGauge,
}

/// What it has learned of the other members.
#[derive(Default)]
struct Others {
    traits: HashMap<NodeId, Traits>,
    /// The members that have failed as keepers, and until when they are passed over.
    resting: HashMap<NodeId, Instant>,
}

type Link = (NodeId, KeeperClient<Channel>);

impl Sender {
    /// Returns after `stop`, once every acknowledged commit is on the volume, and the log says so.
    pub(crate) async fn run(self: Arc<Self>, stop: CancellationToken) {
        let mut others = Others::default();
        let mut warn_at = Some(Instant::now() + self.router.timing.request());
        while !stop.is_cancelled() {
            let mut named = None;
            stop.run_until_cancelled(async {
                let Some((links, name)) = self.engage(&mut others).await else {
                    let table = self.router.tables.current();
                    if table.buckets_of(self.router.node).next().is_none() {
                        warn_at = Some(Instant::now() + self.router.timing.request());
                    } else if warn_at.take_if(|at| *at < Instant::now()).is_some() {
                        tracing::warn!("writes wait for the volume until two other nodes answer");
                    }
                    return sleep(self.router.timing.heartbeat()).await;
                };
                let links = named.insert(links);
                let nodes = [links[0].0, links[1].0];
                self.log.name_keepers(Some(Keepers { nodes, name })).await;
                self.count.set(nodes.len() as i64);
                let failed = tokio::select! {
                    failed = self.keep_sending(links) => Some(failed),
                    () = self.until_other_choice(&mut others, nodes) => None,
                };
                others.resting.extend(failed.map(|node| (node, self.end_of_rest())));
            })
            .await;
            if let Some(links) = named {
                self.count.set(0);
                warn_at = Some(Instant::now() + self.router.timing.request());
                self.log.name_keepers(None).await;
                links.into_iter().for_each(|link| _ = tokio::spawn(self.clone().release(link)));
            }
        }
    }

    /// Tells a former keeper that all which it holds is on the volume, until it answers or leaves.
    async fn release(self: Arc<Self>, (id, mut keeper): Link) {
        let (owner, stored) = (self.router.node.0, self.log.stored().0);
        let release = KeepRequest { owner, stored, ..KeepRequest::default() };
        while self.router.tables.current().member(id).is_some()
            && keeper.keep(self.request(id, release.clone())).await.is_err()
        {
            sleep(self.router.timing.renewal()).await;
        }
    }

    fn end_of_rest(&self) -> Instant {
        Instant::now() + 2 * self.router.timing.lease
    }

    async fn choose(&self, others: &mut Others, table: &Table) -> Option<[NodeId; 2]> {
        let own = self.router.node;
        // A node without buckets has no commits, and so nothing that could seem lost.
        table.buckets_of(own).next()?;
        others.traits.retain(|id, _| table.member(*id).is_some());
        others.resting.retain(|_, until| *until > Instant::now());
        let able = |id: NodeId| id != own && !others.resting.contains_key(&id);
        let ask = async |member: &Member| {
            (member.id, self.control.inspect(&member.contact, member.id.0).await)
        };
        let unknown =
            table.members.iter().filter(|m| able(m.id) && !others.traits.contains_key(&m.id));
        for (id, answer) in join_all(unknown.map(ask)).await {
            let Ok(answer) = answer else {
                others.resting.insert(id, self.end_of_rest());
                continue;
            };
            let access = if answer.general { Access::General } else { Access::Restricted };
            others.traits.insert(id, Traits { access, machine: answer.machine });
        }
        let able = others.traits.iter().filter(|(id, _)| !others.resting.contains_key(id));
        choose((own, &self.traits), &Vec::from_iter(able.map(|(id, traits)| (*id, traits.clone()))))
    }

    async fn until_other_choice(&self, others: &mut Others, nodes: [NodeId; 2]) {
        while self.choose(others, &self.router.tables.current()).await == Some(nodes) {
            sleep(self.router.timing.renewal()).await;
        }
    }

    /// Chooses two keepers and engages them. Returns the links to them, and this node's name.
    async fn engage(&self, others: &mut Others) -> Option<([Link; 2], String)> {
        let table = self.router.tables.current();
        let [first, second] = self.choose(others, &table).await?;
        let engage = async |id: NodeId| {
            let (address, lease) = (&table.member(id)?.contact.grpc, self.router.timing.lease);
            let mut keeper = KeeperClient::new(self.control.dialer.channel(address, lease).ok()?);
            let request = self.request(id, EngageRequest { owner: self.router.node.0 });
            timeout(lease / 2, keeper.engage(request)).await.ok()?.ok().map(|_| (id, keeper))
        };
        match tokio::join!(engage(first), engage(second)) {
            (Some(a), Some(b)) => {
                Some(([a, b], table.member(self.router.node)?.contact.name.clone()))
            }
            (a, _) => {
                others.resting.insert(if a.is_some() { second } else { first }, self.end_of_rest());
                None
            }
        }
    }

    /// Returns the keeper that has failed.
    async fn keep_sending(&self, links: &[Link; 2]) -> NodeId {
        let (timing, mut sent, mut released) =
            (self.router.timing, Ticket::default(), Ticket::default());
        loop {
            let Unkept { commits, ticket } =
                match timeout(timing.renewal(), self.log.next_unkept()).await {
                    Ok(unkept) => unkept,
                    Err(_) if released >= sent => continue,
                    // This lets them drop the last that they hold.
                    Err(_) => Unkept { commits: Vec::new(), ticket: sent },
                };
            (sent, released) = (ticket, self.log.stored());
            let (owner, commits) = (self.router.node.0, commits.into());
            let request = KeepRequest { owner, ticket: ticket.0, commits, stored: released.0 };
            let send = async |(id, keeper): &Link| {
                let (mut keeper, request) = (keeper.clone(), self.request(*id, request.clone()));
                let reply =
                    timeout(timing.lease / 2, keeper.keep(request)).await.ok().and_then(Result::ok);
                reply.map(|reply| reply.get_ref().full).ok_or(*id)
            };
            match tokio::try_join!(send(&links[0]), send(&links[1])) {
                Ok((false, false)) => self.log.mark_kept(ticket),
                // The volume fills the gap before they get more.
                Ok(_) => self.log.until_stored(ticket).await,
                Err(failed) => return failed,
            }
        }
    }

    fn request<T>(&self, keeper: NodeId, message: T) -> Request<T> {
        let mut request = self.control.request(message);
        request.metadata_mut().insert(headers::NODE, keeper.0.into());
        request.metadata_mut().insert(headers::TABLE_VERSION, self.router.tables.version().into());
        request
    }
}
