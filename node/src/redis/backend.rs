//! What a connection needs of its node, at home and in a remote group.

use std::sync::Arc;

use atoll_engine::batch::{Batch, Terms};
use atoll_resp::{Command, Refusal, Replies, Writer};
use atoll_runtime::Error;
use atoll_server::Session;
use atoll_server::access::Rights;

use crate::objects::{Commands, HomeReader, Items, Objects, Reader, SampledCache};
use crate::remote::{Relay, RemoteServices, View};
use crate::transport::Work;

pub(crate) trait Backend: Send + Sync + 'static {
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

/// A home node, as one connection sees it.
pub(crate) struct HomeBackend {
    commands: Arc<Commands>,
    reader: HomeReader,
}

impl HomeBackend {
    pub(crate) fn new(objects: &Objects) -> Self {
        Self { commands: objects.commands.clone(), reader: objects.reader.clone() }
    }
}

impl Backend for HomeBackend {
    type Items = SampledCache;

    fn reader(&self) -> &Reader<SampledCache> {
        &self.reader
    }

    fn confine(&mut self, rights: Rights) {
        self.reader.rights = rights;
    }

    #[inline]
    fn answer_gets(&self, keys: &[&[u8]], out: &mut Writer, enough_bytes: usize) -> usize {
        self.reader.items.answer_gets(&self.reader.rights, keys, out, enough_bytes)
    }

    async fn execute(&self, batch: Batch) -> Result<Option<Replies>, Error> {
        self.commands.execute(&self.reader, batch).await
    }

    async fn run_pipeline(
        &self,
        commands: Vec<Command>,
        terms: Terms,
    ) -> (Replies, Result<Vec<Command>, Error>) {
        self.commands.run_pipeline(&self.reader, commands, terms).await
    }
}

/// A member of a remote group, as one connection sees it.
pub(crate) struct RemoteBackend {
    relay: Arc<Relay>,
    session: Session,
    reader: Reader<View>,
}

impl RemoteBackend {
    pub(crate) fn new(node: &RemoteServices) -> Self {
        let session = Session::default();
        let reader = node.cache.reader(session.clone(), Rights::ALL);
        Self { relay: node.relay.clone(), session, reader }
    }
}

impl Backend for RemoteBackend {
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
        self.relay.execute(&Work::Batch(batch), &self.session, &self.reader.rights).await
    }

    async fn run_pipeline(
        &self,
        commands: Vec<Command>,
        terms: Terms,
    ) -> (Replies, Result<Vec<Command>, Error>) {
        let work = Work::Pipeline(commands.clone(), terms);
        match self.relay.execute(&work, &self.session, &self.reader.rights).await {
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
