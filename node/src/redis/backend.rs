//! What a connection needs of its node, at home and in a remote group.

use std::sync::Arc;

use atoll_engine::batch::{Batch, Terms};
use atoll_resp::{Command, Refusal, Replies, Writer};
use atoll_runtime::Error;
use atoll_server::Session;
use atoll_server::access::Rights;
use futures::future::BoxFuture;

use super::listener::RedisListener;
use crate::node::Node;
use crate::objects::{Items, Objects, Reader, Sampled};
use crate::remote::{RemoteNode, View};
use crate::transport::Work;

pub(super) trait Backend: Send + Sync + 'static {
    type Items: Items;

    fn reader(&self) -> &Reader<Self::Items>;

    /// Has all that follows done within these rights.
    fn confine(&mut self, rights: Rights);

    /// Answers the first of some `GET`s, while that takes no waiting and `out` is below
    /// `enough_bytes`. Returns how many.
    fn answer_gets(&self, keys: &[&[u8]], out: &mut Writer, enough_bytes: usize) -> usize;

    /// Returns no replies if a watched key has changed.
    fn execute(&self, batch: Batch) -> impl Future<Output = Result<Option<Replies>, Error>> + Send;

    /// Runs commands in order. Returns the replies to the first, and those that it has not run, or
    /// else the error that has left the last writes in doubt.
    fn run_pipeline(
        &self,
        commands: Vec<Command>,
        terms: Terms,
    ) -> impl Future<Output = (Replies, Result<Vec<Command>, Error>)> + Send;
}

impl Backend for Objects {
    type Items = Sampled;

    fn reader(&self) -> &Reader<Sampled> {
        &self.reader
    }

    fn confine(&mut self, rights: Rights) {
        self.reader.rights = rights;
    }

    #[inline]
    fn answer_gets(&self, keys: &[&[u8]], out: &mut Writer, enough_bytes: usize) -> usize {
        self.answer_gets(keys, out, enough_bytes)
    }

    async fn execute(&self, batch: Batch) -> Result<Option<Replies>, Error> {
        self.execute(batch).await
    }

    async fn run_pipeline(
        &self,
        commands: Vec<Command>,
        terms: Terms,
    ) -> (Replies, Result<Vec<Command>, Error>) {
        self.run_pipeline(commands, terms).await
    }
}

/// A member of a remote group, as one connection sees it.
struct Far {
    node: Arc<RemoteNode>,
    session: Session,
    reader: Reader<View>,
}

impl Backend for Far {
    type Items = View;

    fn reader(&self) -> &Reader<View> {
        &self.reader
    }

    fn confine(&mut self, rights: Rights) {
        self.reader.rights = rights;
    }

    /// A session may have to wait even for a page that is at hand.
    fn answer_gets(&self, _: &[&[u8]], _: &mut Writer, _: usize) -> usize {
        0
    }

    async fn execute(&self, batch: Batch) -> Result<Option<Replies>, Error> {
        self.node.execute(&Work::Batch(batch), &self.session, &self.reader.rights).await
    }

    async fn run_pipeline(
        &self,
        commands: Vec<Command>,
        terms: Terms,
    ) -> (Replies, Result<Vec<Command>, Error>) {
        let work = Work::Pipeline(commands.clone(), terms);
        match self.node.execute(&work, &self.session, &self.reader.rights).await {
            Ok(replies) => {
                let replies = replies.unwrap_or_default();
                let rest = commands.into_iter().skip(replies.ends.len()).collect();
                (replies, Ok(rest))
            }
            Err(error) => {
                self.reader.metrics.count_failure(&error);
                let (mut out, refusal) = (Writer::new(terms.protocol), Refusal::from(&error));
                let ends = Vec::from_iter(commands.iter().map(|_| {
                    out.error(&refusal);
                    out.bytes().len() as u32
                }));
                let rest = if error.leaves_write_in_doubt() { Err(error) } else { Ok(Vec::new()) };
                (Replies { bytes: out.into_bytes(), ends }, rest)
            }
        }
    }
}

impl Node {
    /// Serves the Redis protocol until the node leaves.
    pub fn serve_redis(self: Arc<Self>, listener: RedisListener) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.redis.clone().serve(listener, self.clone(), || self.objects.clone()).await;
        })
    }
}

impl RemoteNode {
    /// Serves the Redis protocol until the node leaves.
    pub fn serve_redis(self: Arc<Self>, listener: RedisListener) -> BoxFuture<'static, ()> {
        let (port, probed) = (self.redis.clone(), self.clone());
        let backend = move || {
            let session = Session::default();
            Far { node: self.clone(), reader: self.reader(session.clone(), Rights::ALL), session }
        };
        Box::pin(port.serve(listener, probed, backend))
    }
}
