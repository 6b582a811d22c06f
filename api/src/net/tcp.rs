//! Opens TCP connections to names, also while the name server is slow.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryFutureExt};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::patience::within;

type Addresses = Vec<SocketAddr>;
type Lookup = Shared<BoxFuture<'static, Result<Addresses, Arc<io::Error>>>>;

pub(super) struct Tcp {
    look_up: Box<dyn Fn(String) -> Lookup + Send + Sync>,
    names: Mutex<HashMap<String, Name>>,
}

#[derive(Default)]
struct Name {
    /// Connections share a lookup, since each one takes a thread until it ends.
    lookup: Option<Lookup>,
    last_answer: Option<Addresses>,
}

impl Tcp {
    pub(super) fn new<F>(look_up: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = io::Result<Addresses>> + Send + 'static,
    {
        let look_up = move |name| look_up(name).map_err(Arc::new).boxed().shared();
        Self { look_up: Box::new(look_up), names: Mutex::default() }
    }

    /// Each address of the name has `patience` to answer. The next is tried beside it after a
    /// quarter of that.
    pub(super) async fn connect(&self, name: String, patience: Duration) -> io::Result<TcpStream> {
        let (mut attempts, head_start) = (FuturesUnordered::new(), patience / 4);
        let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        for address in self.resolve(name, head_start).await? {
            attempts.push(within(patience, TcpStream::connect(address)));
            match timeout(head_start, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(stream),
                Ok(Some(Err(error))) => failure = error,
                Ok(None) | Err(_) => {}
            }
        }
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// The first lookup of a name takes as long as the resolver does. A later one is waited for
    /// only for `haste`, and then the last answer serves, so a slow name server delays no failover.
    async fn resolve(&self, name: String, haste: Duration) -> io::Result<Addresses> {
        if let Ok(address) = name.parse() {
            return Ok(vec![address]);
        }
        let answer = match self.join_lookup(name) {
            (lookup, Some(last)) => timeout(haste, lookup).await.unwrap_or(Ok(last)),
            (lookup, None) => lookup.await,
        };
        answer.map_err(|error| io::Error::new(error.kind(), error.to_string()))
    }

    /// The lookup that is under way, or a new one, and the last answer before it.
    fn join_lookup(&self, name: String) -> (Lookup, Option<Addresses>) {
        let mut names = self.names.lock();
        let known = names.entry(name.clone()).or_default();
        if let Some(answer) = known.lookup.clone().and_then(FutureExt::now_or_never) {
            *known = Name { lookup: None, last_answer: answer.ok().or(known.last_answer.take()) };
        }
        let lookup = known.lookup.get_or_insert_with(|| (self.look_up)(name));
        (lookup.clone(), known.last_answer.clone())
    }
}
