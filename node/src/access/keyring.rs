//! The password of one kind of caller, and its alternate for the time of a rotation.

use std::path::PathBuf;
use std::{fs, io};

use atoll_api::password::{ALTERNATE_KEY, PASSWORD_KEY, Password};
use parking_lot::RwLock;
use subtle::ConstantTimeEq;
use tonic::Request;

use super::CredentialsError;

pub(super) struct Keyring {
    folder: PathBuf,
    /// The password, then the alternate if there is one.
    passwords: RwLock<Vec<Password>>,
}

/// Whether `header` presents one of these.
pub(super) fn presents(header: &[u8], passwords: &[Password]) -> bool {
    passwords.iter().any(|password| password.header().ct_eq(header).into())
}

impl Keyring {
    pub(super) fn read(folder: PathBuf) -> Result<Self, CredentialsError> {
        let keyring = Self { folder, passwords: RwLock::default() };
        keyring.reload().map(|()| keyring)
    }

    pub(super) fn reload(&self) -> Result<(), CredentialsError> {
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
            passwords.push(password.map_err(|cause| CredentialsError::new(path, cause))?);
        }
        *self.passwords.write() = passwords;
        Ok(())
    }

    pub(super) fn admits(&self, header: &[u8]) -> bool {
        presents(header, &self.passwords.read())
    }

    pub(super) fn attach<T>(&self, request: &mut Request<T>) {
        self.passwords.read()[0].attach(request);
    }

    pub(super) fn check_apart(&self, clients: &Self) -> Result<(), CredentialsError> {
        match self.passwords.read().iter().any(|own| clients.admits(own.header())) {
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
