//! Which node owns which addresses, as far as the client knows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use atoll_api::v1::{RoutesRequest, RoutesResponse};
use atoll_placement::Address;
use parking_lot::RwLock;
use tonic::Status;

use super::link::Link;

/// The links to a cluster's nodes. It reads the ownership table again when a reply shows a newer one.
pub(super) struct Routes {
    pub(super) endpoint: Arc<Link>,
    /// Whether calls go straight to owners. If not, all go to the endpoint.
    direct: bool,
    table: RwLock<RouteTable>,
    refreshing: AtomicBool,
}

#[derive(Default)]
struct RouteTable {
    version: u64,
    /// Each bucket's first address and owner.
    owners: Vec<(Address, Option<Arc<Link>>)>,
    nodes: BTreeMap<String, Arc<Link>>,
}

impl Routes {
    pub(super) fn new(endpoint: Arc<Link>, direct: bool) -> Self {
        Self { endpoint, direct, table: RwLock::default(), refreshing: AtomicBool::new(false) }
    }

    /// The owner, else the endpoint, else any node: each of them answers for any key.
    ///
    /// Links that have `failed` this request least often go first. Resting a failed link is not
    /// enough: a call to a node that is cut off can outlast the rest, and if that node is both the
    /// owner and the endpoint, every try would go to it.
    pub(super) fn pick(&self, address: Option<&Address>, failed: &[Arc<Link>]) -> Arc<Link> {
        let table = self.table.read();
        let bucket = address.and_then(|address| {
            table.owners.partition_point(|(start, _)| start <= address).checked_sub(1)
        });
        let owner = bucket.and_then(|bucket| table.owners[bucket].1.as_ref());
        let choices = owner.into_iter().chain([&self.endpoint]).chain(table.nodes.values());
        let failures = |link: &&Arc<Link>| failed.iter().filter(|f| Arc::ptr_eq(f, link)).count();
        let mut rested = choices.filter(|link| link.is_rested());
        let best = if failed.is_empty() { rested.next() } else { rested.min_by_key(failures) };
        best.unwrap_or(&self.endpoint).clone()
    }

    pub(super) fn refresh_if_behind(self: &Arc<Self>, link: &Arc<Link>, table_version: u64) {
        if table_version > self.table.read().version
            && !self.refreshing.swap(true, Ordering::AcqRel)
        {
            let (routes, link) = (self.clone(), link.clone());
            tokio::spawn(async move {
                // If this fails, the next reply prompts it again.
                let _ = routes.refresh(&link).await;
                routes.refreshing.store(false, Ordering::Release);
            });
        }
    }

    pub(super) async fn refresh(&self, link: &Link) -> Result<(), Status> {
        let reply = link.cluster().routes(link.request(RoutesRequest {})).await?;
        let RoutesResponse { table_version, volume, routes } = reply.into_inner();
        let mut known = self.table.write();
        let mut new = RouteTable { version: table_version, ..RouteTable::default() };
        for route in routes.into_iter().filter(|_| self.direct) {
            let owner = new
                .nodes
                .get(&route.owner)
                .or(known.nodes.get(&route.owner))
                .cloned()
                .or_else(|| self.endpoint.to_node(&route.owner, &volume));
            new.nodes.extend(owner.clone().map(|link| (route.owner, link)));
            new.owners.push((Address { hash: route.start_hash, key: route.start_key }, owner));
        }
        *known = new;
        Ok(())
    }
}
