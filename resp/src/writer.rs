//! Writes replies, in either version of the protocol.

use bytes::Bytes;

use crate::Refusal;

/// The version that a connection has chosen with `HELLO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// The replies to some commands, as their client gets them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replies {
    /// One after the other.
    pub bytes: Bytes,
    /// Where each ends.
    pub ends: Vec<u32>,
}

impl Replies {
    /// Each reply, in order.
    pub fn each(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts
            .zip(&self.ends)
            .filter_map(|(start, end)| self.bytes.get(start as usize..*end as usize))
    }
}

/// A buffer of replies. An aggregate is its header, and then that many replies.
pub struct Writer {
    /// The version to write in.
    pub protocol: Protocol,
    bytes: Vec<u8>,
    max_bytes: usize,
    has_overflowed: bool,
}

impl Writer {
    /// One with no limit.
    pub fn new(protocol: Protocol) -> Self {
        Self::bounded(protocol, usize::MAX)
    }

    /// One that leaves out the strings that would take it beyond `max_bytes`.
    pub fn bounded(protocol: Protocol, max_bytes: usize) -> Self {
        Self { protocol, bytes: Vec::new(), max_bytes, has_overflowed: false }
    }

    /// Makes room for so many short replies at once.
    pub(crate) fn expect(&mut self, replies: usize) {
        self.bytes.reserve(replies * b"+OK\r\n".len());
    }

    /// Whether anything was left out, which makes the rest useless.
    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// All that has been written.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// All that has been written.
    pub fn into_bytes(self) -> Bytes {
        self.bytes.into()
    }

    /// Forgets so many bytes from its start.
    #[inline]
    pub fn discard(&mut self, bytes: usize) {
        self.bytes.drain(..bytes);
    }

    /// Frees the memory that it does not use.
    pub fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Bytes that are encoded already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// The status `OK`.
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A word with no line end in it.
    pub fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// An error. It may quote the client, so line ends in it become spaces.
    pub fn error(&mut self, refusal: &Refusal) {
        self.line(b'-', refusal.to_string().replace(['\r', '\n'], " ").as_bytes());
    }

    /// A number.
    pub fn integer(&mut self, number: i64) {
        self.line(b':', itoa::Buffer::new().format(number).as_bytes());
    }

    /// A number of things.
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    /// A string of any bytes.
    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        if self.bytes.len() + bytes.len() > self.max_bytes {
            self.has_overflowed = true;
            return;
        }
        self.bytes.reserve(bytes.len() + 32);
        self.bulk_header(bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    /// The start of a string. Its bytes and a line end must follow.
    #[inline]
    pub fn bulk_header(&mut self, length: usize) {
        self.header(b'$', length);
    }

    /// A string, or that there is none.
    #[inline]
    pub fn optional(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.raw(self.either(b"$-1\r\n", b"_\r\n")),
        }
    }

    /// Text for a person to read.
    pub fn text(&mut self, text: &str) {
        let text = [self.either("", "txt:"), text].concat();
        self.header(self.either(b'$', b'='), text.len());
        self.raw(text.as_bytes());
        self.raw(b"\r\n");
    }

    /// The header of a list.
    pub fn array(&mut self, length: usize) {
        self.header(b'*', length);
    }

    /// That there is no list.
    pub fn no_array(&mut self) {
        self.raw(self.either(b"*-1\r\n", b"_\r\n"));
    }

    /// The header of a list in no order.
    pub fn set(&mut self, length: usize) {
        self.header(self.either(b'*', b'~'), length);
    }

    /// The header of so many names, each with its value.
    pub fn map(&mut self, length: usize) {
        self.header(self.either(b'*', b'%'), self.either(2, 1) * length);
    }

    fn either<T>(&self, resp2: T, resp3: T) -> T {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }

    #[inline]
    fn header(&mut self, marker: u8, length: usize) {
        self.line(marker, itoa::Buffer::new().format(length).as_bytes());
    }

    #[inline]
    fn line(&mut self, marker: u8, text: &[u8]) {
        self.bytes.push(marker);
        self.raw(text);
        self.raw(b"\r\n");
    }
}
