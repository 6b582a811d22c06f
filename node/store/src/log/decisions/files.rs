//! The files of a log of decisions, and how all who read it come to agree on an annex.

use atoll_core::stored::Decisions;
use atoll_placement::NodeId;
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;

use crate::log::annex::{self, LENGTH_BYTES};
use crate::log::files::{ANNEX_EXTENSION, END_FILE};
use crate::log::reading::read_growing;
use crate::numbered::numbered_path;
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

/// A ballot commits within so many slots from its first, or never. That bounds what an owner reads.
pub(super) const WINDOW_SLOTS: u64 = 64;

/// One slot of a driver's log.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot(pub(super) NodeId, pub(super) u64);

impl Slot {
    pub(super) fn next(self) -> Self {
        Self(self.0, self.1 + 1)
    }

    pub(super) fn path(self) -> Path {
        numbered_path(&format!("decisions/{}", self.0).into(), self.1)
    }

    pub(super) fn annex_path(self) -> Path {
        format!("{}.{ANNEX_EXTENSION}", self.path()).into()
    }

    fn end_path(self) -> Path {
        format!("{}.{END_FILE}", self.path()).into()
    }

    /// The ballots that its annex commits. Call it only once the next slot is filled.
    ///
    /// A driver can add one frame to an annex before it notices a void in the next slot. So the first
    /// to read that annex records what it has found, and all others, the driver too, go by that.
    /// That record is never deleted, or a slow reader who has seen the late frame could make another.
    pub(super) async fn read_annex(
        self,
        volume: &Volume,
        is_before_void: bool,
    ) -> Result<Vec<u64>, StorageError> {
        let (path, end) = (self.annex_path(), self.end_path());
        let mut commits = Vec::new();
        for frame in self.frames(volume).await? {
            commits.extend(decode::<Decisions>(&path, frame)?.commits);
        }
        if !is_before_void {
            return Ok(commits);
        }
        let found = Decisions { commits, ..Decisions::default() };
        let Claim::Lost(first) = volume.create(&end, found.encode_to_vec().into()).await? else {
            return Ok(found.commits);
        };
        // Its writer may have died before the file was synced.
        volume.write(&end, first.clone()).await?;
        Ok(decode::<Decisions>(&end, first)?.commits)
    }

    async fn frames(self, volume: &Volume) -> Result<Vec<Bytes>, StorageError> {
        let path = self.annex_path();
        match (read_growing(volume, &path).await?, &volume.local_disk) {
            (Some(file), _) if !file.is_empty() => annex::entries(&path, &file),
            // Another reader is making it anew, as below.
            (Some(_), _) => Ok(Vec::new()),
            // The driver may have deleted it just now. A `NotFound` can be wrong, and a create cannot.
            (None, Some(disk)) => {
                let made = disk.create(&path, annex::encode_length(LENGTH_BYTES), &path).await;
                made.map_err(|error| StorageError::failed(format_args!("read {path}"), &error))?;
                Ok(Vec::new())
            }
            (None, None) => Err(StorageError::missing(path)),
        }
    }
}
