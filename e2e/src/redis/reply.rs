//! Replies in RESP2 and RESP3.

use std::fmt;
use std::io::{BufRead, Read};

use anyhow::{Context, bail, ensure};

/// A reply. The parser takes one spelling of each, so equal replies were equal bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum RedisReply {
    /// `+`
    Status(String),
    /// `-`. A byte that is not UTF-8 reads as `\xff`.
    Error(String),
    /// `:`
    Integer(i64),
    /// `$`
    Bulk(Vec<u8>),
    /// `$-1`
    Nil,
    /// `*-1`
    NilArray,
    /// `_`
    Null,
    /// `*`
    Array(Vec<RedisReply>),
    /// `%`
    Map(Vec<(RedisReply, RedisReply)>),
    /// `~`
    Set(Vec<RedisReply>),
    /// `=`, without its leading `txt:`
    Verbatim(Vec<u8>),
    /// `,`
    Double(String),
    /// `#`
    Boolean(bool),
}

impl RedisReply {
    pub(crate) fn read(input: &mut impl BufRead) -> anyhow::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line).context("cannot receive")?;
        ensure!(!line.is_empty(), "the server closed the connection");
        let malformed = || format!("a malformed reply: {}", line.escape_ascii());
        let [kind, rest @ .., b'\r', b'\n'] = line.as_slice() else { bail!(malformed()) };
        let rest = text(rest);
        let number =
            || rest.parse().ok().filter(|n: &i64| n.to_string() == rest).with_context(malformed);
        let length = || usize::try_from(number()?).with_context(malformed);
        Ok(match (kind, rest.as_str()) {
            (b'+', _) => Self::Status(rest),
            (b'-', _) => Self::Error(rest),
            (b',', _) => Self::Double(rest),
            (b':', _) => Self::Integer(number()?),
            (b'#', "t" | "f") => Self::Boolean(rest == "t"),
            (b'_', "") => Self::Null,
            (b'$', "-1") => Self::Nil,
            (b'*', "-1") => Self::NilArray,
            (b'$', _) => Self::Bulk(read_string(input, length()?)?),
            (b'=', _) => {
                let string = read_string(input, length()?)?;
                Self::Verbatim(string.strip_prefix(b"txt:").with_context(malformed)?.to_vec())
            }
            (b'*', _) => Self::Array(repeat(length()?, || Self::read(input))?),
            (b'~', _) => Self::Set(repeat(length()?, || Self::read(input))?),
            (b'%', _) => {
                Self::Map(repeat(length()?, || Ok((Self::read(input)?, Self::read(input)?)))?)
            }
            _ => bail!(malformed()),
        })
    }
}

fn repeat<T>(times: usize, mut read: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<Vec<T>> {
    (0..times).map(|_| read()).collect()
}

fn read_string(input: &mut impl Read, length: usize) -> anyhow::Result<Vec<u8>> {
    let mut string = Vec::new();
    input.take(length as u64 + 2).read_to_end(&mut string).context("cannot receive")?;
    ensure!(string.get(length..) == Some(b"\r\n"), "a string does not end after {length} bytes");
    string.truncate(length);
    Ok(string)
}

/// Errors quote arguments, which may be any bytes.
fn text(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .map(|run| format!("{}{}", run.valid(), run.invalid().escape_ascii()))
        .collect()
}

impl fmt::Display for RedisReply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let items: Vec<_> = match self {
            Self::Status(text) | Self::Error(text) | Self::Double(text) => {
                return f.write_str(text);
            }
            Self::Bulk(bytes) | Self::Verbatim(bytes) => return f.write_str(&text(bytes)),
            Self::Integer(number) => return write!(f, "{number}"),
            Self::Boolean(value) => return write!(f, "{value}"),
            Self::Nil | Self::NilArray | Self::Null => return f.write_str("nil"),
            Self::Array(items) | Self::Set(items) => items.iter().map(Self::to_string).collect(),
            Self::Map(pairs) => {
                pairs.iter().map(|(key, value)| format!("{key}, {value}")).collect()
            }
        };
        write!(f, "[{}]", items.join(", "))
    }
}

impl fmt::Debug for RedisReply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const SHOWN_BYTES: usize = 200;
        let quoted = |bytes: &[u8]| match bytes.split_at_checked(SHOWN_BYTES) {
            Some((start, rest @ [_, ..])) => {
                format!("\"{}\" and {} more bytes", start.escape_ascii(), rest.len())
            }
            _ => format!("\"{}\"", bytes.escape_ascii()),
        };
        match self {
            Self::Status(text) => write!(f, "Status({text:?})"),
            Self::Error(text) => write!(f, "Error({text:?})"),
            Self::Integer(number) => write!(f, "Integer({number})"),
            Self::Bulk(bytes) => write!(f, "Bulk({})", quoted(bytes)),
            Self::Nil => f.write_str("Nil"),
            Self::NilArray => f.write_str("NilArray"),
            Self::Null => f.write_str("Null"),
            Self::Array(items) => write!(f, "Array({items:?})"),
            Self::Map(pairs) => write!(f, "Map({pairs:?})"),
            Self::Set(items) => write!(f, "Set({items:?})"),
            Self::Verbatim(bytes) => write!(f, "Verbatim({})", quoted(bytes)),
            Self::Double(text) => write!(f, "Double({text})"),
            Self::Boolean(value) => write!(f, "Boolean({value})"),
        }
    }
}
