//! Directories, links and renames.

use std::time::Duration;

use atoll_api::v1::set_attributes_request::DefaultExpiry as WireExpiry;
use atoll_api::v1::{self, list_below_response};
use atoll_placement::{Address, Role};
use bytes::Bytes;
use futures::future::BoxFuture;

use crate::client::found;
use crate::error::Checked;
use crate::write::{milliseconds, new_request_id};
use crate::{Client, Error};

/// Where a link leads.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// A key, or the path of a directory.
    pub target: Bytes,
    /// Whether that starts from the directory that the link lies in.
    pub relative: bool,
}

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

impl Link {
    pub(crate) fn from_wire(v1::Link { target, relative }: v1::Link) -> Self {
        Self { target, relative }
    }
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

/// A path may leave out its last `/`. Attributes, links to directories and renames of directories
/// can change only while every owner is up.
impl Client {
    /// Makes a directory that lasts until it is removed, when awaited. A key needs none.
    pub fn make_directory(&self, path: impl AsRef<[u8]>) -> MakeDirectory<'_> {
        let request = v1::MakeRequest { path: with_slash(path.as_ref()), ..Default::default() };
        MakeDirectory { client: self, request }
    }

    /// Removes an empty directory, or a link to a directory.
    pub async fn remove_directory(&self, directory: impl AsRef<[u8]>) -> Result<(), Error> {
        let request =
            &v1::RemoveRequest { path: path(directory.as_ref())?, request_id: new_request_id() };
        let address = address(&request.path)?;
        let reply = self.router.write(Some(&address), |link| async move {
            link.directories().remove(link.request(request.clone())).await
        });
        reply.await.map(drop)
    }

    /// Describes a directory, or a link to one. `""` is the top level.
    pub async fn stat_directory(
        &self,
        directory: impl AsRef<[u8]>,
    ) -> Result<Option<DirectoryInfo>, Error> {
        let path = &path(directory.as_ref())?;
        let address = Role::Marker.of(path).address();
        let reply = self.router.call(Some(&address), |link| async move {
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

    /// Changes attributes that all below a directory inherits, when awaited. `""` is the whole store.
    pub fn set_attributes(&self, path: impl AsRef<[u8]>) -> SetAttributes<'_> {
        let request =
            v1::SetAttributesRequest { path: with_slash(path.as_ref()), ..Default::default() };
        SetAttributes { client: self, request }
    }

    /// Gives an object or a link to one another key, when awaited. No value is copied.
    pub fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Rename<'_> {
        let [from, to] = [from.as_ref(), to.as_ref()].map(Bytes::copy_from_slice);
        Rename { client: self, request: v1::RenameRequest { from, to, ..Default::default() } }
    }

    /// Renames a directory or a link to one, at once. `to` must be missing or empty. The objects
    /// move afterwards, and get new versions, but are found under their new keys from now on.
    pub async fn rename_directory(
        &self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        match path(from.as_ref())? {
            top if top.is_empty() => Err(Error::Invalid("the top level cannot be renamed".into())),
            from => self.rename(from, to).await,
        }
    }

    /// Makes `key` a link to the object `target`, when awaited. Reads and writes follow it, a delete
    /// removes it, and a transaction refuses it.
    pub fn link(&self, key: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> MakeLink<'_> {
        let [path, target] = [key.as_ref(), target.as_ref()].map(Bytes::copy_from_slice);
        let link = Some(v1::Link { target, relative: false });
        MakeLink { client: self, request: v1::MakeLinkRequest { path, link, ..Default::default() } }
    }

    /// The same for a directory. An empty `path` stands for `/`.
    pub fn link_directory(&self, path: impl AsRef<[u8]>, target: impl AsRef<[u8]>) -> MakeLink<'_> {
        self.link(
            [path.as_ref().strip_suffix(b"/").unwrap_or(path.as_ref()), b"/"].concat(),
            target,
        )
    }
}

/// Defines a change that is sent when awaited, to the owner of the name in `$field`.
macro_rules! change {
    ($(#[$doc:meta])* $name:ident, $request:ident, $field:ident, $call:ident) => {
        $(#[$doc])*
        #[must_use = "nothing changes until this is awaited"]
        pub struct $name<'a> {
            client: &'a Client,
            request: v1::$request,
        }

        impl<'a> IntoFuture for $name<'a> {
            type Output = Result<(), Error>;
            type IntoFuture = BoxFuture<'a, Self::Output>;

            fn into_future(self) -> Self::IntoFuture {
                Box::pin(async move {
                    let request = &v1::$request { request_id: new_request_id(), ..self.request };
                    let address = address(&request.$field)?;
                    let reply = self.client.router.write(Some(&address), |link| async move {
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

impl MakeDirectory<'_> {
    /// Implies the directories above it that are missing, and succeeds if it exists.
    pub fn parents(mut self, parents: bool) -> Self {
        self.request.parents = parents;
        self
    }
}

impl SetAttributes<'_> {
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

impl Rename<'_> {
    /// Whether to replace an object that has the new key.
    pub fn replace(mut self, replace: bool) -> Self {
        self.request.replace = replace;
        self
    }
}

impl MakeLink<'_> {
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
