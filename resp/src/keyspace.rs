//! What commands see of the store.

use bytes::Bytes;

use crate::{Command, Fields};

/// An object's value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// One that is at hand.
    Bytes(Bytes),
    /// A large one that has not been read, with its length.
    Stored(usize),
}

impl Default for Value {
    fn default() -> Self {
        Self::Bytes(Bytes::new())
    }
}

impl Value {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Stored(length) => *length,
        }
    }
}

/// A hash if it has fields, and a string if it has a value or no fields. Only gRPC can make one
/// that is both.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Object {
    /// Its value.
    pub value: Value,
    /// Its attributes.
    pub fields: Fields,
    /// When it ends, in Unix time.
    pub expires_at_ms: Option<u64>,
}

impl Object {
    /// What `TYPE` says of an object with a value of this length, and so many fields.
    pub fn type_of(value_bytes: usize, fields: usize) -> &'static str {
        if value_bytes == 0 && fields > 0 { "hash" } else { "string" }
    }

    /// What `TYPE` says of it.
    pub fn type_name(&self) -> &'static str {
        Self::type_of(self.value.len(), self.fields.len())
    }
}

/// The keys of some commands.
pub trait Keyspace {
    /// The object under a key, unless there is none or it has expired.
    fn get(&self, key: &[u8]) -> Option<&Object>;

    /// Replaces or deletes it, and returns the old one.
    fn set(&mut self, key: &[u8], object: Option<Object>) -> Option<Object>;

    /// Says that a [`Value::Stored`] is needed. The run is then void, and must be repeated with it.
    fn want(&mut self, key: &[u8]);

    /// Says that the run has come to a command over the whole store. Returns whether the caller of
    /// the run answers that. Its reply is then left empty.
    fn defer(&mut self, _: &Command) -> bool {
        false
    }
}
