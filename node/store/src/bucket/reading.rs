//! A bucket's SlateDB, for those who do not own it: backups and checks. It changes no row.

use std::sync::Arc;

use atoll_core::rows::RowRange;
use atoll_placement::BucketId;
use bytes::Bytes;
use futures::{Stream, stream};
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use slatedb::admin::Admin;
use slatedb::config::{DbReaderOptions, ScanOptions};
use slatedb::manifest::SsTableHandle;
use slatedb::{DbReader, DbReaderMode, PathResolver, SstReader};

use super::checked_store::CheckedStore;
use super::packs::{MergeOperands, Rows, Sources};
use super::read_ahead::{LONG_READ_BYTES, ReadAhead};
use super::slate::{RowKinds, admin, explain, explain_upkeep, path_of};
use crate::{StorageError, Volume};

/// A bucket's files, read without becoming its writer.
pub struct StoredBucket {
    path: Path,
    volume: Volume,
    store: Arc<CheckedStore>,
}

/// What a bucket's newest manifest says.
pub(crate) struct Contents {
    /// The last commit that is flushed.
    pub(crate) version: u64,
    pub(crate) files: Vec<DataFile>,
}

pub(crate) struct DataFile {
    /// It may lie in the folder of a bucket that this one was made from.
    pub(crate) path: Path,
    handle: SsTableHandle,
}

impl StoredBucket {
    /// It reads nothing yet.
    pub fn new(volume: &Volume, id: BucketId) -> Self {
        Self { path: path_of(id), volume: volume.clone(), store: CheckedStore::new(volume) }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The rows of a range, in order, as of a checkpoint or else as they are flushed.
    pub async fn rows(
        &self,
        checkpoint: Option<&str>,
        range: RowRange,
        read_ahead_bytes: usize,
    ) -> Result<impl Stream<Item = Result<(Bytes, Bytes), StorageError>> + use<>, StorageError>
    {
        let mode = match checkpoint {
            Some(id) => DbReaderMode::Checkpoint(self.parse(id)?),
            None => DbReaderMode::FollowLatest,
        };
        let options = DbReaderOptions {
            skip_wal_replay: true,
            object_store_max_retries: Some(0),
            ..DbReaderOptions::default()
        };
        let reader = DbReader::builder(self.path.clone(), self.store.clone())
            .with_reader_mode(mode)
            .with_options(options)
            .with_segment_extractor(Arc::new(RowKinds))
            .with_merge_operator(Arc::new(MergeOperands))
            .with_db_cache_disabled();
        let reader = Closing(Some(reader.build().await.map_err(|error| self.explain(error))?));
        let manifest = reader.get().manifest();
        let sources = Sources::of_any_layout(&range);
        let plan =
            ReadAhead::plan(&self.path, &manifest, sources.clone(), read_ahead_bytes, |_| true);
        let plan = self.store.read_ahead(plan);
        let options = ScanOptions::default().with_read_ahead_bytes(LONG_READ_BYTES);
        let rows = Rows::open(reader.get(), range, sources, &options).await;
        let rows = rows.map_err(|error| explain(&self.path, error))?;
        let state = (rows, self.path.clone(), reader, plan);
        Ok(stream::try_unfold(state, async |mut state| {
            let row = state.0.next().await.map_err(|error| explain(&state.1, error))?;
            Ok(row.map(|row| (row, state)))
        }))
    }

    /// Deletes a backup's checkpoint, so that its files can be collected.
    pub async fn release(&self, checkpoint: &str) -> Result<(), StorageError> {
        self.admin().delete_checkpoint(self.parse(checkpoint)?).await.map_err(|e| self.explain(e))
    }

    /// Unset if it has not been made yet.
    pub(crate) async fn contents(&self) -> Result<Option<Contents>, StorageError> {
        let manifest = self.admin().read_manifest(None).await.map_err(|e| self.explain(e))?;
        Ok(manifest.filter(|manifest| manifest.initialized()).map(|manifest| {
            let paths = PathResolver::new(self.path.clone(), &manifest);
            let file =
                |handle: SsTableHandle| DataFile { path: paths.sst_path(&handle.id), handle };
            let files = manifest.all_sst_views().map(|view| file(view.sst.clone())).collect();
            Contents { version: manifest.last_l0_seq(), files }
        }))
    }

    /// Checks every part of a data file that a node would read.
    pub(crate) async fn verify(&self, file: &DataFile) -> Result<(), StorageError> {
        let DataFile { path, handle } = file;
        let bytes = match async { self.volume.store().get(path).await?.bytes().await }.await {
            Ok(bytes) => bytes,
            Err(object_store::Error::NotFound { .. }) => return Err(StorageError::missing(path)),
            Err(error) => return Err(StorageError::failed(format_args!("read {path}"), &error)),
        };
        let info = &handle.info;
        let end = (info.index_offset + info.index_len).max(info.stats_offset + info.stats_len);
        if (bytes.len() as u64) < end {
            return Err(StorageError::damaged(path, "the file is cut short"));
        }
        // SlateDB's reader has no call for the filter, which ends with its CRC-32.
        let filter = &bytes[info.filter_offset as usize..][..info.filter_len as usize];
        let is_filter_sound = filter
            .split_last_chunk()
            .is_none_or(|(content, sum)| crc32fast::hash(content) == u32::from_be_bytes(*sum));
        match is_filter_sound && read_all(path, handle, bytes).await.is_ok() {
            true => Ok(()),
            false => Err(StorageError::damaged(path, "a checksum does not match")),
        }
    }

    fn admin(&self) -> Admin {
        admin(&self.path, &self.store).build()
    }

    fn parse<T: std::str::FromStr>(&self, checkpoint: &str) -> Result<T, StorageError> {
        checkpoint.parse().map_err(|_| StorageError::damaged(&self.path, "no such checkpoint"))
    }

    fn explain(&self, error: slatedb::Error) -> StorageError {
        explain_upkeep(&self.path, error)
    }
}

/// Reads from a copy, since the volume would get a request for each block.
async fn read_all(path: &Path, handle: &SsTableHandle, bytes: Bytes) -> Result<(), slatedb::Error> {
    let copy = InMemory::new();
    copy.put(path, bytes.into()).await.expect("memory takes any file");
    let root = Path::from_iter(path.parts().take(2));
    let file = SstReader::new(root, Arc::new(copy), None, None).open_with_handle(handle.clone())?;
    for block in 0..file.index().await?.len() {
        file.read_block(block).await?;
    }
    file.stats().await.map(drop)
}

/// A reader has a task, which ends only when it is closed.
struct Closing(Option<DbReader>);

impl Closing {
    fn get(&self) -> &DbReader {
        self.0.as_ref().expect("it is there until the drop")
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        if let Some(reader) = self.0.take() {
            tokio::spawn(async move { reader.close().await });
        }
    }
}
