//! What a connection needs of its node, at home and in a remote group.

use std::sync::Arc;

use atoll_resp::{Replies, Writer};
use tokio::net::TcpListener;

use crate::error::Error;
use crate::objects::{Items, Objects, Reader, Sampled, Work};
use crate::remote::{Session, View};
use crate::{Node, RemoteNode};

pub(super) trait Backend: Send + Sync + 'static {
    type Items: Items;

    fn reader(&self) -> &Reader<Self::Items>;

    /// Answers a `GET` if that takes no waiting.
    fn answer_get(&self, key: &[u8], out: &mut Writer) -> bool;

    /// Returns no replies if a watched key has changed.
    fn execute(&self, work: Work) -> impl Future<Output = Result<Option<Replies>, Error>> + Send;
}

impl Backend for Objects {
    type Items = Sampled;

    fn reader(&self) -> &Reader<Sampled> {
        &self.reader
    }

    #[inline]
    fn answer_get(&self, key: &[u8], out: &mut Writer) -> bool {
        self.answer_get(key, out)
    }

    async fn execute(&self, work: Work) -> Result<Option<Replies>, Error> {
        self.execute(work).await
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

    /// A session may have to wait even for a page that is at hand.
    fn answer_get(&self, _: &[u8], _: &mut Writer) -> bool {
        false
    }

    async fn execute(&self, work: Work) -> Result<Option<Replies>, Error> {
        self.node.execute(work, &self.session).await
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
            Far { node: self.clone(), reader: self.reader(session.clone()), session }
        };
        self.redis.clone().serve(listener, max_files, self.clone(), backend).await;
    }
}
