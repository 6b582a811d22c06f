//! Certificates for tests.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// An authority that nobody else trusts.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Makes one with a new key.
    pub fn new(name: &str) -> anyhow::Result<Self> {
        let mut params = CertificateParams::new([format!("{name}.authority.test")])?;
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
        self.issue_until(folder, names, SystemTime::now() + Duration::from_hours(24 * 30))
    }

    /// The same with a chosen expiry.
    pub fn issue_until(
        &self,
        folder: &Path,
        names: &[&str],
        expiry: SystemTime,
    ) -> anyhow::Result<()> {
        let (key, names) = (KeyPair::generate()?, Vec::from_iter(names.iter().map(|&n| n.into())));
        let mut params = CertificateParams::new(names)?;
        params.not_after = expiry.into();
        let certificate = params.signed_by(&key, &self.0)?;
        fs::create_dir_all(folder)?;
        fs::write(folder.join("tls.key"), key.serialize_pem())?;
        fs::write(folder.join("tls.crt"), certificate.pem())?;
        Ok(fs::write(folder.join("ca.crt"), self.pem())?)
    }
}
