//! The fields of a hash.

use std::collections::BTreeMap;
use std::ops::Deref;

use bytes::Bytes;

/// Names and values in order of name, which keep count of their size.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields {
    map: BTreeMap<Bytes, Bytes>,
    bytes: usize,
}

impl Fields {
    pub(crate) const NONE: Self = Self { map: BTreeMap::new(), bytes: 0 };

    /// The length of all names and values.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// What one field takes of that.
    pub(crate) fn bytes_of(&self, name: &[u8]) -> usize {
        self.map.get(name).map_or(0, |value| name.len() + value.len())
    }

    pub(crate) fn insert(&mut self, name: Bytes, value: Bytes) {
        self.bytes = self.bytes - self.bytes_of(&name) + name.len() + value.len();
        self.map.insert(name, value);
    }

    /// Returns whether there was such a field.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        self.bytes -= self.bytes_of(name);
        self.map.remove(name).is_some()
    }
}

impl Deref for Fields {
    type Target = BTreeMap<Bytes, Bytes>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

impl FromIterator<(Bytes, Bytes)> for Fields {
    fn from_iter<I: IntoIterator<Item = (Bytes, Bytes)>>(pairs: I) -> Self {
        let map = BTreeMap::from_iter(pairs);
        Self { bytes: map.iter().map(|(name, value)| name.len() + value.len()).sum(), map }
    }
}
