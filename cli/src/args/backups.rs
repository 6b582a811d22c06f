//! The flags of the commands that work on whole volumes.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use atoll_api::{S3Location, VolumeLocation};
use clap::Args;

#[derive(Args)]
pub(crate) struct Backup {
    /// An empty folder, or s3://BUCKET/PREFIX
    pub(crate) destination: PathBuf,
    #[command(flatten)]
    pub(crate) s3: S3,
}

#[derive(Args)]
pub(crate) struct Restore {
    /// What `atoll backup` has written
    pub(crate) backup: PathBuf,
    /// An empty folder, or s3://BUCKET/PREFIX. That of `atoll up` is DIR/volume
    pub(crate) volume: PathBuf,
    #[command(flatten)]
    pub(crate) s3: S3,
}

#[derive(Args)]
pub(crate) struct Check {
    /// A folder or s3://BUCKET/PREFIX, with a volume or a backup
    pub(crate) volume: PathBuf,
    #[command(flatten)]
    pub(crate) s3: S3,
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct S3 {
    /// The S3 region [default: AWS_REGION, else us-east-1]
    #[arg(long, value_name = "REGION")]
    s3_region: Option<String>,
    /// The URL of an S3 server other than AWS's own
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<String>,
}

impl S3 {
    pub(crate) fn locate(&self, place: &Path) -> anyhow::Result<VolumeLocation> {
        let Some((scheme, path)) = place.to_str().and_then(|url| url.split_once("://")) else {
            return Ok(VolumeLocation::Folder(place.into()));
        };
        ensure!(scheme == "s3", "`{}` is neither a folder nor s3://BUCKET/PREFIX", place.display());
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let (region, endpoint) = (self.s3_region.clone(), self.s3_endpoint.clone());
        Ok(VolumeLocation::S3(S3Location {
            instance_role: false,
            bucket: bucket.into(),
            prefix: prefix.into(),
            region,
            endpoint,
        }))
    }

    /// Refuses an endpoint that no place uses, since a copy that was meant for S3 would go to a folder.
    pub(crate) fn locate_all<const N: usize>(
        &self,
        places: [&Path; N],
    ) -> anyhow::Result<[VolumeLocation; N]> {
        let found = places.iter().map(|place| self.locate(place)).collect::<Result<Vec<_>, _>>()?;
        ensure!(
            self.s3_endpoint.is_none()
                || found.iter().any(|at| matches!(at, VolumeLocation::S3(_))),
            "--s3-endpoint needs a place such as s3://BUCKET/PREFIX"
        );
        Ok(found.try_into().expect("there is one for each place"))
    }
}
