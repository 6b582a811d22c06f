//! `searchKeys` of a `StorageVolume`.

use std::collections::BTreeSet;

use atoll_core::stored;
use atoll_core::stored::search_key::Column;
use atoll_placement::Escape;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(super) const MAX_SEARCH_KEYS: usize = 16;
const MAX_ATTRIBUTES: usize = 16;
const MAX_NAME_BYTES: usize = 256;

/// The attributes that can be searched at and below one directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SearchKey {
    /// A path such as `people` or `shop/items`. Empty: the whole store.
    #[schemars(length(max = MAX_NAME_BYTES))]
    pub directory: String,
    /// The attributes that are compared as text, byte by byte.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ATTRIBUTES), inner(length(min = 1, max = MAX_NAME_BYTES)))]
    pub attributes: Vec<String>,
    /// The attributes that are compared as decimal numbers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ATTRIBUTES), inner(length(min = 1, max = MAX_NAME_BYTES)))]
    pub numbers: Vec<String>,
}

/// Checks the declared keys, and sorts them so that their order in the resource makes no difference.
pub(super) fn stored_keys(declared: &[SearchKey]) -> Result<Vec<stored::SearchKey>, String> {
    if declared.len() > MAX_SEARCH_KEYS {
        return Err(format!("declare up to {MAX_SEARCH_KEYS} directories"));
    }
    let mut keys = declared.iter().map(SearchKey::stored).collect::<Result<Vec<_>, _>>()?;
    keys.sort_by(|a, b| a.directory.cmp(&b.directory));
    if let Some(twice) = keys.windows(2).find(|pair| pair[0].directory == pair[1].directory) {
        let directory = twice[0].directory.escaped();
        return Err(format!("`{directory}` is declared twice; put its attributes in one entry"));
    }
    Ok(keys)
}

impl SearchKey {
    fn stored(&self) -> Result<stored::SearchKey, String> {
        let Self { directory, attributes, numbers } = self;
        let (mut names, mut columns) = (BTreeSet::new(), Vec::new());
        if directory.len() > MAX_NAME_BYTES {
            return Err(format!("a directory has up to {MAX_NAME_BYTES} bytes"));
        }
        if attributes.len().max(numbers.len()) > MAX_ATTRIBUTES
            || attributes.len() + numbers.len() == 0
        {
            return Err(format!("give `{directory}` 1 to {MAX_ATTRIBUTES} attributes or numbers"));
        }
        for (name, number) in
            attributes.iter().map(|a| (a, false)).chain(numbers.iter().map(|n| (n, true)))
        {
            if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
                return Err(format!("the name of an attribute has 1 to {MAX_NAME_BYTES} bytes"));
            }
            if !names.insert(name) {
                return Err(format!("`{directory}` names the attribute `{name}` twice"));
            }
            columns.push(Column { attribute: name.clone().into(), number });
        }
        columns.sort_by(|a, b| a.attribute.cmp(&b.attribute));
        let slash = if directory.is_empty() || directory.ends_with('/') { "" } else { "/" };
        Ok(stored::SearchKey { directory: format!("{directory}{slash}").into(), columns })
    }
}
