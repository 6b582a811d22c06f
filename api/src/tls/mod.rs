//! TLS: whom a client trusts, and the certificate by which a cluster's processes know each other.

mod identity;

use std::io;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, client::WantsClientCert};
use tokio_rustls::TlsConnector;
use tonic::Status;
use tonic::metadata::MetadataValue;

pub use self::identity::{AUTHORITY_KEY, CERTIFICATE_KEY, Identity, PRIVATE_KEY_KEY};
use crate::headers;
use crate::net::{self, Connection, Dialer, within};

/// The name of HTTP/2 in a handshake.
const HTTP2: &[u8] = b"h2";

/// A certificate, a key or a name that cannot be used. It never quotes a key.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

/// Opens TLS connections to servers that all have a certificate for one name.
#[derive(Clone)]
pub struct Connector {
    connector: TlsConnector,
    name: ServerName<'static>,
}

impl Connector {
    /// Trusts the certificates in `authority`, which is PEM, or without it those of the system.
    pub fn new(authority: Option<&[u8]>, name: &str) -> Result<Self, TlsError> {
        let roots = match authority {
            Some(pem) => roots(pem, "the authority's file")?,
            None => system_roots()?,
        };
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| TlsError(format!("`{name}` is not a name that a certificate can have")))?;
        Ok(Self::of(client_config(roots).with_no_client_auth(), name))
    }

    fn of(mut config: ClientConfig, name: ServerName<'static>) -> Self {
        config.alpn_protocols = vec![HTTP2.into()];
        Self { connector: Arc::new(config).into(), name }
    }

    /// A dialer that secures the connections of `plain` by whatever connector is `current`. With
    /// `allows_plaintext`, it goes without TLS to a server that does not speak it.
    pub fn dialer(
        current: impl Fn() -> Self + Send + Sync + 'static,
        plain: Dialer,
        allows_plaintext: bool,
    ) -> Dialer {
        Dialer::in_steps(move |address, patience| {
            let (Self { connector, name }, plain) = (current(), plain.clone());
            async move {
                let stream = plain.dial_with(address.clone(), patience).await?;
                match within(patience, connector.connect(name, stream)).await {
                    Ok(secured) => Ok(Box::new(secured) as Box<dyn Connection>),
                    Err(error) if allows_plaintext && is_no_answer_in_tls(&error) => {
                        plain.dial_with(address, patience).await
                    }
                    Err(error) if is_garbled(&error) => {
                        let cause = TlsError("the server does not speak TLS".into());
                        Err(io::Error::new(error.kind(), cause))
                    }
                    Err(error) => Err(error),
                }
            }
        })
    }
}

/// The answer to a call without TLS, where that is needed.
pub fn refusal_of_plaintext() -> Status {
    let mut status = Status::unauthenticated("the cluster needs TLS");
    status.metadata_mut().insert(headers::NEEDS_TLS, MetadataValue::from_static("true"));
    status
}

/// Whether a call has failed in the handshake, for instance on a certificate that is not trusted.
pub fn is_handshake_failure(status: &Status) -> bool {
    let mut causes = net::causes(status).filter_map(|c| c.downcast_ref::<io::Error>()?.get_ref());
    causes.any(|cause| cause.is::<rustls::Error>() || cause.is::<TlsError>())
}

fn tls_cause(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

fn is_garbled(error: &io::Error) -> bool {
    matches!(tls_cause(error), Some(rustls::Error::InvalidMessage(_)))
}

/// A server without TLS may hang up before its first bytes arrive.
fn is_no_answer_in_tls(error: &io::Error) -> bool {
    is_garbled(error) || (tls_cause(error).is_none() && error.kind() != io::ErrorKind::TimedOut)
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn client_config(roots: RootCertStore) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().expect("the provider has them");
    builder.with_root_certificates(roots)
}

/// `file` names where `pem` is from. There is at least one.
fn certificates(pem: &[u8], file: &str) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    let found = found.filter(|certificates| !certificates.is_empty());
    found.ok_or_else(|| TlsError(format!("{file} holds no certificate in PEM")))
}

fn roots(pem: &[u8], file: &str) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(pem, file)? {
        roots.add(certificate).map_err(|error| TlsError(format!("{file}: {error}")))?;
    }
    Ok(roots)
}

fn system_roots() -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs) {
        (0, _) => Err(TlsError("this system trusts no authority; name one".into())),
        _ => Ok(roots),
    }
}
