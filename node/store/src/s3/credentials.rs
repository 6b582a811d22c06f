//! Which credentials a process uses for S3, and how they are kept fresh.

use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use atoll_runtime::Problem;
use object_store::aws::{AwsCredential, AwsCredentialProvider};
use object_store::{CredentialProvider, Result};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::environment::Environment;

/// Allows the machine's own role, from the instance metadata service.
const INSTANCE_ROLE: &str = "ATOLL_S3_INSTANCE_ROLE";
/// The variables that each source of credentials needs, in the order in which they are preferred.
const SOURCES: [&[&str]; 4] = [
    &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];
/// The source renews a credential when it is asked within five minutes of its end.
const REFRESH_SECONDS: std::ops::Range<f64> = 5.0..15.0;
const REFRESH_LIMIT: Duration = Duration::from_secs(20);

/// Refuses an environment in which the S3 client would turn to the metadata address unasked.
pub(super) fn check_source(env: &Environment, instance_role: bool) -> Result<(), String> {
    let is_set = |name: &&&str| env.contains_key(**name);
    let half = |names: &[&str]| {
        let (set, unset) = (names.iter().find(is_set)?, names.iter().find(|name| !is_set(name))?);
        Some(format!("{set} is set, but {unset} is not; S3 needs both"))
    };
    let is_whole = SOURCES.iter().any(|names| names.iter().all(|name| is_set(&name)));
    // Half of a key pair hides every other source.
    let sources = if is_whole { &SOURCES[..1] } else { &SOURCES[..] };
    match sources.iter().find_map(|names| half(names)) {
        Some(mistake) => Err(mistake),
        None if is_whole
            || instance_role
            || env.get(INSTANCE_ROLE).is_some_and(|value| value == "true") =>
        {
            Ok(())
        }
        None => Err(format!(
            "S3 needs credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             {INSTANCE_ROLE}=true to use the machine's role"
        )),
    }
}

/// Asks a source in the background, and meanwhile gives out the last credential that it got. So no
/// call to S3 waits for the source or fails with it, but for the first.
#[derive(Debug)]
pub(super) struct Refreshed {
    source: AwsCredentialProvider,
    last: Arc<Mutex<Option<Arc<AwsCredential>>>>,
}

impl Refreshed {
    pub(super) fn new(source: AwsCredentialProvider) -> Self {
        Self { source, last: Arc::default() }
    }
}

#[async_trait]
impl CredentialProvider for Refreshed {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> Result<Arc<AwsCredential>> {
        if let Some(last) = self.last.lock().clone() {
            return Ok(last);
        }
        let first = self.source.get_credential().await?;
        if self.last.lock().replace(first.clone()).is_none() {
            tokio::spawn(keep_refreshing(self.source.clone(), Arc::downgrade(&self.last)));
        }
        Ok(first)
    }
}

async fn keep_refreshing(
    source: AwsCredentialProvider,
    last: Weak<Mutex<Option<Arc<AwsCredential>>>>,
) {
    let problem = Problem::default();
    loop {
        // At random, so that pods that start together do not ask together.
        sleep(Duration::from_secs_f64(rand::random_range(REFRESH_SECONDS))).await;
        let Some(last) = last.upgrade() else { return };
        match timeout(REFRESH_LIMIT, source.get_credential()).await {
            Ok(Ok(credential)) => {
                *last.lock() = Some(credential);
                problem.clear();
            }
            Ok(Err(error)) => problem.report(&format!("cannot renew the S3 credential: {error}")),
            Err(_) => problem.report(&"the source of S3 credentials does not answer"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_a_pair_is_refused_and_the_machines_role_must_be_asked_for() {
        let check = |names: &[&str]| {
            check_source(
                &names.iter().map(|name| (name.to_string(), "true".into())).collect(),
                false,
            )
        };
        for source in SOURCES {
            assert_eq!(check(source), Ok(()));
            if let [first, second] = source {
                assert!(check(&[first]).unwrap_err().contains(&format!("{second} is not")));
                let refusal = check(&[second, INSTANCE_ROLE]).unwrap_err();
                assert!(refusal.contains(&format!("{first} is not")));
            }
        }
        assert!(check(&[]).unwrap_err().contains(INSTANCE_ROLE));
        assert_eq!(check(&[INSTANCE_ROLE]), Ok(()));
    }

    /// Gives out the key that it holds, and fails while it holds none.
    #[derive(Debug)]
    struct Source(Mutex<Option<&'static str>>);

    #[async_trait]
    impl CredentialProvider for Source {
        type Credential = AwsCredential;

        async fn get_credential(&self) -> Result<Arc<AwsCredential>> {
            let outage = || object_store::Error::Generic { store: "test", source: "503".into() };
            let key_id = self.0.lock().ok_or_else(outage)?.into();
            Ok(Arc::new(AwsCredential { key_id, secret_key: String::new(), token: None }))
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_old_credential_serves_while_its_source_fails() {
        let source = Arc::new(Source(Mutex::default()));
        let refreshed = Refreshed::new(source.clone());
        for (given, used) in [(Some("old"), "old"), (None, "old"), (Some("new"), "new")] {
            *source.0.lock() = given;
            sleep(Duration::from_secs(60)).await;
            assert_eq!(refreshed.get_credential().await.unwrap().key_id, used);
        }
    }
}
