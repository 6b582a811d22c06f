//! Writes that go on through the whole run, and must all be there at its end: new keys over gRPC,
//! and a counter over the Redis protocol. Both are a confined user's.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use atoll_api::net::Connection;
use atoll_client::{Client, Error};
use atoll_e2e::seeded_bytes;
use atoll_e2e::workloads::Site;
use futures::{TryStreamExt, stream};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::time::{sleep, timeout};

use super::cluster::{NODES, USER};

const PAUSE: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(3);

/// What has been acknowledged.
pub(super) struct Ledger {
    entries: Vec<u64>,
    counter: Counter,
}

#[derive(Default)]
struct Counter {
    last: u64,
    acknowledged: u64,
    sent: u64,
}

fn key(number: u64) -> String {
    format!("{USER}/{}/{number}", number % 64)
}

/// One in a hundred is a large value.
fn value(number: u64) -> Vec<u8> {
    seeded_bytes(number, if number.is_multiple_of(100) { 300 << 10 } else { 100 })
}

impl Ledger {
    /// Writes until the site is finishing.
    pub(super) async fn keep(site: Site) -> anyhow::Result<Self> {
        let (entries, counter) = tokio::try_join!(write_entries(&site), count(&site))?;
        Ok(Self { entries, counter })
    }

    pub(super) fn writes(&self) -> u64 {
        self.entries.len() as u64 + self.counter.acknowledged
    }

    /// Fails at the first write that is missing.
    pub(super) async fn verify(&self, client: &Client) -> anyhow::Result<()> {
        let check = async |number: &u64| {
            let found = client.get(key(*number)).await?.map(|object| object.value);
            ensure!(found.is_some_and(|found| found == value(*number)), "{} is lost", key(*number));
            Ok(())
        };
        stream::iter(self.entries.iter().map(Ok)).try_for_each_concurrent(32, check).await?;
        let Counter { last, sent, .. } = self.counter;
        let found = client.get(format!("{USER}/counter")).await?.context("the counter is lost")?;
        let found: u64 = str::from_utf8(&found.value)?.parse()?;
        ensure!(
            (last..=sent).contains(&found),
            "the counter is {found}, after {last} and {sent} tries"
        );
        Ok(())
    }
}

async fn write_entries(site: &Site) -> anyhow::Result<Vec<u64>> {
    let builder = Client::builder(&site.nodes[0]).dialer(site.dialer.clone()).timeout(PATIENCE);
    let (client, mut entries) = (builder.user(USER).password(USER).connect().await?, Vec::new());
    for number in (0..).take_while(|_| !site.finishing.is_cancelled()) {
        match client.put(key(number), value(number)).await {
            Ok(_) => entries.push(number),
            Err(Error::Unavailable(_)) => {}
            Err(other) => bail!("a write has failed: {other}"),
        }
        sleep(PAUSE).await;
    }
    Ok(entries)
}

async fn count(site: &Site) -> anyhow::Result<Counter> {
    let mut counter = Counter::default();
    for address in site.redis[..NODES].iter().cycle().take_while(|_| !site.finishing.is_cancelled())
    {
        sleep(PAUSE).await;
        let Ok(Ok(stream)) = timeout(PATIENCE, site.dialer.dial(address.clone())).await else {
            continue;
        };
        let mut stream = BufReader::new(stream);
        call(&mut stream, &format!("AUTH {USER} {USER}")).await;
        for _ in 0..20 {
            counter.sent += 1;
            let reply = call(&mut stream, &format!("INCR {USER}/counter")).await;
            let Some(now) = reply.and_then(|reply| reply.strip_prefix(':')?.parse().ok()) else {
                break;
            };
            let Counter { last, sent, .. } = counter;
            ensure!(
                last < now && now <= sent,
                "the counter went from {last} to {now} in {sent} tries"
            );
            (counter.last, counter.acknowledged) = (now, counter.acknowledged + 1);
            sleep(PAUSE).await;
        }
    }
    Ok(counter)
}

/// A reply of one line, if there is any in time.
async fn call(stream: &mut BufReader<Box<dyn Connection>>, command: &str) -> Option<String> {
    let exchange = async {
        stream.write_all(format!("{command}\r\n").as_bytes()).await?;
        stream.flush().await?;
        let mut reply = String::new();
        stream.read_line(&mut reply).await.map(|_| reply.trim_end().to_owned())
    };
    timeout(PATIENCE, exchange).await.ok()?.ok()
}
