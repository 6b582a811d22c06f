//! Reads all of a volume or a backup, and finds the files that are damaged or missing.
//!
//! It writes nothing. A running cluster deletes files meanwhile, so one counts as missing only if a
//! second look still finds it needed.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::pin::pin;

use atoll_api::VolumeLocation;
use atoll_core::blobs::Blob;
use atoll_core::rows::{self, Kind, RowRange};
use atoll_core::stored::Backup;
use atoll_placement::{Bucket, BucketId, NodeId, Table};
use atoll_runtime::clock::unix_ms;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use parking_lot::Mutex;

use super::error::{BackupError, at};
use super::files::{FILES_IN_FLIGHT, read_backup, read_rows, rows_path};
use super::summary::Summary;
use crate::blobs::chunk_path;
use crate::bucket::{DataFile, StoredBucket, is_wrapped};
use crate::layout::{INFO_FILE, TABLE_FOLDER, WRITERS_FILE};
use crate::location::existing;
use crate::tables::Tables;
use crate::{StorageError, Volume, log, pins};

/// The folders whose files all have our envelope.
const FOLDERS: [&str; 5] = [TABLE_FOLDER, log::FOLDER, "decisions", "blobs", pins::FOLDER];
const READ_AHEAD_BYTES: usize = 8 << 20;

/// What a check has found.
#[derive(Debug, Default)]
pub struct Findings {
    /// How many files it has read.
    pub files: u64,
    /// What is wrong with each file, by its path.
    pub damage: BTreeMap<String, String>,
}

/// Checks a volume, also while a cluster uses it, or a backup. It tells how many files it has read.
pub async fn check(location: &VolumeLocation, tell: impl Fn(u64)) -> Result<Findings, BackupError> {
    let files = existing(location).and_then(Volume::files_at).map_err(at(location))?;
    let checker = Checker { files, findings: Mutex::default(), tell };
    checker.run().await.map_err(at(location))?;
    Ok(checker.findings.into_inner())
}

struct Checker<F> {
    files: Volume,
    findings: Mutex<Findings>,
    tell: F,
}

impl<F: Fn(u64)> Checker<F> {
    async fn run(&self) -> Result<(), StorageError> {
        match self.note(read_backup(&self.files).await)? {
            Some(Some(backup)) => self.check_backup(backup).await,
            Some(None) => self.check_volume().await,
            None => Ok(()),
        }
    }

