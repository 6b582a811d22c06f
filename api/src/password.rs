//! The password that a gRPC call carries, and whose it is.

use std::fmt;
use std::str::FromStr;

use tonic::Request;
use tonic::metadata::AsciiMetadataValue;

use crate::headers;

/// The key of a credentials Secret that holds the password, and so the name of its file.
pub const PASSWORD_KEY: &str = "password";
/// The key of a second password that is accepted too, for the time of a rotation.
pub const ALTERNATE_KEY: &str = "alternate";
/// The user of the cluster's own password, who may do everything.
pub const DEFAULT_USER: &str = "default";

/// Text that a header cannot carry.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a password must have from 1 to 256 printable ASCII characters, on one line")]
pub struct BadPassword;

/// A password. It never shows in a log.
#[derive(Clone, PartialEq)]
pub struct Password(AsciiMetadataValue);

impl Password {
    /// Reads the content of a file, which Windows may have saved with a byte-order mark.
    pub fn from_file(content: &[u8]) -> Result<Self, BadPassword> {
        encoding_rs::UTF_8.decode(content).0.parse()
    }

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

    /// Ignores white space at either end, such as the line end of a file, and a byte-order mark.
    fn from_str(text: &str) -> Result<Self, BadPassword> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if !(1..=256).contains(&text.len()) || !text.bytes().all(|b| matches!(b, b' '..=b'~')) {
            return Err(BadPassword);
        }
        let mut value: AsciiMetadataValue =
            format!("Bearer {text}").parse().map_err(|_| BadPassword)?;
        value.set_sensitive(true);
        Ok(Self(value))
    }
}

/// A name that cannot be a key of a Secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a user's name must have from 1 to 253 letters, digits, `-`, `_` and `.`")]
pub struct BadUserName;

/// Checks the name of a user.
pub fn check_user_name(name: &str) -> Result<(), BadUserName> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    ((1..=253).contains(&name.len()) && name.bytes().all(is_allowed))
        .then_some(())
        .ok_or(BadUserName)
}

/// What a client says of itself with each call.
#[derive(Clone, Debug, Default)]
pub struct Login {
    user: Option<AsciiMetadataValue>,
    password: Option<Password>,
}

impl Login {
    /// Without a user, the password is that of [`DEFAULT_USER`].
    pub fn new(user: Option<&str>, password: Option<Password>) -> Result<Self, BadUserName> {
        let header = |name: &str| check_user_name(name).and(name.parse().or(Err(BadUserName)));
        Ok(Self { user: user.map(header).transpose()?, password })
    }

    /// The one that a request presents.
    pub fn of<T>(request: &Request<T>) -> Self {
        let header = |name| request.metadata().get(name).cloned();
        let hidden = |mut value: AsciiMetadataValue| {
            value.set_sensitive(true);
            Password(value)
        };
        Self { user: header(headers::USER), password: header(headers::AUTHORIZATION).map(hidden) }
    }

    /// A request that presents it.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(user) = &self.user {
            request.metadata_mut().insert(headers::USER, user.clone());
        }
        self.password.iter().for_each(|password| password.attach(&mut request));
        request
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
