//! Objects as the client returns them.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use atoll_api::v1;
use bytes::Bytes;

/// Names one write of a key. Each write gets a higher one, also after a delete. None is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u64);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a link leads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// A key, or the path of a directory.
    pub target: Bytes,
    /// Whether that starts from the directory that the link lies in.
    pub relative: bool,
}

impl Link {
    pub(crate) fn from_wire(v1::Link { target, relative }: v1::Link) -> Self {
        Self { target, relative }
    }
}

/// All of an object but its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its key.
    pub key: Bytes,
    /// The write that made it.
    pub version: Version,
    /// The length of the whole value, in bytes.
    pub size: u64,
    /// Named values that are stored beside its own.
    pub attributes: BTreeMap<Bytes, Bytes>,
    /// When it was written, by its owner's clock.
    pub modified_at: SystemTime,
    /// When it expires.
    pub expires_at: Option<SystemTime>,
    /// Set if this describes a link, as a listing does, and not the object that it leads to.
    pub link: Option<Link>,
    /// The object's own key, if a link has led to it. A batch does not tell.
    pub target: Option<Bytes>,
}

/// An object with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// All but the value.
    pub info: ObjectInfo,
    /// The value, or the range of it that was asked for.
    pub value: Bytes,
}

impl ObjectInfo {
    pub(crate) fn from_wire(info: v1::ObjectInfo) -> Self {
        let time = |ms| UNIX_EPOCH.checked_add(Duration::from_millis(ms));
        Self {
            key: info.key,
            version: Version(info.version),
            size: info.size,
            attributes: info.attributes.into_iter().map(|a| (a.name, a.value)).collect(),
            modified_at: time(info.modified_at_ms).unwrap_or(UNIX_EPOCH),
            expires_at: info.expires_at_ms.and_then(time),
            link: info.link.map(Link::from_wire),
            target: info.target,
        }
    }
}

impl Object {
    pub(crate) fn from_wire(object: v1::Object) -> Self {
        Self { info: ObjectInfo::from_wire(object.info.unwrap_or_default()), value: object.value }
    }
}
