//! The format's version, and the files by which a place is known as a volume or as a backup.
//!
//! `docs/storage.md` gives the whole layout.

/// The format that this release writes, and the newest that it reads.
pub(crate) const FORMAT: u16 = 2;

/// It has the volume's id, and is the last file to be written when a volume is set up.
pub(crate) const INFO_FILE: &str = "volume";
/// It is there while a backup or a restore is being written.
pub(crate) const UNFINISHED_FILE: &str = "unfinished";
/// It completes a backup.
pub(crate) const BACKUP_FILE: &str = "backup";
/// It has the versions of the ownership table.
pub(crate) const TABLE_FOLDER: &str = "table";
/// It has the short-lived files that test create-if-absent.
pub(crate) const PROBE_FOLDER: &str = "probes";
/// It says whether only Redis clients have written to the volume.
pub(crate) const WRITERS_FILE: &str = "writers";
/// What [`WRITERS_FILE`] begins with for as long as that is so.
pub(crate) const ONLY_REDIS: &str = "redis";
