//! The password of one kind of caller, and its alternate for the time of a rotation.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use atoll_api::password::{ALTERNATE_KEY, PASSWORD_KEY, Password};
use parking_lot::RwLock;
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;
use tonic::Request;

use super::CredentialsError;

pub(super) struct Keyring {
    folder: PathBuf,
    passwords: RwLock<Passwords>,
}

/// A password, and then its alternate if there is one.
#[derive(Clone, Default)]
pub(super) struct Passwords(Vec<Arc<Accepted>>);

/// A password for as long as it is accepted. When it is dropped, all that it has admitted ends.
struct Accepted {
    password: Password,
    replaced: CancellationToken,
}

impl Drop for Accepted {
    fn drop(&mut self) {
        self.replaced.cancel();
    }
}

impl Passwords {
    /// Those that follow these. One that stays, in either place, keeps its connections.
    pub(super) fn followed_by(&self, passwords: Vec<Password>) -> Self {
        let accept = |password| match self.0.iter().find(|own| own.password == password) {
            Some(own) => own.clone(),
            None => Arc::new(Accepted { password, replaced: CancellationToken::new() }),
        };
        Self(passwords.into_iter().map(accept).collect())
    }

    /// If `header` presents one of these, returns what tells when that is replaced.
    pub(super) fn admit(&self, header: &[u8]) -> Option<CancellationToken> {
        let presented = self.0.iter().find(|own| own.password.header().ct_eq(header).into());
        presented.map(|own| own.replaced.clone())
    }
}

impl Keyring {
    pub(super) fn read(folder: PathBuf) -> Result<Self, CredentialsError> {
        let keyring = Self { folder, passwords: RwLock::default() };
        keyring.reload().map(|()| keyring)
    }

    pub(super) fn reload(&self) -> Result<(), CredentialsError> {
        let (mut passwords, mut flaws) = (Vec::new(), CredentialsError::default());
        for key in [PASSWORD_KEY, ALTERNATE_KEY] {
            let path = self.folder.join(key);
            let password = match fs::read(&path) {
                Err(error) if key == ALTERNATE_KEY && error.kind() == io::ErrorKind::NotFound => {
                    continue;
                }
                Err(error) => Err(error.to_string()),
                Ok(content) => Password::from_file(&content).map_err(|error| error.to_string()),
            };
            passwords.extend(flaws.note(password.map_err(|why| CredentialsError::new(path, why))));
        }
        flaws.into_result()?;
        let mut own = self.passwords.write();
        *own = own.followed_by(passwords);
        Ok(())
    }

    pub(super) fn admit(&self, header: &[u8]) -> Option<CancellationToken> {
        self.passwords.read().admit(header)
    }

    pub(super) fn admits(&self, header: &[u8]) -> bool {
        self.admit(header).is_some()
    }

    pub(super) fn attach<T>(&self, request: &mut Request<T>) {
        self.passwords.read().0[0].password.attach(request);
    }

    pub(super) fn check_apart(&self, clients: &Self) -> Result<(), CredentialsError> {
        match self.passwords.read().0.iter().any(|own| clients.admits(own.password.header())) {
            true => Err(CredentialsError::new(&self.folder, "its password is also a client's")),
            false => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_password_is_refused_and_the_last_good_one_holds() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("password"), "good").unwrap();
        let keyring = Keyring::read(folder.path().into()).unwrap();
        fs::write(folder.path().join("password"), "\n").unwrap();
        assert!(keyring.reload().unwrap_err().to_string().contains("from 1 to 256"));
        assert!(keyring.admits(b"Bearer good"));
    }
}
