//! A process's certificate, as its folder has it now. A connection keeps the one that it began with.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use atoll_api::net::Dialer;
use atoll_api::tls::{AUTHORITY_KEY, CERTIFICATE_KEY, Connector, Identity, PRIVATE_KEY_KEY};
use parking_lot::RwLock;

use super::CredentialsError;

type Files = [Vec<u8>; 3];

pub(super) struct Certificate {
    folder: PathBuf,
    pub(super) allows_plaintext: bool,
    current: RwLock<(Files, Identity)>,
}

impl Certificate {
    pub(super) fn read(folder: PathBuf, allows_plaintext: bool) -> Result<Self, CredentialsError> {
        let files = files_in(&folder)?;
        let identity = parse(&folder, &files)?;
        Ok(Self { folder, allows_plaintext, current: RwLock::new((files, identity)) })
    }

    pub(super) fn reload(&self) -> Result<(), CredentialsError> {
        let files = files_in(&self.folder)?;
        if files != self.current.read().0 {
            let identity = parse(&self.folder, &files)?;
            *self.current.write() = (files, identity);
            tracing::info!("using a new certificate");
        }
        if self.identity().expires_at < SystemTime::now() {
            return Err(CredentialsError::new(self.folder.join(CERTIFICATE_KEY), "it has expired"));
        }
        Ok(())
    }

    pub(super) fn identity(&self) -> Identity {
        self.current.read().1.clone()
    }

    pub(super) fn dialer(self: Arc<Self>) -> Dialer {
        let allows_plaintext = self.allows_plaintext;
        Connector::dialer(move || self.identity().connector, Dialer::default(), allows_plaintext)
    }
}

fn files_in(folder: &Path) -> Result<Files, CredentialsError> {
    let read = |name| {
        let path = folder.join(name);
        fs::read(&path).map_err(|error| CredentialsError::new(path, error))
    };
    let mut flaws = CredentialsError::default();
    let files =
        [CERTIFICATE_KEY, PRIVATE_KEY_KEY, AUTHORITY_KEY].map(|name| flaws.note(read(name)));
    flaws.into_result().map(|()| files.map(Option::unwrap_or_default))
}

fn parse(
    folder: &Path,
    [certificate, key, authority]: &Files,
) -> Result<Identity, CredentialsError> {
    Identity::parse(certificate, key, authority).map_err(|e| CredentialsError::new(folder, e))
}
