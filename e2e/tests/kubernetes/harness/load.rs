//! Writers that go on while a test disturbs the cluster, and then check all that was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::password::Password;
use atoll_api::v1::PutRequest;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_client::Client;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Sandbox, until_true};

/// Leaves the machine time for the cluster.
const PACE: Duration = Duration::from_millis(100);

/// Which requests must succeed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strictness {
    /// Those of the Rust client, which tries again.
    Retried,
    /// Also bare gRPC calls, each on a new connection to the Service and with one try. That is for
    /// planned changes.
    FirstTry,
}

pub(crate) struct Load {
    writers: JoinSet<()>,
    stop: CancellationToken,
    /// Each key holds its own name.
    acknowledged: Arc<Mutex<Vec<String>>>,
}

impl Load {
    pub(crate) async fn start(sandbox: &Sandbox, strictness: Strictness) -> Self {
        let direct = sandbox.client().await;
        let via_service = sandbox.builder().await.direct(false).connect().await.unwrap();
        let mut load = Self::of([direct.clone(), direct, via_service.clone(), via_service]);
        if strictness == Strictness::FirstTry {
            let (endpoint, password) = (sandbox.endpoint().await, sandbox.password().await);
            load.add(move |key| put_once(endpoint.clone(), password.parse().unwrap(), key));
        }
        load.until_progress().await;
        load
    }

    /// Each client writes new keys, and counts in one key by compare-and-swap.
    pub(crate) fn of(clients: impl IntoIterator<Item = Client>) -> Self {
        let (writers, stop, acknowledged) = Default::default();
        let mut load = Self { writers, stop, acknowledged };
        for client in clients {
            let (counter, count) = (new_key(), Arc::new(AtomicU64::new(0)));
            load.add(move |key| {
                let (client, counter, count) = (client.clone(), counter.clone(), count.clone());
                async move {
                    client.put(&key, key.clone()).await.unwrap();
                    increment(&client, &counter, count.fetch_add(1, Relaxed)).await;
                }
            });
        }
        load
    }

    fn add<F: Future<Output = ()> + Send>(&mut self, write: impl Fn(String) -> F + Send + 'static) {
        let (stop, acknowledged) = (self.stop.clone(), self.acknowledged.clone());
        self.writers.spawn(async move {
            while !stop.is_cancelled() {
                let key = new_key();
                write(key.clone()).await;
                acknowledged.lock().push(key);
                sleep(PACE).await;
            }
        });
    }

    /// Waits for enough further writes to have reached every bucket.
    pub(crate) async fn until_progress(&mut self) {
        let wanted = self.acknowledged.lock().len() + 60;
        until_true("writes go on", async || {
            assert!(self.writers.try_join_next().is_none(), "a request failed");
            self.acknowledged.lock().len() >= wanted
        })
        .await;
    }

    /// Stops the writers, and checks that none has failed and that `client` finds all they wrote.
    pub(crate) async fn finish(mut self, client: &Client) {
        self.until_progress().await;
        self.stop.cancel();
        self.writers.join_all().await;
        let keys = std::mem::take(&mut *self.acknowledged.lock());
        for keys in keys.chunks(500) {
            for (key, object) in keys.iter().zip(client.batch_get(keys).await.unwrap()) {
                assert_eq!(
                    object.map(|object| object.value),
                    Some(key.clone().into()),
                    "{key} is lost"
                );
            }
        }
    }
}

/// Each is a directory of its own, so that they spread over the buckets.
fn new_key() -> String {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    format!("load-{}", NEXT.fetch_add(1, Relaxed))
}

async fn increment(client: &Client, key: &str, expected: u64) {
    let found = client.get(key).await.unwrap();
    let value = found.as_ref().map_or("0".into(), |object| object.value.clone());
    assert_eq!(value, expected.to_string(), "{key} went back in time");
    let put = client.put(key, (expected + 1).to_string());
    found.into_iter().fold(put, |put, object| put.if_version(object.info.version)).await.unwrap();
}

async fn put_once(endpoint: String, password: Password, key: String) {
    let channel = Dialer::default().channel(&endpoint, Duration::from_secs(10)).unwrap();
    let put = PutRequest { key: key.clone().into(), value: key.into(), ..PutRequest::default() };
    let mut request = tonic::Request::new(put);
    password.attach(&mut request);
    ObjectsClient::new(channel).put(request).await.unwrap();
}
