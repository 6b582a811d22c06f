//! Looks at who owns what, and changes it.

use std::time::Duration;

use anyhow::Context;
use atoll_api::internal::coordinator_client::CoordinatorClient;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::internal::{InspectRequest, MoveRequest};
use atoll_api::net::Dialer;
use atoll_api::v1::Move;
use atoll_client::{Client, NodeStatus};
use atoll_placement::{Address, Table};
use futures::future::try_join_all;
use tokio::time::{Instant, sleep};
use tonic::transport::Channel;

use crate::until;

/// The leading coordinator of a cluster that has no password.
pub struct Leader(Channel);

impl Leader {
    /// The one that leads now.
    pub async fn of(client: &Client) -> anyhow::Result<Self> {
        let coordinators = client.status().await?.coordinators;
        let leader =
            coordinators.iter().find(|coordinator| coordinator.leader).context("none leads")?;
        Ok(Self(Dialer::default().channel(&leader.grpc, Duration::from_secs(10))?))
    }

    /// Its ownership table.
    pub async fn table(&self) -> anyhow::Result<Table> {
        let answer =
            ProcessClient::new(self.0.clone()).inspect(InspectRequest { with_table: true }).await?;
        Ok(answer.into_inner().table.context("no table")?.try_into()?)
    }

    /// Splits each bucket of `source` in the middle, and moves the upper halves to `target`.
    pub async fn move_halves(&self, source: &str, target: &str) -> anyhow::Result<()> {
        let table = self.table().await?;
        let own = table
            .buckets
            .iter()
            .filter(|b| table.owner_at(&b.start).is_some_and(|o| o.contact.name == source));
        let moves = own.map(|bucket| {
            let end = table.range_of(bucket).end;
            let middle = bucket.start.hash.midpoint(end.as_ref().map_or(u64::MAX, |end| end.hash));
            let (start, end) =
                (Address::first_with(middle).to_string(), end.map(|end| end.to_string()));
            Move { start, end: end.unwrap_or_default(), target: target.into(), bytes: 0 }
        });
        let request =
            MoveRequest { source: source.into(), moves: moves.collect(), ..Default::default() };
        let mut leader = CoordinatorClient::new(self.0.clone());
        let is_done = async || {
            (leader.r#move(request.clone()).await.ok()?.get_ref().buckets_left == 0).then_some(())
        };
        until("the halves have moved", is_done).await
    }

    /// Writes to `directories` through one node, until that node owns nine tenths of them. Returns
    /// how long that took.
    pub async fn until_writes_are_local(
        &self,
        node: &NodeStatus,
        directories: usize,
    ) -> anyhow::Result<Duration> {
        let client = Client::builder(&node.grpc).direct(false).connect().await?;
        let keys = Vec::from_iter((0..directories).map(|number| format!("hot-{number}/key")));
        let began = Instant::now();
        let write = async {
            loop {
                // Ownership follows ten requests a second, which slow writes in a row would not make.
                let round = keys.iter().flat_map(|key| [key; 4]);
                try_join_all(round.map(|key| client.put(key, "value").into_future())).await?;
                sleep(Duration::from_millis(50)).await;
            }
        };
        let is_local = async || {
            let table = self.table().await.ok()?;
            let owner = |key: &String| table.owner_at(&Address::of(key.as_bytes()).ok()?);
            let local =
                keys.iter().filter_map(owner).filter(|owner| owner.contact.name == node.name);
            (local.count() * 10 >= directories * 9).then(|| began.elapsed())
        };
        tokio::select! { result = until("the writes are local", is_local) => result, result = write => result }
    }
}
