//! The certificate that all processes of a cluster have.
//!
//! They reach each other by address, so its first DNS name stands for the cluster. Whoever shows a
//! certificate for that name is a peer. Others that the same authority has signed are not.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use super::{Connector, HTTP2, TlsError, certificates, client_config, provider, roots};

/// The key of a Secret that holds the certificate and its chain, and so the name of its file.
pub const CERTIFICATE_KEY: &str = "tls.crt";
/// The same for the private key.
pub const PRIVATE_KEY_KEY: &str = "tls.key";
/// The same for the authorities that the peers' certificates may come from.
pub const AUTHORITY_KEY: &str = "ca.crt";

/// A certificate that has been found fit for both ends of a connection.
#[derive(Clone)]
pub struct Identity {
    /// Shows the certificate to a peer.
    pub connector: Connector,
    /// Asks for a certificate, and also admits a caller that has none.
    pub grpc: TlsAcceptor,
    /// Asks for none.
    pub redis: TlsAcceptor,
    /// The last instant at which it is valid.
    pub expires_at: SystemTime,
}

impl Identity {
    /// Reads the three files, which are PEM.
    pub fn parse(certificate: &[u8], key: &[u8], authority: &[u8]) -> Result<Self, TlsError> {
        let (chain, roots) =
            (certificates(certificate, CERTIFICATE_KEY)?, roots(authority, AUTHORITY_KEY)?);
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| TlsError(format!("{PRIVATE_KEY_KEY} holds no private key in PEM")))?;
        let name = first_name(&chain[0])?;

        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider());
        let verifier = verifier.allow_unauthenticated().build().expect("there is a root");
        check_as_server(&chain, &roots, UnixTime::now())
            .map_err(|error| unfit("a server", &error))?;
        let expires_at = expiry(&chain, &roots)?;
        verifier
            .verify_client_cert(&chain[0], &chain[1..], UnixTime::now())
            .map_err(|error| unfit("a client", &error))?;

        let mismatch = |error| {
            TlsError(format!("{PRIVATE_KEY_KEY} is not the key of {CERTIFICATE_KEY}: {error}"))
        };
        let server = |verifier| {
            let builder = ServerConfig::builder_with_provider(provider());
            let builder = builder.with_safe_default_protocol_versions()?;
            builder
                .with_client_cert_verifier(verifier)
                .with_single_cert(chain.clone(), key.clone_key())
        };
        let mut grpc = server(verifier).map_err(mismatch)?;
        grpc.alpn_protocols = vec![HTTP2.into()];
        let redis = server(WebPkiClientVerifier::no_client_auth()).map_err(mismatch)?;
        let client = client_config(roots).with_client_auth_cert(chain, key).map_err(mismatch)?;
        Ok(Self {
            connector: Connector::of(client, name),
            grpc: Arc::new(grpc).into(),
            redis: Arc::new(redis).into(),
            expires_at,
        })
    }

    /// Whether the chain that a handshake has verified is a peer's.
    pub fn is_of_peer(&self, chain: &[CertificateDer<'_>]) -> bool {
        let own = chain.first().and_then(|own| ParsedCertificate::try_from(own).ok());
        own.is_some_and(|own| verify_server_name(&own, &self.connector.name).is_ok())
    }
}

fn first_name(certificate: &CertificateDer<'_>) -> Result<ServerName<'static>, TlsError> {
    let parsed = webpki::EndEntityCert::try_from(certificate)
        .map_err(|error| TlsError(format!("{CERTIFICATE_KEY} cannot be read: {error}")))?;
    let name = parsed.valid_dns_names().find_map(|name| name.to_owned().try_into().ok());
    name.ok_or_else(|| TlsError(format!("{CERTIFICATE_KEY} needs a DNS name that is no wildcard")))
}

fn check_as_server(
    chain: &[CertificateDer<'_>],
    roots: &RootCertStore,
    at: UnixTime,
) -> Result<(), rustls::Error> {
    let (own, algorithms) =
        (ParsedCertificate::try_from(&chain[0])?, provider().signature_verification_algorithms.all);
    verify_server_cert_signed_by_trust_anchor(&own, roots, &chain[1..], at, algorithms)
}

/// rustls tells it only in the refusal of a certificate that has expired.
fn expiry(chain: &[CertificateDer<'_>], roots: &RootCertStore) -> Result<SystemTime, TlsError> {
    match check_as_server(chain, roots, UnixTime::since_unix_epoch(Duration::MAX)) {
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
            not_after,
            ..
        })) => Ok(UNIX_EPOCH + Duration::from_secs(not_after.as_secs())),
        _ => Err(TlsError(format!("the expiry of {CERTIFICATE_KEY} cannot be read"))),
    }
}

fn unfit(role: &str, error: &rustls::Error) -> TlsError {
    if let rustls::Error::InvalidCertificate(CertificateError::Other(cause)) = error
        && cause.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
    {
        return TlsError(format!(
            "{CERTIFICATE_KEY} is an authority's; make one with basicConstraints=CA:FALSE"
        ));
    }
    TlsError(format!("by {AUTHORITY_KEY}, {CERTIFICATE_KEY} is not valid for {role}: {error}"))
}
