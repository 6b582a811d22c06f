//! Both sides of `Freezer`: the steps that bring all owners to a stop at once.

use atoll_api::internal::freezer_client::FreezerClient;
use atoll_api::internal::{Empty, FreezeResponse, freezer_server, snapshot};
use atoll_placement::{Address, AddressRange, Member};
use atoll_runtime::Error;
use futures::future::try_join_all;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status, Streaming};

use super::api::{Api, Reply};
use crate::owner::take_barrier_steps;
use crate::services::Services;

/// How many follow the first, which the call itself asks for.
const LATER_STEPS: usize = 3;

#[tonic::async_trait]
impl freezer_server::Freezer for Api<Services> {
    type FreezeStream = ReceiverStream<Result<FreezeResponse, Status>>;

    async fn freeze(&self, request: Request<Streaming<Empty>>) -> Reply<Self::FreezeStream> {
        let (owner, mut orders) = (self.0.owner.clone(), request.into_inner());
        let (replies, stream) = mpsc::channel(LATER_STEPS + 1);
        tokio::spawn(async move {
            let reports = replies.clone();
            let next = async move || {
                let _ = reports.send(Ok(FreezeResponse::default())).await;
                let order = orders.message().await.ok().flatten();
                order
                    .map(drop)
                    .ok_or_else(|| Error::Unavailable("the snapshot was given up".into()))
            };
            let buckets = take_barrier_steps(&owner, next).await.map_err(Status::from);
            let _ = replies.send(buckets.map(|buckets| FreezeResponse { buckets })).await;
        });
        Ok(ReceiverStream::new(stream).into())
    }
}

/// An owner that is taking the steps. It goes on with its work when this is dropped.
struct StoppingOwner<'a> {
    name: &'a str,
    orders: mpsc::Sender<Empty>,
    replies: Streaming<FreezeResponse>,
}

impl<'a> StoppingOwner<'a> {
    async fn begin(node: &Services, owner: &'a Member) -> Result<Self, Error> {
        let (name, (orders, stream)) = (owner.contact.name.as_str(), mpsc::channel(1));
        let channel = node.control.channel(&owner.contact);
        let mut client =
            FreezerClient::new(channel.map_err(|e| Error::Unavailable(e.to_string()))?);
        let replies = client.freeze(node.control.request(ReceiverStream::new(stream))).await;
        let replies = replies.map_err(|status| Error::from_peer(name, &status))?.into_inner();
        let mut owner = Self { name, orders, replies };
        owner.reply().await.map(|_| owner)
    }

    async fn step(&mut self) -> Result<Vec<snapshot::Bucket>, Error> {
        // If the call has ended, its reply says why.
        let _ = self.orders.send(Empty {}).await;
        Ok(self.reply().await?.buckets)
    }

    async fn reply(&mut self) -> Result<FreezeResponse, Error> {
        let reply = self.replies.message().await.map_err(|e| Error::from_peer(self.name, &e))?;
        reply.ok_or_else(|| Error::Unavailable(format!("{} has stopped", self.name)))
    }
}

/// Has every bucket keep a checkpoint as of one instant. They are in order of address.
pub(super) async fn checkpoint_all(node: &Services) -> Result<Vec<snapshot::Bucket>, Error> {
    let (table, moving) =
        (node.router.tables.current(), || Error::Unavailable("a bucket is changing owners".into()));
    // A try that is bound to fail should hold up nobody.
    if !table.buckets.iter().all(|bucket| bucket.is_settled()) {
        return Err(moving());
    }
    let mut owners = Vec::from_iter(table.members.iter().filter(|m| table.share_of(m.id) > 0));
    owners.sort_by_key(|owner| owner.id);
    try_join_all(owners.iter().map(|owner| node.control.inspect(&owner.contact, owner.id.0)))
        .await
        .map_err(|why| Error::Unavailable(format!("an owner is down: {why}")))?;

    let (mut stopping, mut buckets) = (Vec::new(), Vec::new());
    for owner in owners {
        stopping.push(StoppingOwner::begin(node, owner).await?);
    }
    for _ in 0..LATER_STEPS {
        buckets = try_join_all(stopping.iter_mut().map(StoppingOwner::step)).await?.concat();
    }
    let range =
        |bucket: &snapshot::Bucket| AddressRange::from(bucket.range.clone().unwrap_or_default());
    buckets.sort_by_key(|bucket| range(bucket).start);
    let join =
        |end: Option<Address>, next: AddressRange| (end == Some(next.start)).then_some(next.end);
    match buckets.iter().map(range).try_fold(Some(Address::default()), join) {
        Some(None) => Ok(buckets),
        _ => Err(moving()),
    }
}
