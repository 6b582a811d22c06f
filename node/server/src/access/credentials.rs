//! All passwords, users and certificates of one process, and who they admit.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use atoll_api::net::Dialer;
use atoll_api::password::DEFAULT_USER;
use atoll_runtime::Problem;
use tokio::net::TcpStream;
use tonic::Request;

use super::certificate::Certificate;
use super::guesses::Guesses;
use super::keyring::Keyring;
use super::transport::{self, Greeting, Protocol};
use super::users::Users;
use super::{Admitted, CredentialsError, Rights};

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// The folders that a process reads its credentials from.
#[derive(Clone, Debug, Default)]
pub struct CredentialFolders {
    /// Has a file `password`, and perhaps `alternate`. Unset: clients need none.
    pub clients: Option<PathBuf>,
    /// The same for nodes, coordinators and the operator.
    pub peers: Option<PathBuf>,
    /// Has a file for each further user.
    pub users: Option<PathBuf>,
    /// Has `tls.crt`, `tls.key` and `ca.crt`.
    pub tls: Option<PathBuf>,
    /// Whether it takes and makes connections without TLS all the same.
    pub allows_plaintext: bool,
}

/// The credentials of one process. The default has none, and admits everyone.
#[derive(Clone, Default)]
pub struct Credentials(Arc<Parts>);

#[derive(Default)]
struct Parts {
    clients: Option<Keyring>,
    peers: Option<Keyring>,
    users: Option<Users>,
    certificate: Option<Arc<Certificate>>,
    guesses: Guesses,
}

impl Credentials {
    /// A user whose file is unusable is left out, and is no error.
    pub fn read(folders: CredentialFolders) -> Result<Self, CredentialsError> {
        let CredentialFolders { clients, peers, users, tls, allows_plaintext } = folders;
        let certificate = |folder| Certificate::read(folder, allows_plaintext).map(Arc::new);
        let mut flaws = CredentialsError::default();
        let parts = Parts {
            clients: clients.and_then(|folder| flaws.note(Keyring::read(folder))),
            peers: peers.and_then(|folder| flaws.note(Keyring::read(folder))),
            users: users.and_then(|folder| flaws.note(Users::read(folder))),
            certificate: tls.and_then(|folder| flaws.note(certificate(folder))),
            guesses: Guesses::default(),
        };
        flaws.into_result()?;
        parts.check_apart()?;
        Ok(Self(Arc::new(parts)))
    }

    /// Follows changes to the files. While one is unusable, its last good content holds. Never
    /// returns.
    pub async fn keep_reading(self) {
        let Parts { clients, peers, users, certificate, .. } = &*self.0;
        let mut problems = HashMap::<String, Problem>::new();
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            // Kubernetes keeps a Secret's files in memory, so this does not block.
            let results = [
                clients.as_ref().map(Keyring::reload),
                peers.as_ref().map(Keyring::reload),
                users.as_ref().map(Users::reload),
                certificate.as_deref().map(Certificate::reload),
                Some(self.0.check_apart()),
            ];
            let errors = results.into_iter().flatten().filter_map(Result::err);
            let flaws = Vec::from_iter(errors.flat_map(|error| error.0));
            problems.extract_if(|flaw, _| !flaws.contains(flaw)).for_each(|(_, old)| old.clear());
            for flaw in flaws {
                problems.entry(flaw.clone()).or_default().report(&flaw);
            }
        }
    }

    /// Takes the handshake of a new connection, if this process has a certificate.
    pub async fn greet(&self, stream: TcpStream, protocol: Protocol) -> io::Result<Greeting> {
        transport::greet(self.0.certificate.as_deref(), stream, protocol).await
    }

    /// Makes this process's connections to its peers.
    pub fn dialer(&self) -> Dialer {
        self.0.certificate.clone().map_or_else(Dialer::default, Certificate::dialer)
    }

    /// In seconds since 1970, if it has a certificate.
    pub fn certificate_expiry(&self) -> Option<u64> {
        let expires_at = self.0.certificate.as_ref()?.identity().expires_at;
        Some(expires_at.duration_since(UNIX_EPOCH).ok()?.as_secs())
    }

    /// Whether there is any caller that it would refuse.
    pub(crate) fn are_checked(&self) -> bool {
        self.0.clients.is_some() || self.0.peers.is_some() || self.0.certificate.is_some()
    }

    /// Whether a client needs a password.
    pub fn are_required_of_clients(&self) -> bool {
        self.0.clients.is_some()
    }

    /// Every password that a caller sends must be looked at through this.
    pub fn guesses(&self) -> &Guesses {
        &self.0.guesses
    }

    /// What a client may do, if `header` presents the password of that user.
    pub fn admit_client(&self, user: &[u8], header: &[u8]) -> Option<Admitted> {
        if user != DEFAULT_USER.as_bytes() {
            return self.0.users.as_ref()?.admit(user, header);
        }
        admit_by(self.0.clients.as_ref(), header)
    }

    /// What has become of rights that were withdrawn, unless their user is gone.
    pub fn renew(&self, rights: &Rights) -> Option<Rights> {
        self.0.users.as_ref()?.renew(rights)
    }

    /// Says why a caller is no peer, if it is none.
    pub(crate) fn admit_peer(
        &self,
        header: &[u8],
        is_certified: bool,
    ) -> Result<Admitted, &'static str> {
        let Parts { clients, peers, certificate, .. } = &*self.0;
        if !is_certified && certificate.as_ref().is_some_and(|own| !own.allows_plaintext) {
            return Err("this call needs the certificate of the cluster's peers");
        }
        let is_of_client = clients.as_ref().is_some_and(|clients| clients.admits(header));
        let admitted = admit_by(peers.as_ref(), header).filter(|_| !is_of_client);
        admitted.ok_or("this call needs the password of the cluster's peers")
    }

    /// A request that presents this process to a peer.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        self.0.peers.iter().for_each(|peers| peers.attach(&mut request));
        request
    }
}

/// Without a keyring, anyone is admitted.
fn admit_by(keyring: Option<&Keyring>, header: &[u8]) -> Option<Admitted> {
    let Some(keyring) = keyring else { return Some(Admitted::without_password(Rights::ALL)) };
    Some(Admitted { rights: Rights::ALL, replaced: Some(keyring.admit(header)?) })
}

impl Parts {
    fn check_apart(&self) -> Result<(), CredentialsError> {
        self.peers.iter().zip(&self.clients).try_for_each(|(peers, other)| peers.check_apart(other))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn each_caller_needs_its_own_password_or_its_alternate() {
        let [clients, peers] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        fs::write(clients.path().join("password"), "old\n").unwrap();
        fs::write(clients.path().join("alternate"), "new").unwrap();
        fs::write(peers.path().join("password"), "peer").unwrap();
        let folders = CredentialFolders {
            clients: Some(clients.path().into()),
            peers: Some(peers.path().into()),
            ..CredentialFolders::default()
        };
        let credentials = Credentials::read(folders.clone()).unwrap();

        let admitted = |admits: &dyn Fn(&[u8]) -> bool| {
            let admits = |word: &&str| admits(format!("Bearer {word}").as_bytes());
            Vec::from_iter(["old", "new", "peer", "ol", ""].into_iter().filter(admits))
        };
        assert_eq!(
            admitted(&|h| credentials.admit_client(b"default", h).is_some()),
            ["old", "new"]
        );
        assert_eq!(admitted(&|h| credentials.admit_peer(h, false).is_ok()), ["peer"]);

        fs::write(peers.path().join("alternate"), "new").unwrap();
        assert!(Credentials::read(folders).err().unwrap().to_string().contains("also a client's"));
    }
}
