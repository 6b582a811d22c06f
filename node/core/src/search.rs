//! What a search key covers.

use crate::stored::{Attribute, SearchKey};

/// How much of an attribute a query compares. A condition's own values are shorter.
pub const MAX_COMPARED_BYTES: usize = 256;

impl SearchKey {
    /// Whether it is for the same directory, and has every column of `other`.
    pub fn includes(&self, other: &Self) -> bool {
        self.directory == other.directory && other.columns.iter().all(|c| self.columns.contains(c))
    }

    /// The attributes that are columns of any of `keys`, cut to what is compared of them.
    pub fn columns_among(keys: &[&Self], mut attributes: Vec<Attribute>) -> Vec<Attribute> {
        attributes.retain_mut(|Attribute { name, value }| {
            value.truncate(MAX_COMPARED_BYTES);
            keys.iter().flat_map(|key| &key.columns).any(|column| column.attribute == *name)
        });
        attributes
    }
}
