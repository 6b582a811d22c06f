//! The counts that a backup and a restore report.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use atoll_core::Malformed;
use atoll_core::blobs::Blob;
use atoll_core::rows::{self, Kind};
use atoll_core::stored::BackupRows;

/// What a backup holds, or how much of it has been copied.
#[derive(Clone, Copy, Debug)]
pub struct Summary {
    /// The instant that it shows.
    pub taken_at: SystemTime,
    /// Links to objects count too.
    pub objects: u64,
    /// Of rows and of large values.
    pub bytes: u64,
}

impl Summary {
    pub(super) fn new(taken_at_ms: u64) -> Self {
        Self { taken_at: UNIX_EPOCH + Duration::from_millis(taken_at_ms), objects: 0, bytes: 0 }
    }

    /// Counts rows, and returns their large values.
    pub(super) fn add(&mut self, page: &BackupRows) -> Result<Vec<Blob>, Malformed> {
        let mut blobs = Vec::new();
        for row in &page.rows {
            let value = row.value.as_ref().ok_or(Malformed("row"))?;
            self.objects += u64::from(row.key.first() == Some(&(Kind::Object as u8)));
            self.bytes += (row.key.len() + value.len()) as u64;
            blobs.extend(rows::blob_in(&row.key, value)?);
        }
        self.bytes += blobs.iter().map(|blob| blob.size).sum::<u64>();
        Ok(blobs)
    }
}
