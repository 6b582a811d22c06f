//! Error replies. Clients match on their text, so it is Redis's wherever Redis has one.

use std::borrow::Cow;
use std::fmt::Display;

/// How much of a client's own word an error repeats.
const QUOTED_BYTES: usize = 128;

/// An error reply, with its code as the first word.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(Cow<'static, str>);

impl Refusal {
    /// An option that the command does not have.
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    /// A string where a hash is needed, or the other way round.
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub(crate) const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");

    /// One whose text has its code.
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    /// One with any code.
    pub fn coded(code: &str, message: impl Display) -> Self {
        Self(format!("{code} {message}").into())
    }

    /// One with the code `ERR`.
    pub fn new(message: impl Display) -> Self {
        Self::coded("ERR", message)
    }

    /// The wrong number of arguments for a command.
    pub fn arity(name: &str) -> Self {
        Self::new(format_args!("wrong number of arguments for '{name}' command"))
    }

    /// `what` is a command or a subcommand.
    pub fn unsupported(what: &str, name: &[u8]) -> Self {
        Self::quoting(&format!("unknown {what} '"), name, "': it is not supported by Atoll")
    }

    /// One that repeats a word of the client's.
    pub fn quoting(before: &str, word: &[u8], after: &str) -> Self {
        let word = String::from_utf8_lossy(&word[..word.len().min(QUOTED_BYTES)]);
        Self::new(format_args!("{before}{word}{after}"))
    }

    pub(crate) fn expiry(name: &str) -> Self {
        Self::new(format_args!("invalid expire time in '{name}' command"))
    }

    pub(crate) fn range(least: i64, most: i64) -> Self {
        Self::new(format_args!("value is out of range, value must between {least} and {most}"))
    }

    /// The text without the code `ERR`, for quoting in another error.
    pub fn cause(&self) -> &str {
        self.0.strip_prefix("ERR ").unwrap_or(&self.0)
    }
}
