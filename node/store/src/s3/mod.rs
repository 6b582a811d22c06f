//! A volume in an S3 bucket: the client, as flags and the environment ask for it.

mod credentials;
mod environment;

use std::fs;
use std::sync::Arc;

use atoll_api::S3Location;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::prefix::PrefixStore;
use object_store::{Certificate, ClientOptions, RetryConfig};

use self::credentials::Refreshed;
use self::environment::Environment;

/// A file of further certificate authorities, as the AWS CLI takes it.
const CA_BUNDLE: &str = "AWS_CA_BUNDLE";

pub(super) fn connect(location: &S3Location) -> Result<PrefixStore<AmazonS3>, String> {
    let builder = builder(location, &environment::of_this_process())?;
    let build = |builder: AmazonS3Builder| builder.build().map_err(|e| atoll_api::describe(&e));
    let refreshed = Refreshed::new(build(builder.clone())?.credentials().clone());
    let store = build(builder.with_credentials(Arc::new(refreshed)))?;
    Ok(PrefixStore::new(store, location.prefix.as_str()))
}

/// The directory buckets of S3 Express list in no order.
pub(super) fn lists_in_order(location: &S3Location) -> bool {
    !location.bucket.ends_with("--x-s3")
}

fn builder(location: &S3Location, env: &Environment) -> Result<AmazonS3Builder, String> {
    credentials::check_source(env, location.instance_role)?;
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
    if let Some(region) = &location.region {
        builder = builder.with_region(region);
    }
    if let Some(endpoint) = &location.endpoint {
        if !endpoint.starts_with("http://") && !endpoint.starts_with("https://") {
            return Err(format!("the endpoint `{endpoint}` must start with https:// or http://"));
        }
        // Of the client's two settings for an endpoint, this one wins.
        builder = builder
            .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint)
            .with_allow_http(endpoint.starts_with("http:"));
    }
    Ok(builder.with_bucket_name(&location.bucket))
}

fn read_authorities(file: &str) -> Result<Vec<Certificate>, String> {
    let pem = fs::read(file).map_err(|error| error.to_string())?;
    match Certificate::from_pem_bundle(&pem).map_err(|error| atoll_api::describe(&error))? {
        none if none.is_empty() => Err("the file holds no certificate in PEM form".into()),
        authorities => Ok(authorities),
    }
}
