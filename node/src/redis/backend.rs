//! What a connection needs of its node, at home and in a remote group.

use std::sync::Arc;

use atoll_resp::{Command, Replies, Writer};
use tokio::net::TcpListener;

use crate::access::Rights;
use crate::error::Error;
use crate::objects::{Batch, Items, Objects, Reader, Sampled, Terms, Work};
use crate::remote::{Session, View};
use crate::{Node, RemoteNode};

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

    /// Runs commands in order. Returns the replies to the first, and those that it has not run.
    fn run_pipeline(
        &self,
        commands: Vec<Command>,
        terms: Terms,
    ) -> impl Future<Output = Result<(Replies, Vec<Command>), Error>> + Send;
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
    ) -> Result<(Replies, Vec<Command>), Error> {
        Ok(self.run_pipeline(commands, terms).await)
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
    ) -> Result<(Replies, Vec<Command>), Error> {
        let work = Work::Pipeline(commands.clone(), terms);
        let replies =
            self.node.execute(&work, &self.session, &self.reader.rights).await?.unwrap_or_default();
        let rest = commands.into_iter().skip(replies.ends.len()).collect();
        Ok((replies, rest))
    }
}

impl Node {
    /// Serves the Redis protocol until the node leaves. Its connections take up to `max_files`.
    pub async fn serve_redis(self: Arc<Self>, listener: TcpListener, max_files: usize) {
        self.redis.clone().serve(listener, max_files, self.clone(), || self.objects.clone()).await;
    }
}

impl RemoteNode {
    /// Serves the Redis protocol until the node leaves. Its connections take up to `max_files`.
    pub async fn serve_redis(self: Arc<Self>, listener: TcpListener, max_files: usize) {
        let backend = || {
            let session = Session::default();
            Far {
                node: self.clone(),
                reader: self.reader(session.clone(), Rights::default()),
                session,
            }
        };
        self.redis.clone().serve(listener, max_files, self.clone(), backend).await;
    }
}
