//! The password that a gRPC call carries.

use std::fmt;
use std::str::FromStr;

use tonic::Request;
use tonic::metadata::AsciiMetadataValue;

use crate::headers;

/// The key of a credentials Secret that holds the password, and so the name of its file.
pub const PASSWORD_KEY: &str = "password";
/// The key of a second password that is accepted too, for the time of a rotation.
pub const ALTERNATE_KEY: &str = "alternate";

/// Text that a header cannot carry.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a password must have from 1 to 256 printable ASCII characters")]
pub struct BadPassword;

/// A password. It never shows in a log.
#[derive(Clone, PartialEq)]
pub struct Password(AsciiMetadataValue);

impl Password {
    /// The value of the header that presents it.
    pub fn header(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// Makes a request present it.
    pub fn attach<T>(&self, request: &mut Request<T>) {
        request.metadata_mut().insert(headers::AUTHORIZATION, self.0.clone());
    }
}

impl FromStr for Password {
    type Err = BadPassword;

    /// Ignores white space at either end, such as the line end of a file.
    fn from_str(text: &str) -> Result<Self, BadPassword> {
        let text = text.trim();
        if !(1..=256).contains(&text.len()) || !text.bytes().all(|b| matches!(b, b' '..=b'~')) {
            return Err(BadPassword);
        }
        let mut value: AsciiMetadataValue =
            format!("Bearer {text}").parse().map_err(|_| BadPassword)?;
        value.set_sensitive(true);
        Ok(Self(value))
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