    /// Damage is a finding, and any other failure ends the check.
    fn note<T>(&self, result: Result<T, StorageError>) -> Result<Option<T>, StorageError> {
        match result {
            Err(StorageError::Damaged { path, problem }) => {
                self.findings.lock().damage.entry(path).or_insert(problem);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// The same for the reading of one file.
    fn count<T>(&self, result: Result<T, StorageError>) -> Result<Option<T>, StorageError> {
        let files = {
            let mut findings = self.findings.lock();
            findings.files += 1;
            findings.files
        };
        (self.tell)(files);
        self.note(result)
    }

    async fn check_backup(&self, backup: Backup) -> Result<(), StorageError> {
        let mut summary = Summary::new(backup.taken_at_ms);
        for (index, bucket) in backup.buckets.iter().enumerate() {
            for path in (0..bucket.files).map(|file| rows_path(index, file)) {
                let rows = self.count(read_rows(&self.files, &path, &mut summary).await)?;
                let chunks = rows.into_iter().flat_map(|(_, blobs)| blobs).flat_map(Blob::chunks);
                let read = async |path| self.count(self.files.read_required(&path).await).map(drop);
                let paths = stream::iter(chunks.map(|chunk| Ok(chunk_path(chunk))));
                paths.try_for_each_concurrent(FILES_IN_FLIGHT, read).await?;
            }
        }
        Ok(())
    }

    async fn check_volume(&self) -> Result<(), StorageError> {
        let info = INFO_FILE.into();
        if !self.files.has(&info).await?
            && self.files.numbered(&TABLE_FOLDER.into()).await?.is_empty()
        {
            return Err(StorageError::Unusable("it holds neither a volume nor a backup".into()));
        }
        self.count(self.files.read_required(&info).await)?;
        self.count(self.files.read(&WRITERS_FILE.into()).await)?;
        let manifests =
            self.files.files(&"buckets".into()).try_filter(|p| std::future::ready(is_wrapped(p)));
        let wrapped = stream::iter(FOLDERS).flat_map(|folder| self.files.files(&folder.into()));
        let read = async |path| match log::is_annex(&path) {
            true => self.count(log::check_annex(&self.files, &path).await).map(drop),
            false => self.count(self.files.read(&path).await).map(drop),
        };
        wrapped.chain(manifests).try_for_each_concurrent(FILES_IN_FLIGHT, read).await?;

        let Some(tables) = self.note(Tables::open(self.files.clone()).await)? else {
            return Ok(());
        };
        let (table, mut flushed) = (tables.current(), HashMap::new());
        for bucket in &table.buckets {
            flushed.extend(self.check_bucket(bucket, &tables).await?.map(|at| (bucket.id, at)));
        }
        self.check_seals(&tables).await?;
        for node in logs_of(&table) {
            let first = self.check_log(node, &flushed).await;
            if matches!(first, Err(StorageError::Damaged { .. })) {
                tables.catch_up(u64::MAX).await?;
                if logs_of(&tables.current()).any(|needed| needed == node) {
                    self.note(self.check_log(node, &flushed).await)?;
                }
            } else {
                first?;
            }
        }
        Ok(())
    }

    /// Looks for logs that were sealed before their end.
    async fn check_seals(&self, tables: &Tables) -> Result<(), StorageError> {
        let names = self.files.files(&log::FOLDER.into()).try_filter_map(async |file| {
            let name = file.parts().nth(1);
            Ok(name.and_then(|name| u64::from_str_radix(name.as_ref(), 16).ok()).map(NodeId))
        });
        let nodes: BTreeSet<_> = names.try_collect().await?;
        tables.catch_up(u64::MAX).await?;
        let table = tables.current();
        let check = async |node| {
            let sealed = table.sealed.iter().find(|log| log.node == node);
            let verdict = log::check_seal(&self.files, node, sealed.map(|log| log.seal_slot)).await;
            self.note(verdict).map(drop)
        };
        let departed = nodes.into_iter().filter(|node| table.member(*node).is_none());
        stream::iter(departed.map(Ok)).try_for_each_concurrent(FILES_IN_FLIGHT, check).await
    }

    /// Returns its last flushed commit, if its manifest can be read.
    async fn check_bucket(
        &self,
        bucket: &Bucket,
        tables: &Tables,
    ) -> Result<Option<u64>, StorageError> {
        let stored = StoredBucket::new(&self.files, bucket.id);
        let Some(contents) = self.note(stored.contents().await)? else { return Ok(None) };
        let Some(contents) = contents else {
            // Until it is made, its rows are those of its parents.
            let parents = bucket.made_from.iter().filter(|_| !bucket.created);
            for id in parents.chain(bucket.created.then_some(&bucket.id)) {
                let stored = StoredBucket::new(&self.files, *id);
                let is_missing = self.note(stored.contents().await)?.is_some_and(|c| c.is_none());
                tables.catch_up(u64::MAX).await?;
                if is_missing && tables.current().bucket(bucket.id) == Some(bucket) {
                    let damage = StorageError::damaged(stored.path(), "its manifest is missing");
                    self.note::<()>(Err(damage))?;
                }
                self.check_data(&stored).await?;
            }
            return Ok(Some(0));
        };
        if self.check_data(&stored).await? {
            let mut rest = rows::all_of(Kind::Object);
            loop {
                let (start, files) = (rest.start.clone(), self.data_paths(&stored).await?);
                match self.check_objects(&stored, &mut rest).await {
                    // Compaction may have replaced the files that the scan began with.
                    Err(_) if rest.start != start || self.data_paths(&stored).await? != files => {}
                    result => {
                        self.note(result)?;
                        break;
                    }
                }
            }
        }
        Ok(Some(contents.version))
    }

    /// Looks for the large values of a range's objects, and leaves the rest of it if it fails.
    async fn check_objects(
        &self,
        stored: &StoredBucket,
        rest: &mut RowRange,
    ) -> Result<(), StorageError> {
        let mut objects = pin!(stored.rows(None, rest.clone(), READ_AHEAD_BYTES).await?);
        while let Some((key, value)) = objects.try_next().await? {
            let (missing, next) =
                (self.missing_chunks(&key, &value).await?, [&key[..], &[0]].concat());
            if !missing.is_empty() {
                let now =
                    pin!(stored.rows(None, key..next.clone().into(), 0).await?).try_next().await?;
                self.note_missing(
                    missing.into_iter().filter(|_| now.iter().any(|row| row.1 == value)),
                );
            }
            rest.start = next.into();
        }
        Ok(())
    }

    fn note_missing(&self, paths: impl IntoIterator<Item = Path>) {
        paths.into_iter().for_each(|path| _ = self.note::<()>(Err(StorageError::missing(path))));
    }

    async fn data_files(&self, stored: &StoredBucket) -> Result<Vec<DataFile>, StorageError> {
        let contents = self.note(stored.contents().await)?.flatten();
        Ok(contents.map(|contents| contents.files).unwrap_or_default())
    }

    async fn data_paths(&self, stored: &StoredBucket) -> Result<Vec<Path>, StorageError> {
        Ok(self.data_files(stored).await?.into_iter().map(|file| file.path).collect())
    }

    /// Returns whether all data files are sound.
    async fn check_data(&self, stored: &StoredBucket) -> Result<bool, StorageError> {
        let mut is_sound = true;
        for file in self.data_files(stored).await? {
            let mut verdict = stored.verify(&file).await;
            if verdict.is_err() {
                if !self.data_paths(stored).await?.contains(&file.path) {
                    continue;
                }
                verdict = stored.verify(&file).await;
            }
            is_sound &= self.count(verdict)?.is_some();
        }
        Ok(is_sound)
    }

    /// The content of those that are there has been checked with their folder.
    async fn missing_chunks(&self, key: &Bytes, value: &Bytes) -> Result<Vec<Path>, StorageError> {
        let is_live = rows::expires_at_ms(key, value).is_none_or(|at_ms| at_ms > unix_ms());
        let blob = rows::blob_in(key, value).map_err(|e| StorageError::damaged("buckets", e))?;
        let look = async |path: Path| Ok((!self.files.has(&path).await?).then_some(path));
        let chunks = blob.filter(|_| is_live).into_iter().flat_map(Blob::chunks);
        let looks =
            stream::iter(chunks).map(|chunk| look(chunk_path(chunk))).buffered(FILES_IN_FLIGHT);
        looks.try_filter_map(async |missing| Ok(missing)).try_collect().await
    }

    /// Fails at the first entry that a replay could not read.
    async fn check_log(
        &self,
        node: NodeId,
        flushed: &HashMap<BucketId, u64>,
    ) -> Result<(), StorageError> {
        let entries = log::needed_entries(&self.files, node).await?.entries(&self.files);
        let mut entries = std::pin::pin!(entries);
        while let Some(entry) = entries.try_next().await? {
            let unflushed = entry.commits.into_iter().filter(|commit| {
                flushed.get(&BucketId(commit.bucket)).is_some_and(|last| commit.version > *last)
            });
            for row in unflushed.flat_map(|commit| commit.rows) {
                if let Some(value) = &row.value {
                    self.note_missing(self.missing_chunks(&row.key, value).await?);
                }
            }
        }
        Ok(())
    }
}

/// The nodes whose logs may hold commits that are not flushed.
fn logs_of(table: &Table) -> impl Iterator<Item = NodeId> {
    let is_needed = |node: &NodeId| table.buckets.iter().any(|b| b.recover_from.contains(node));
    let sealed = table.sealed.iter().map(|log| log.node).filter(is_needed);
    table.members.iter().map(|member| member.id).chain(sealed)
}
