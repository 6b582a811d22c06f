//! A volume in an S3 bucket: the client, as flags and the environment ask for it.

mod credentials;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{env, fs};

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::prefix::PrefixStore;
use object_store::{Certificate, ClientOptions, RetryConfig};

use self::credentials::Refreshed;

/// A file of further certificate authorities, as the AWS CLI takes it.
const CA_BUNDLE: &str = "AWS_CA_BUNDLE";

/// The variables that are set and not empty.
type Environment = BTreeMap<String, String>;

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

impl S3Location {
    pub(super) fn connect(&self) -> Result<PrefixStore<AmazonS3>, String> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok().filter(|v| !v.is_empty())?))
        };
        let builder = self.builder(&env::vars_os().filter_map(text).collect())?;
        let build = |builder: AmazonS3Builder| builder.build().map_err(|e| atoll_api::describe(&e));
        let refreshed = Refreshed::new(build(builder.clone())?.credentials().clone());
        let store = build(builder.with_credentials(Arc::new(refreshed)))?;
        Ok(PrefixStore::new(store, self.prefix.as_str()))
    }

    /// The directory buckets of S3 Express list in no order.
    pub(super) fn lists_in_order(&self) -> bool {
        !self.bucket.ends_with("--x-s3")
    }

    fn builder(&self, env: &Environment) -> Result<AmazonS3Builder, String> {
        credentials::check_source(env, self.instance_role)?;
        // Deadlines and further tries are the policy's job.
        let mut options = ClientOptions::new().with_timeout_disabled();
        let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        if let Some(file) = env.get(CA_BUNDLE) {
            let authorities =
                read_authorities(file).map_err(|cause| format!("{CA_BUNDLE}={file}: {cause}"))?;
            options = authorities.into_iter().fold(options, ClientOptions::with_root_certificate);
        }
        let mut builder = AmazonS3Builder::new().with_client_options(options).with_retry(retry);
        for (name, value) in env.iter().filter(|(name, _)| name.starts_with("AWS_")) {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
        }
        if let Some(region) = &self.region {
            builder = builder.with_region(region);
        }
        if let Some(endpoint) = &self.endpoint {
            if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
                return Err(format!(
                    "the endpoint `{endpoint}` must start with https:// or http://"
                ));
            }
            // Of the client's two settings for an endpoint, this one wins.
            builder = builder
                .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint)
                .with_allow_http(endpoint.starts_with("http:"));
        }
        Ok(builder.with_bucket_name(&self.bucket))
    }
}

fn read_authorities(file: &str) -> Result<Vec<Certificate>, String> {
    let pem = fs::read(file).map_err(|error| error.to_string())?;
    match Certificate::from_pem_bundle(&pem).map_err(|error| atoll_api::describe(&error))? {
        none if none.is_empty() => Err("the file holds no certificate in PEM form".into()),
        authorities => Ok(authorities),
    }
}
