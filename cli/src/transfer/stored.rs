//! What lies below a directory of the store.

use std::collections::BTreeMap;

use atoll_client::{Client, Error, Link, ObjectInfo, Version};
use futures::TryStreamExt;

/// Unlike on disk, an object and a directory can have the same name.
#[derive(Default)]
pub(super) struct Stored {
    pub(super) objects: BTreeMap<Vec<u8>, StoredObject>,
    /// Those that are links have their target.
    pub(super) directories: BTreeMap<Vec<u8>, Option<Link>>,
}

pub(super) struct StoredObject {
    pub(super) size: u64,
    pub(super) version: Version,
    pub(super) link: Option<Link>,
    pub(super) extras: Option<Extras>,
}

/// What an object has and a file cannot hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extras {
    /// Attributes and no value, which is how Redis's hashes are kept.
    Hash,
    Attributes,
    Expiry,
    AttributesAndExpiry,
}

impl Stored {
    pub(super) async fn list(client: &Client, prefix: &[u8]) -> Result<Self, Error> {
        let (mut stored, list) = (Self::default(), client.list(prefix).recursive(true));
        let (mut objects, mut directories) = (list.clone().objects(), list.directories());
        while let Some(info) = objects.try_next().await? {
            let extras = Extras::of(&info);
            let ObjectInfo { key, size, version, link, .. } = info;
            let object = StoredObject { size, version, link, extras };
            stored.objects.insert(key[prefix.len()..].into(), object);
        }
        while let Some(entry) = directories.try_next().await? {
            let name = &entry.path[prefix.len()..entry.path.len() - 1];
            stored.directories.insert(name.into(), entry.link);
        }
        Ok(stored)
    }
}

impl Extras {
    pub(super) fn of(info: &ObjectInfo) -> Option<Self> {
        match (!info.attributes.is_empty(), info.expires_at.is_some()) {
            (true, _) if info.size == 0 => Some(Self::Hash),
            (true, true) => Some(Self::AttributesAndExpiry),
            (true, false) => Some(Self::Attributes),
            (false, true) => Some(Self::Expiry),
            (false, false) => None,
        }
    }

    /// It completes "the object has".
    pub(super) fn words(self) -> &'static str {
        match self {
            Self::Hash => "the fields of a hash",
            Self::Attributes => "attributes",
            Self::Expiry => "an expiry",
            Self::AttributesAndExpiry => "attributes and an expiry",
        }
    }
}
