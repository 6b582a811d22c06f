//! Who may call a process: the passwords of clients and of peers, read from folders.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use atoll_api::password::{ALTERNATE_KEY, PASSWORD_KEY, Password};
use parking_lot::RwLock;
use subtle::ConstantTimeEq;
use tonic::Request;

use crate::problem::Problem;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// A password file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the password in {}: {cause}", path.display())]
pub struct CredentialsError {
    path: PathBuf,
    cause: String,
}

/// Who makes a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Client,
    /// A node, a coordinator or the operator.
    Peer,
}

/// The passwords of one process. The default has none, and admits everyone.
#[derive(Clone, Default)]
pub struct Credentials(Option<Arc<[Keyring; 2]>>);

impl Credentials {
    /// Reads two folders, each with a file `password` and perhaps one named `alternate`.
    pub fn read(clients: &Path, peers: &Path) -> Result<Self, CredentialsError> {
        Ok(Self(Some(Arc::new([Keyring::read(clients)?, Keyring::read(peers)?]))))
    }

    /// Follows changes to the files. While one is unusable, the last good ones hold. Never returns.
    pub async fn keep_reading(self) {
        let Some(keyrings) = self.0 else { return std::future::pending().await };
        let problem = Problem::default();
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            // Kubernetes keeps a Secret's files in memory, so this does not block.
            match keyrings.iter().map(Keyring::reload).fold(Ok(()), Result::and) {
                Ok(()) => problem.clear(),
                Err(error) => problem.report(&error),
            }
        }
    }

    pub(crate) fn are_required(&self) -> bool {
        self.0.is_some()
    }

    /// Whether `header` presents a password of that kind of caller.
    pub(crate) fn admit(&self, caller: Caller, header: &[u8]) -> bool {
        self.0.as_ref().is_none_or(|keyrings| {
            let passwords = keyrings[caller as usize].passwords.read();
            passwords.iter().any(|password| password.header().ct_eq(header).into())
        })
    }

    /// A request that presents this process to a peer.
    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(keyrings) = &self.0 {
            keyrings[Caller::Peer as usize].passwords.read()[0].attach(&mut request);
        }
        request
    }
}

struct Keyring {
    folder: PathBuf,
    /// The password, then the alternate if there is one.
    passwords: RwLock<Vec<Password>>,
}

impl Keyring {
    fn read(folder: &Path) -> Result<Self, CredentialsError> {
        let keyring = Self { folder: folder.to_owned(), passwords: RwLock::default() };
        keyring.reload().map(|()| keyring)
    }

    fn reload(&self) -> Result<(), CredentialsError> {
        let mut passwords = Vec::new();
        for key in [PASSWORD_KEY, ALTERNATE_KEY] {
            let path = self.folder.join(key);
            let password = match fs::read_to_string(&path) {
                Err(error) if key == ALTERNATE_KEY && error.kind() == io::ErrorKind::NotFound => {
                    continue;
                }
                Err(error) => Err(error.to_string()),
                Ok(text) => text.parse::<Password>().map_err(|error| error.to_string()),
            };
            passwords.push(password.map_err(|cause| CredentialsError { path, cause })?);
        }
        *self.passwords.write() = passwords;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_caller_needs_its_own_password_or_its_alternate() {
        let [clients, peers] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        fs::write(clients.path().join("password"), "old\n").unwrap();
        fs::write(clients.path().join("alternate"), "new").unwrap();
        fs::write(peers.path().join("password"), "peer").unwrap();
        let credentials = Credentials::read(clients.path(), peers.path()).unwrap();

        let admitted = |caller| {
            let admits =
                |word: &&str| credentials.admit(caller, format!("Bearer {word}").as_bytes());
            Vec::from_iter(["old", "new", "peer", "ol", ""].into_iter().filter(admits))
        };
        assert_eq!(admitted(Caller::Client), ["old", "new"]);
        assert_eq!(admitted(Caller::Peer), ["peer"]);
    }

    #[test]
    fn an_empty_password_is_refused_and_the_last_good_one_holds() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("password"), "good").unwrap();
        let keyring = Keyring::read(folder.path()).unwrap();
        fs::write(folder.path().join("password"), "\n").unwrap();
        assert!(keyring.reload().unwrap_err().to_string().contains("from 1 to 256"));
        assert_eq!(*keyring.passwords.read(), ["good".parse().unwrap()]);
    }
}
