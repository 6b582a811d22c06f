//! Turns the place that a user names into an object store.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, fs};

use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};

use super::StorageError;

/// Where a volume is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VolumeLocation {
    /// A folder, which is made if it is missing.
    Folder(PathBuf),
    /// A path in an S3 bucket.
    S3(S3Location),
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
    /// The URL of a server other than AWS's own.
    pub endpoint: Option<String>,
}

impl fmt::Display for VolumeLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::S3(s3) => write!(f, "s3://{}/{}", s3.bucket, s3.prefix),
        }
    }
}

impl VolumeLocation {
    /// Refuses a folder that is not there, for a caller that must not make one.
    pub(crate) fn existing(&self) -> Result<&Self, StorageError> {
        match self {
            Self::Folder(folder) if !folder.is_dir() => {
                Err(StorageError::Unusable(format!("there is no folder {self}")))
            }
            _ => Ok(self),
        }
    }

    pub(super) fn connect(&self) -> Result<Arc<dyn ObjectStore>, StorageError> {
        let unusable = |error: &dyn std::error::Error| {
            StorageError::Unusable(format!("{self}: {}", atoll_api::describe(error)))
        };
        match self {
            Self::Folder(folder) if folder.is_file() => {
                Err(StorageError::Unusable(format!("{self}: it is a file, and not a folder")))
            }
            Self::Folder(folder) => {
                fs::create_dir_all(folder).map_err(|error| unusable(&error))?;
                let store = LocalFileSystem::new_with_prefix(folder).map_err(|e| unusable(&e))?;
                Ok(Arc::new(store.with_fsync(true)))
            }
            Self::S3(s3) => {
                let store = s3.builder()?.build().map_err(|error| unusable(&error))?;
                Ok(Arc::new(PrefixStore::new(store, s3.prefix.as_str())))
            }
        }
    }
}

impl S3Location {
    fn builder(&self) -> Result<AmazonS3Builder, StorageError> {
        // Without any of these the client would wait on a cloud's metadata address.
        const CREDENTIALS: [&str; 4] = [
            "AWS_ACCESS_KEY_ID",
            "AWS_WEB_IDENTITY_TOKEN_FILE",
            "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
            "AWS_CONTAINER_CREDENTIALS_FULL_URI",
        ];
        if CREDENTIALS.iter().all(|name| env::var_os(name).is_none()) {
            let advice = "S3 needs credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
            return Err(StorageError::Unusable(advice.into()));
        }
        // Every caller retries by itself, and can say why it is waiting.
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(5),
            ..RetryConfig::default()
        };
        let mut builder =
            AmazonS3Builder::from_env().with_bucket_name(&self.bucket).with_retry(retry);
        if let Some(region) = &self.region {
            builder = builder.with_region(region);
        }
        if let Some(endpoint) = &self.endpoint {
            if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
                let advice =
                    format!("the endpoint `{endpoint}` must start with https:// or http://");
                return Err(StorageError::Unusable(advice));
            }
            builder =
                builder.with_endpoint(endpoint).with_allow_http(endpoint.starts_with("http:"));
        }
        Ok(builder)
    }
}
