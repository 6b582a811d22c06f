//! Directories, links and renames.

use std::time::Duration;

use atoll_api::v1::set_attributes_request::DefaultExpiry as WireExpiry;
use atoll_api::v1::{self, list_below_response};
use atoll_placement::{Address, Role};
use bytes::Bytes;
use futures::future::BoxFuture;

use crate::error::{Checked, found};
use crate::routing::Router;
use crate::write::{milliseconds, new_request_id};
use crate::{Error, Link};

/// A directory in a listing, or a link to one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryEntry {
    /// With its last `/`.
    pub path: Bytes,
    /// Set if it is a link.
    pub link: Option<Link>,
}

/// A directory, with the attributes that hold in it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryInfo {
    /// With its last `/`, and after following any links.
    pub path: Bytes,
    /// Set if what was asked for is itself a link. Its target need not exist.
    pub link: Option<Link>,
    /// The directory that makes it read-only: itself, or one above.
    pub read_only_by: Option<Bytes>,
    /// The expiry of an object that is written here without one.
    pub default_ttl: Option<Duration>,
    /// The directory that decides that, if any does.
    pub default_ttl_by: Option<Bytes>,
    /// Whether objects are still moving in or out because of a rename.
    pub moving: bool,
}

/// What becomes of an object that is written with no expiry of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DefaultExpiry {
    /// As the directory above says.
    Inherited,
    /// It does not expire.
    Never,
    /// It expires after this long, and at least a millisecond.
    After(Duration),
}

impl DirectoryEntry {
    pub(crate) fn from_wire(entry: list_below_response::Entry) -> Self {
        Self { path: entry.path, link: entry.link.map(Link::from_wire) }
    }
}

fn with_slash(path: &[u8]) -> Bytes {
    [path, if path.is_empty() || path.ends_with(b"/") { b"" } else { b"/" }].concat().into()
}

/// A path with its last `/`, within the limit of a key.
pub(crate) fn path(path: &[u8]) -> Result<Bytes, Error> {
    Ok(Address::of(&with_slash(path)).checked()?.key)
}

/// Where the directory or the object with a name is listed.
fn address(name: &[u8]) -> Result<Address, Error> {
    let own = Address::of(name).checked()?;
    Ok(if name.ends_with(b"/") { Role::Entry.of(name).address() } else { own })
}

pub(crate) async fn remove(router: &Router, directory: &[u8]) -> Result<(), Error> {
    let request = &v1::RemoveRequest { path: path(directory)?, request_id: new_request_id() };
    let address = address(&request.path)?;
    let reply = router.write(Some(&address), |link| async move {
        link.directories().remove(link.request(request.clone())).await
    });
    reply.await.map(drop)
}

pub(crate) async fn describe(
    router: &Router,
    directory: &[u8],
) -> Result<Option<DirectoryInfo>, Error> {
    let path = &path(directory)?;
    let address = Role::Marker.of(path).address();
    let reply = router.call(Some(&address), |link| async move {
        found(
            link.directories()
                .describe(link.request(v1::DescribeRequest { path: path.clone() }))
                .await,
        )
    });
    Ok(reply.await?.map(|info| DirectoryInfo {
        path: info.path,
        link: info.link.map(Link::from_wire),
        read_only_by: info.read_only_by,
        default_ttl: info.default_ttl_ms.map(Duration::from_millis),
        default_ttl_by: info.default_ttl_by,
        moving: info.moving,
    }))
}

/// Defines a change that is sent when awaited, to the owner of the name in `$field`.
macro_rules! change {
    ($(#[$doc:meta])* $name:ident, $request:ident, $field:ident, $call:ident) => {
        $(#[$doc])*
        #[must_use = "nothing changes until this is awaited"]
        pub struct $name<'a> {
            router: &'a Router,
            request: v1::$request,
        }

        impl<'a> IntoFuture for $name<'a> {
            type Output = Result<(), Error>;
            type IntoFuture = BoxFuture<'a, Self::Output>;

            fn into_future(self) -> Self::IntoFuture {
                Box::pin(async move {
                    let request = &v1::$request { request_id: new_request_id(), ..self.request };
                    let address = address(&request.$field)?;
                    let reply = self.router.write(Some(&address), |link| async move {
                        link.directories().$call(link.request(request.clone())).await
                    });
                    reply.await.map(drop)
                })
            }
        }
    };
}

change!(
    /// A new directory. It fails with [`Error::Exists`], or [`Error::NotFound`] for its parent.
    MakeDirectory, MakeRequest, path, make
);
change!(
    /// A change of a directory's attributes, all at one instant.
    SetAttributes, SetAttributesRequest, path, set_attributes
);
change!(
    /// A new key for an object. It fails with [`Error::NotFound`] or [`Error::Exists`].
    Rename, RenameRequest, from, rename
);
change!(
    /// A new link. It fails with [`Error::Exists`], or [`Error::Invalid`] if it would make a loop.
    MakeLink, MakeLinkRequest, path, make_link
);

impl<'a> MakeDirectory<'a> {
    pub(crate) fn new(router: &'a Router, path: &[u8]) -> Self {
        Self { router, request: v1::MakeRequest { path: with_slash(path), ..Default::default() } }
    }

    /// Implies the directories above it that are missing, and succeeds if it exists.
    pub fn parents(mut self, parents: bool) -> Self {
        self.request.parents = parents;
        self
    }
}

impl<'a> SetAttributes<'a> {
    pub(crate) fn new(router: &'a Router, path: &[u8]) -> Self {
        let request = v1::SetAttributesRequest { path: with_slash(path), ..Default::default() };
        Self { router, request }
    }

    /// Whether writes at and below it fail with [`Error::ReadOnly`]. Objects still expire.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.request.read_only = Some(read_only);
        self
    }

    /// It holds for later writes. Objects that are there stay as they are.
    pub fn default_expiry(mut self, expiry: DefaultExpiry) -> Self {
        self.request.default_expiry = Some(match expiry {
            DefaultExpiry::Inherited => WireExpiry::Inherit(true),
            DefaultExpiry::Never => WireExpiry::TtlMs(0),
            DefaultExpiry::After(ttl) => WireExpiry::TtlMs(milliseconds(ttl).max(1)),
        });
        self
    }
}

impl<'a> Rename<'a> {
    pub(crate) fn new(router: &'a Router, from: &[u8], to: &[u8]) -> Self {
        let [from, to] = [from, to].map(Bytes::copy_from_slice);
        Self { router, request: v1::RenameRequest { from, to, ..Default::default() } }
    }

    /// Whether to replace an object that has the new key.
    pub fn replace(mut self, replace: bool) -> Self {
        self.request.replace = replace;
        self
    }
}

impl<'a> MakeLink<'a> {
    pub(crate) fn new(router: &'a Router, key: &[u8], target: &[u8]) -> Self {
        let [path, target] = [key, target].map(Bytes::copy_from_slice);
        let link = Some(v1::Link { target, relative: false });
        Self { router, request: v1::MakeLinkRequest { path, link, ..Default::default() } }
    }

    /// Whether the target starts from the link's own directory. It may then have `.` and `..`, and
    /// still holds after a directory above both is renamed.
    pub fn relative(mut self, relative: bool) -> Self {
        self.request.link.get_or_insert_default().relative = relative;
        self
    }

    /// Whether to replace a link that is there, at one instant.
    pub fn replace(mut self, replace: bool) -> Self {
        self.request.replace = replace;
        self
    }
}
