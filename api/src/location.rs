//! The place of a volume or a backup, as a user names it.

use std::fmt;
use std::path::PathBuf;

/// Where a volume is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VolumeLocation {
    /// A folder, which is made if it is missing.
    Folder(PathBuf),
    /// A path in an S3 bucket.
    S3(S3Location),
}

impl fmt::Display for VolumeLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::S3(s3) => write!(f, "s3://{}/{}", s3.bucket, s3.prefix),
        }
    }
}

/// A path in an S3 bucket. Credentials come from the `AWS_` environment variables.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct S3Location {
    /// The S3 bucket.
    pub bucket: String,
    /// The path within it.
    pub prefix: String,
    /// Overrides `AWS_REGION`.
    pub region: Option<String>,
    /// The URL of a server other than AWS's own. It overrides the environment's.
    pub endpoint: Option<String>,
    /// Allows the machine's own role, as `ATOLL_S3_INSTANCE_ROLE=true` does.
    pub instance_role: bool,
}
