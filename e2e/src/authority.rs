//! Certificates for tests.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// An authority that nobody else trusts.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Makes one with a new key.
    pub fn new(name: &str) -> anyhow::Result<Self> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Ok(Self(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?))
    }

    /// Its own certificate.
    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// Writes `tls.crt` and `tls.key` for these names or addresses, and itself as `ca.crt`.
    pub fn issue(&self, folder: &Path, names: &[&str]) -> anyhow::Result<()> {
        let (key, names) = (KeyPair::generate()?, Vec::from_iter(names.iter().map(|&n| n.into())));
        let certificate = CertificateParams::new(names)?.signed_by(&key, &self.0)?;
        fs::create_dir_all(folder)?;
        fs::write(folder.join("tls.key"), key.serialize_pem())?;
        fs::write(folder.join("tls.crt"), certificate.pem())?;
        Ok(fs::write(folder.join("ca.crt"), self.pem())?)
    }
}
