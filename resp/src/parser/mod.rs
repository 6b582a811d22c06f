//! Finds the requests in a client's bytes, however those are cut into reads.

mod inline;

use std::ops::Range;

use crate::integer;

/// The longest inline command.
const MAX_LINE_BYTES: usize = 64 << 10;
/// A sign, the digits of any 64-bit number, and the line's end.
const MAX_HEADER_BYTES: usize = 24;
/// After a larger request, its list of arguments is freed.
const KEPT_ARGUMENTS: usize = 256;

/// How large a request may be.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How many arguments it may have.
    pub arguments: usize,
    /// The length of one argument.
    pub bulk_bytes: usize,
    /// The length of the whole.
    pub request_bytes: usize,
}

/// Bytes that are no request. Nothing after them can be trusted, so the connection ends.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("invalid multibulk length; the limit is {0} arguments")]
    TooManyArguments(usize),
    #[error("invalid bulk length; the limit is {0} bytes")]
    BulkTooLong(usize),
    #[error("the request is too long; the limit is {0} bytes")]
    RequestTooLong(usize),
    /// A request never nests.
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("expected a line's end after the bulk")]
    BulkEnd,
    #[error("too big inline request")]
    LineTooLong,
    #[error("unbalanced quotes in request")]
    Quotes,
}

/// One request. It has no arguments if it was an empty line.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// How much of the input it took.
    pub length: usize,
    pub(crate) bytes: &'a [u8],
    pub(crate) ranges: &'a [Range<usize>],
}

impl<'a> Frame<'a> {
    /// The command's name, and then the rest.
    pub fn arguments(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.ranges.iter().map(move |range| &self.bytes[range.clone()])
    }

    /// Where they lie in the input, for a caller that takes them out of it. It has no meaning for
    /// an inline command, which is never longer than 64 KiB.
    pub fn places(self) -> Vec<Range<usize>> {
        self.ranges.to_vec()
    }
}

/// Remembers how far it got, so that a long request is read once. It allocates nothing for a
/// length that is only announced.
#[derive(Default)]
pub struct Parser {
    /// Where to go on, counted from the request's start.
    position: usize,
    /// How many arguments the array has, once its header is read.
    count: Option<usize>,
    expected_bytes: usize,
    ranges: Vec<Range<usize>>,
    unquoted: Vec<u8>,
}

impl Parser {
    /// The request at the start of `input`. After `None`, call it with the same bytes and more.
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: &Limits,
    ) -> Result<Option<Frame<'a>>, ProtocolError> {
        if self.position == 0 {
            self.ranges.clear();
            self.ranges.shrink_to(KEPT_ARGUMENTS);
        }
        let Some(&first) = input.first() else { return Ok(None) };
        let is_whole = if first == b'*' { self.array(input, limits)? } else { self.line(input)? };
        if !is_whole {
            return Ok(None);
        }
        (self.count, self.expected_bytes) = (None, 0);
        let length = std::mem::take(&mut self.position);
        let bytes = if first == b'*' { &input[..length] } else { &self.unquoted };
        Ok(Some(Frame { length, bytes, ranges: &self.ranges }))
    }

    /// The keys of the `GET`s at the start of `input`, each with where its request ends. It knows
    /// only the form in which libraries send them, and leaves all else to [`Self::parse`].
    #[inline]
    pub fn gets<'a>(&self, input: &'a [u8]) -> impl Iterator<Item = (&'a [u8], usize)> + use<'a> {
        let mut rest = if self.position == 0 { input } else { &[] };
        std::iter::from_fn(move || {
            let (name, key) = rest.strip_prefix(b"*2\r\n$3\r\n")?.split_first_chunk::<3>()?;
            let key = key.strip_prefix(b"\r\n").filter(|_| name.eq_ignore_ascii_case(b"get"))?;
            key.starts_with(b"$").then_some(())?;
            let (length, start) = header(key, 0, ProtocolError::BulkLength).ok()??;
            let (key, after) = key[start..].split_at_checked(length.try_into().ok()?)?;
            rest = after.strip_prefix(b"\r\n")?;
            Some((key, input.len() - rest.len()))
        })
    }

    /// The least length of the request that is not whole yet.
    pub fn expected_bytes(&self) -> usize {
        self.expected_bytes
    }

    /// How many arguments that request has so far.
    pub fn arguments(&self) -> usize {
        self.count.map_or(0, |_| self.ranges.len())
    }

    fn array(&mut self, input: &[u8], limits: &Limits) -> Result<bool, ProtocolError> {
        let count = match self.count {
            Some(count) => count,
            None => {
                let Some((count, end)) = header(input, 0, ProtocolError::ArrayLength)? else {
                    return Ok(false);
                };
                let count = usize::try_from(count).unwrap_or(0);
                if count > limits.arguments {
                    return Err(ProtocolError::TooManyArguments(limits.arguments));
                }
                self.position = end;
                *self.count.insert(count)
            }
        };
        while self.ranges.len() < count {
            match input.get(self.position) {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::NotBulk(other)),
            }
            let Some((length, start)) = header(input, self.position, ProtocolError::BulkLength)?
            else {
                return Ok(false);
            };
            let length = usize::try_from(length).map_err(|_| ProtocolError::BulkLength)?;
            if length > limits.bulk_bytes {
                return Err(ProtocolError::BulkTooLong(limits.bulk_bytes));
            }
            let end = start + length;
            if end > limits.request_bytes {
                return Err(ProtocolError::RequestTooLong(limits.request_bytes));
            }
            match input.get(end..end + 2) {
                Some(b"\r\n") => self.ranges.push(start..end),
                Some(_) => return Err(ProtocolError::BulkEnd),
                None => {
                    self.expected_bytes = end + 2;
                    return Ok(false);
                }
            }
            self.position = end + 2;
        }
        Ok(true)
    }

    fn line(&mut self, input: &[u8]) -> Result<bool, ProtocolError> {
        let visible = &input[..input.len().min(MAX_LINE_BYTES)];
        let Some(more) = visible[self.position..].iter().position(|&byte| byte == b'\n') else {
            self.position = visible.len();
            let may_end = visible.len() < MAX_LINE_BYTES;
            return if may_end { Ok(false) } else { Err(ProtocolError::LineTooLong) };
        };
        let line = &input[..self.position + more];
        self.position = line.len() + 1;
        self.unquoted.clear();
        inline::split(line, &mut self.unquoted, &mut self.ranges).ok_or(ProtocolError::Quotes)?;
        Ok(true)
    }
}

/// The number after the marker at `start`, and where its line ends.
#[inline]
fn header(
    input: &[u8],
    start: usize,
    bad: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let rest = &input[start + 1..input.len().min(start + 1 + MAX_HEADER_BYTES)];
    let Some(end) = rest.iter().position(|&byte| byte == b'\n') else {
        return if rest.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(bad) };
    };
    let number = rest[..end].strip_suffix(b"\r").and_then(|digits| integer(digits).ok());
    Ok(Some((number.ok_or(bad)?, start + end + 2)))
}

#[cfg(test)]
mod tests;
