//! One node under ten times the writes that it can take. Its volume is slow, so that this machine
//! can send that many.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use atoll_api::net::{self, Dialer};
use atoll_api::quantity::ByteSize;
use atoll_api::v1::PutRequest;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_e2e::{Setup, metric, peak_memory_bytes, seeded_bytes};
use bytes::Bytes;
use clap::Args;
use futures::future::try_join_all;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep};
use tonic::Code;
use tonic::transport::Channel;

use crate::figure::Figure;
use crate::s3;

const VALUE_BYTES: usize = 16 << 10;
/// Enough that no call has to wait for a stream.
const CONNECTIONS: usize = 64;
/// How many writers find out what it can take.
const WRITERS: usize = 64;
const CALM: Duration = Duration::from_secs(30);
const STORM: Duration = Duration::from_secs(30);
const FACTOR: f64 = 10.0;

#[derive(Args)]
pub(crate) struct Options {
    /// The memory of the node
    #[arg(long, default_value_t = ByteSize::mebibytes(256))]
    memory: ByteSize,
    /// What is added to each call to the volume
    #[arg(long, default_value_t = 50)]
    delay_ms: u64,
}

/// Sends each call once.
#[derive(Clone)]
struct Sender {
    channels: Vec<Channel>,
    value: Bytes,
}

impl Sender {
    fn put(&self, number: usize) -> impl Future<Output = Result<(), tonic::Status>> + use<> {
        let mut node = ObjectsClient::new(self.channels[number % CONNECTIONS].clone());
        let key = format!("key-{}", number % 1000).into();
        let request = PutRequest { key, value: self.value.clone(), options: None };
        async move { node.put(request).await.map(drop) }
    }

    /// Writes a second, from writers that each wait for their last. Even they may be refused,
    /// while compaction is behind.
    async fn capacity(&self) -> anyhow::Result<f64> {
        let began = Instant::now();
        let write = async |writer| {
            let mut count = 0;
            while began.elapsed() < CALM {
                let reply = self.put(count * WRITERS + writer).await;
                count += usize::from(refusal_in(reply)?.is_none());
            }
            anyhow::Ok(count)
        };
        let count: usize = try_join_all((0..WRITERS).map(write)).await?.into_iter().sum();
        Ok(count as f64 / began.elapsed().as_secs_f64())
    }

    /// Sends at a rate whatever the replies. Returns how often each came, with `None` for success.
    async fn flood(&self, rate: f64) -> anyhow::Result<BTreeMap<Option<String>, usize>> {
        let (began, mut pace, mut calls) =
            (Instant::now(), interval(Duration::from_millis(5)), JoinSet::new());
        while began.elapsed() < STORM {
            pace.tick().await;
            while (calls.len() as f64) < rate * began.elapsed().min(STORM).as_secs_f64() {
                calls.spawn(self.put(calls.len()));
            }
        }
        let mut replies = BTreeMap::new();
        for result in calls.join_all().await {
            *replies.entry(refusal_in(result)?).or_default() += 1;
        }
        Ok(replies)
    }
}

/// The node's words, if it has refused a call. It fails if the call has ended in any other way.
fn refusal_in(reply: Result<(), tonic::Status>) -> anyhow::Result<Option<String>> {
    let Err(status) = reply else { return Ok(None) };
    let is_refusal = status.code() == Code::Unavailable && !net::is_transport_failure(&status);
    ensure!(is_refusal, "a call failed with no word from the node: {}", net::reason(&status));
    Ok(Some(status.message().to_owned()))
}

pub(crate) async fn measure(setup: Setup, options: Options) -> anyhow::Result<Vec<Figure>> {
    let setup = Setup { nodes: 1, memory: options.memory.to_string(), ..setup };
    let (cluster, _proxy) = s3::start(setup, Duration::from_millis(options.delay_ms)).await?;
    let node = cluster.settled().await?.nodes.remove(0);
    let connect = |_| Dialer::default().channel(&node.grpc, STORM);
    let channels = (0..CONNECTIONS).map(connect).collect::<Result<_, _>>()?;
    let sender = Sender { channels, value: seeded_bytes(1, VALUE_BYTES).into() };

    // At first it takes more, since nothing has to be compacted yet.
    sender.capacity().await.context("while it warms up")?;
    let before = sender.capacity().await.context("before the overload")?;
    let watch_lease = async {
        while metric(&node.metrics, "atoll_lease_valid").await? == 1.0 {
            sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok(())
    };
    let replies = tokio::select! {
        replies = sender.flood(FACTOR * before) => replies?,
        ended = watch_lease => return ended.and(None.context("the node has lost its lease")),
    };
    ensure!(replies.keys().any(Option::is_some), "it refused nothing, so that was no overload");
    let after = sender.capacity().await.context("after the overload")?;
    let memory =
        peak_memory_bytes(node.pid).context("the node has ended")? as f64 / options.memory.0 as f64;

    eprintln!("it takes {before:.0} writes a second, and kept its lease under ten times that");
    for (refusal, count) in &replies {
        eprintln!("{count:>8}  {}", refusal.as_deref().unwrap_or("written"));
    }
    let during = replies.get(&None).map_or(0.0, |count| *count as f64 / STORM.as_secs_f64());
    let share = |name, rate: f64| Figure {
        name,
        measured: format!("{:.2} of those before", rate / before),
        target: "at least 0.8",
        is_met: rate >= 0.8 * before,
    };
    let memory = Figure {
        name: "Peak resident memory",
        measured: format!("{memory:.2} times `memory`"),
        target: "at most 1.2",
        is_met: memory <= 1.2,
    };
    Ok(vec![
        share("Writes during the overload", during),
        share("Writes right after", after),
        memory,
    ])
}
