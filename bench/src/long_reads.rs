//! How fast much data is read from a volume on S3: by a listing with cold caches, and by a backup.

use std::env;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use atoll_e2e::{Cluster, RedisConnection, RedisReply, S3Proxy, Setup, Weather, seeded_bytes};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use tokio::task::spawn_blocking;

use crate::figure::Figure;
use crate::s3;

const DELAY: Duration = Duration::from_millis(30);
/// So a thousand objects are a megabyte.
const VALUE_BYTES: usize = 1000;
const SCAN_MEGABYTES: u32 = 20;
const KEYS_PER_COMMAND: u32 = 250;
/// The server's own limit is that of a plain copy of so many files of this size, 16 at a time.
const COPIED_FILES: (u32, usize) = (64, 4 << 20);

pub(crate) async fn measure(setup: Setup, megabytes: u32) -> anyhow::Result<Vec<Figure>> {
    Ok(vec![scan(setup.clone()).await?, backup(setup, megabytes).await?])
}

async fn scan(setup: Setup) -> anyhow::Result<Figure> {
    let (cluster, proxy) = start_cold(setup, SCAN_MEGABYTES).await?;
    let client = cluster.client().await?;
    proxy.take_requests();
    let began = Instant::now();
    let objects = client.list("").recursive(true).objects();
    let count = objects.try_fold(0, async |count, _| Ok(count + 1)).await?;
    let (time, reads) = (began.elapsed(), proxy.take_requests().remove("GET").unwrap_or(0));
    ensure!(count == SCAN_MEGABYTES * 1000, "the listing has {count} objects");
    Ok(Figure {
        name: "A cold scan of 20 MB",
        measured: format!("{time:.2?}, with {reads} GETs"),
        target: "under 5 s",
        is_met: time < Duration::from_secs(5),
    })
}

async fn backup(setup: Setup, megabytes: u32) -> anyhow::Result<Figure> {
    let (cluster, proxy) = start_cold(setup, megabytes).await?;
    let mut command = cluster.command();
    command.arg("backup").args(cluster.place("backup"));
    let began = Instant::now();
    let output = spawn_blocking(move || command.output()).await??;
    let rate = f64::from(megabytes) / began.elapsed().as_secs_f64();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let is_whole = report.starts_with(&format!("backed up {} objects", megabytes * 1000));
    ensure!(is_whole, "the backup has failed: {report}");
    drop(cluster);
    let limit = copy_rate(&proxy).await?;
    Ok(Figure {
        name: "A backup of small objects",
        measured: format!("{rate:.0} MB/s for {megabytes} MB; the server copies {limit:.0} MB/s"),
        target: "50 MB/s, or the server's own rate",
        is_met: rate >= limit.min(50.0),
    })
}

/// A cluster with so much data, none of it in memory, whose calls to the volume are delayed.
async fn start_cold(setup: Setup, megabytes: u32) -> anyhow::Result<(Cluster, S3Proxy)> {
    let (mut cluster, proxy) = s3::start(setup, Duration::ZERO).await?;
    let endpoint = cluster.redis_endpoint();
    spawn_blocking(move || load(&endpoint, megabytes * 1000)).await??;
    cluster.restart().await?;
    cluster.settled().await?;
    proxy.set(None, Weather { delay: DELAY, ..Weather::default() });
    Ok((cluster, proxy))
}

fn load(endpoint: &str, objects: u32) -> anyhow::Result<()> {
    let (mut redis, value) = (RedisConnection::open(endpoint)?, seeded_bytes(0, VALUE_BYTES));
    for command in 0..objects / KEYS_PER_COMMAND {
        // A tag gives the keys of one command one owner.
        let pair = |key| [format!("{{{command}}}{key}").into_bytes(), value.clone()];
        let pairs = (0..KEYS_PER_COMMAND).flat_map(pair);
        let args = Vec::from_iter([b"MSET".to_vec()].into_iter().chain(pairs));
        // A node refuses writes for a while when compaction falls behind.
        let mut replies = std::iter::repeat_with(|| redis.call(&args)).take(10);
        let is_done = replies.any(|reply| matches!(reply, Ok(RedisReply::Status(_))));
        ensure!(is_done, "the cluster takes no more writes");
    }
    Ok(())
}

/// How many megabytes a second can be read and written again through the proxy.
async fn copy_rate(proxy: &S3Proxy) -> anyhow::Result<f64> {
    let variable = |name| env::var(name).with_context(|| format!("{name} is not set"));
    let store = AmazonS3Builder::new()
        .with_endpoint(proxy.endpoint())
        .with_allow_http(true)
        .with_bucket_name("atoll")
        .with_access_key_id(variable("AWS_ACCESS_KEY_ID")?)
        .with_secret_access_key(variable("AWS_SECRET_ACCESS_KEY")?)
        .build()?;
    let ((files, file_bytes), original) = (COPIED_FILES, Path::from("copies/original"));
    store.put(&original, seeded_bytes(0, file_bytes).into()).await?;
    let copy = async |number| {
        let content = store.get(&original).await?.bytes().await?;
        store.put(&format!("copies/{number}").into(), content.into()).await.map(drop)
    };
    let began = Instant::now();
    stream::iter(0..files).map(copy).buffer_unordered(16).try_collect::<()>().await?;
    Ok(f64::from(files) * file_bytes as f64 / 1e6 / began.elapsed().as_secs_f64())
}
