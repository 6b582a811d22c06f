//! Copies a snapshot of a running cluster.

use std::time::Duration;

use atoll_api::internal::backups_client::BackupsClient;
use atoll_api::internal::{self as wire, Empty, Snapshot, snapshot};
use atoll_api::password::Login;
use atoll_api::{VolumeLocation, net};
use atoll_core::blobs::{Blob, Chunk};
use atoll_core::rows::{self, Kind};
use atoll_core::stored::{Backup, BackupRows, backup, log_entry};
use bytes::Bytes;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::error::{BackupError, at};
use super::files::{FILES_IN_FLIGHT, rows_path};
use super::summary::Summary;
use super::target::{self, LastFile};
use crate::blobs::chunk_path;
use crate::layout::BACKUP_FILE;
use crate::{Volume, pins};

/// The size of a file of rows.
const FILE_BYTES: usize = 4 << 20;
/// How many connections a backup makes use of. Each copies one bucket at a time. With two
/// for each of three nodes, a node has its next bucket when it has read one.
pub const CONNECTIONS: usize = 6;
/// How many of a bucket's files of rows are on their way at once.
const ROW_FILES_IN_FLIGHT: usize = 2;
/// Each try at a snapshot holds up writes for a moment.
const RETRY: Duration = Duration::from_millis(500);
const FAREWELL: Duration = Duration::from_secs(10);

/// The cluster that a backup is of.
pub struct Source {
    /// At least one. Each is to a home node, or to something that forwards to one.
    pub channels: Vec<Channel>,
    /// That of the user `default`.
    pub login: Login,
    /// How long it keeps trying while it makes no progress.
    pub patience: Duration,
}

/// Writes a backup to an empty place, and tells of its progress. It goes on through failovers.
pub async fn take(
    source: &Source,
    destination: &VolumeLocation,
    stop: impl Future<Output = ()>,
    tell: impl Fn(&Summary),
) -> Result<Summary, BackupError> {
    let mut begun = None;
    let copy = async |files: &Volume| {
        let begin = async || source.client().begin(source.login.request(Empty {})).await;
        let snapshot = &*begun.insert(source.call(begin).await?.into_inner());
        let summary = Mutex::new(Summary::new(snapshot.taken_at_ms));
        let copier = Copier { source, destination, files, snapshot, summary, tell };
        tokio::select! {
            summary = copier.run() => summary,
            error = source.keep_renewing(snapshot) => Err(error),
        }
    };
    let result = target::fill(destination, &["rows", "blobs"], stop, copy).await;
    if let Some(snapshot) = begun {
        // It would expire by itself.
        let _ = timeout(FAREWELL, source.client().end(source.login.request(snapshot))).await;
    }
    result
}

impl Source {
    fn client(&self) -> BackupsClient<Channel> {
        BackupsClient::new(self.channels[0].clone())
    }

    async fn call<T>(
        &self,
        mut call: impl AsyncFnMut() -> Result<T, Status>,
    ) -> Result<T, BackupError> {
        let mut failing_since = None;
        let cause = loop {
            let status = match call().await {
                Ok(reply) => return Ok(reply),
                Err(status) => status,
            };
            let cause = net::reason(&status);
            match status.code() {
                Code::Unimplemented => break "a backup needs the endpoint of a home group".into(),
                code if code != Code::Unavailable && !net::is_transport_failure(&status) => {
                    break cause;
                }
                _ if failing_since.get_or_insert_with(Instant::now).elapsed() > self.patience => {
                    break format!("no progress within {:?}: {cause}", self.patience);
                }
                _ => sleep(RETRY).await,
            }
        };
        Err(BackupError::Cluster(cause))
    }

    async fn keep_renewing(&self, snapshot: &Snapshot) -> BackupError {
        loop {
            sleep(pins::LIFETIME / 15).await;
            let renew = async || self.client().renew(self.login.request(snapshot.clone())).await;
            if let Err(error) = self.call(renew).await {
                return error;
            }
        }
    }
}

struct Copier<'a, F> {
    source: &'a Source,
    destination: &'a VolumeLocation,
    files: &'a Volume,
    snapshot: &'a Snapshot,
    summary: Mutex<Summary>,
    tell: F,
}

/// The rows of a bucket. After a failure it goes on where it was, at any node.
struct Scan<'a> {
    client: BackupsClient<Channel>,
    login: &'a Login,
    bucket: &'a snapshot::Bucket,
    from: Bytes,
    pages: Option<Streaming<BackupRows>>,
}

impl Scan<'_> {
    /// The last page is empty.
    async fn next(&mut self) -> Result<BackupRows, Status> {
        let Self { client, login, bucket, from, pages } = self;
        let mut open = match pages.take() {
            Some(open) => open,
            None => {
                let request =
                    wire::ReadRowsRequest { bucket: Some((*bucket).clone()), from: from.clone() };
                client.read_rows(login.request(request)).await?.into_inner()
            }
        };
        let page =
            open.message().await?.ok_or_else(|| Status::unavailable("the rows were cut short"))?;
        if let Some(last) = page.rows.last() {
            (*from, *pages) = ([&last.key[..], &[0]].concat().into(), Some(open));
        }
        Ok(page)
    }
}

impl<F: Fn(&Summary)> Copier<'_, F> {
    async fn run(&self) -> Result<(Summary, LastFile), BackupError> {
        let Snapshot { volume, taken_at_ms, ref buckets, only_redis_writers, .. } = *self.snapshot;
        let left = Mutex::new(buckets.iter().enumerate());
        let copy_over = async |channel: &Channel| {
            let (next, mut copied) = (|| left.lock().next(), Vec::new());
            while let Some((index, bucket)) = next() {
                copied.push((index, self.copy_bucket(channel, index, bucket).await?));
            }
            Ok::<_, BackupError>(copied)
        };
        let mut copied = try_join_all(self.source.channels.iter().map(copy_over)).await?.concat();
        copied.sort_by_key(|(index, _)| *index);
        let buckets = copied.into_iter().map(|(_, bucket)| bucket).collect();
        let backup = Backup { volume, taken_at_ms, buckets, only_redis_writers };
        let last = LastFile { name: BACKUP_FILE, content: backup.encode_to_vec().into() };
        Ok((*self.summary.lock(), last))
    }

    async fn copy_bucket(
        &self,
        channel: &Channel,
        index: usize,
        bucket: &snapshot::Bucket,
    ) -> Result<backup::Bucket, BackupError> {
        let (client, login) = (BackupsClient::new(channel.clone()), &self.source.login);
        let scan = Scan { client, login, bucket, from: Bytes::new(), pages: None };
        let contents = stream::try_unfold(Some(scan), |scan| async move {
            let Some(mut scan) = scan else { return Ok::<_, BackupError>(None) };
            let (content, has_ended) = self.next_file(&mut scan).await?;
            Ok(Some((content, (!has_ended).then_some(scan))))
        });
        let mut files = 0;
        let writes = contents.map_ok(|content| {
            let path = rows_path(index, files);
            files += 1;
            async move { self.write(&path, content).await }
        });
        writes.try_buffer_unordered(ROW_FILES_IN_FLIGHT).try_collect::<()>().await?;
        let start = bucket.range.clone().unwrap_or_default().start;
        Ok(backup::Bucket { start, version: bucket.version, files })
    }

    /// Gathers a file of rows, and copies their large values. Also returns whether it is the last.
    async fn next_file(&self, scan: &mut Scan<'_>) -> Result<(Bytes, bool), BackupError> {
        // With room for the page that fills it.
        let mut content = Vec::with_capacity(FILE_BYTES + FILE_BYTES / 8);
        let (mut blobs, mut has_ended) = (Vec::new(), false);
        while !has_ended && content.len() < FILE_BYTES {
            let mut page = self.source.call(async || scan.next().await).await?;
            has_ended = page.rows.is_empty();
            page.rows.retain(|row| is_wanted(row, self.snapshot.taken_at_ms));
            // Messages that follow each other decode as one with all their rows.
            content.extend(page.encode_to_vec());
            let mut summary = self.summary.lock();
            blobs.extend(summary.add(&page).map_err(|e| BackupError::Cluster(e.to_string()))?);
            (self.tell)(&summary);
        }
        if !blobs.is_empty() {
            // It would hold the node's memory that the chunks need.
            scan.pages = None;
            self.copy_blobs(&scan.client, blobs).await?;
        }
        Ok((content.into(), has_ended))
    }

    async fn copy_blobs(
        &self,
        client: &BackupsClient<Channel>,
        blobs: Vec<Blob>,
    ) -> Result<(), BackupError> {
        let Source { login, .. } = self.source;
        let copy = async |(blob, chunk): (Blob, Chunk)| {
            let request =
                wire::ReadChunkRequest { blob: Some(blob.into()), index: chunk.index.into() };
            let read = async || client.clone().read_chunk(login.request(request.clone())).await;
            self.write(&chunk_path(chunk), self.source.call(read).await?.into_inner().data).await
        };
        let chunks =
            blobs.into_iter().flat_map(|blob| blob.chunks().map(move |chunk| (blob, chunk)));
        stream::iter(chunks).map(copy).buffer_unordered(FILES_IN_FLIGHT / 2).try_collect().await
    }

    async fn write(&self, path: &Path, content: Bytes) -> Result<(), BackupError> {
        self.files.write(path, content).await.map_err(at(self.destination))
    }
}

/// The holders of locks do not come along. What has expired may have lost its large value.
fn is_wanted(row: &log_entry::Row, taken_at_ms: u64) -> bool {
    let expiry = row.value.as_ref().and_then(|value| rows::expires_at_ms(&row.key, value));
    row.key.first() != Some(&(Kind::Lock as u8)) && expiry.is_none_or(|at_ms| at_ms > taken_at_ms)
}
