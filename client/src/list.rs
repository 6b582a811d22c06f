//! Listings.

use atoll_api::limits;
use atoll_api::v1::ListRequest;
use atoll_placement::{Listing, contents_of};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::directory::path;
use crate::error::Checked;
use crate::routing::Router;
use crate::{DirectoryEntry, Error, ObjectInfo};

/// A listing that has yet to be read, whole with [`Self::objects`] or by [`Self::page`].
///
/// It has every object that is there throughout, once. Within a directory they are in key order.
#[must_use]
#[derive(Clone, Debug)]
pub struct List {
    router: Router,
    request: ListRequest,
}

/// One page of a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListPage {
    /// May be short, or empty, before the end.
    pub objects: Vec<ObjectInfo>,
    /// What to pass for the next page, unless this is the last.
    pub next_token: Option<Bytes>,
}

impl List {
    pub(crate) fn new(router: Router, directory: Bytes) -> Self {
        Self { router, request: ListRequest { directory, ..ListRequest::default() } }
    }

    /// Whether to list the directories below too. That needs every owner.
    pub fn recursive(mut self, recursive: bool) -> Self {
        self.request.recursive = recursive;
        self
    }

    /// The most objects on a page, up to 1,000, which is the default.
    pub fn page_size(mut self, objects: u32) -> Self {
        self.request.page_size = objects;
        self
    }

    /// Reads the first page, or with a token the one after.
    pub async fn page(&self, token: Option<Bytes>) -> Result<ListPage, Error> {
        limits::check_batch(self.request.page_size as usize).checked()?;
        let listing = Listing::new(&self.request.directory, self.request.recursive).checked()?;
        let request =
            &ListRequest { page_token: token.unwrap_or_default(), ..self.request.clone() };
        let reply = self.router.call(Some(&listing.range().start), |link| async move {
            link.objects().list(link.request(request.clone())).await
        });
        let reply = reply.await?;
        Ok(ListPage {
            objects: reply.objects.into_iter().map(ObjectInfo::from_wire).collect(),
            next_token: Some(reply.next_page_token).filter(|token| !token.is_empty()),
        })
    }

    /// Reads all objects, a page at a time. Links to objects are among them.
    pub fn objects(self) -> impl Stream<Item = Result<ObjectInfo, Error>> + Send + Unpin {
        paged(move |token| {
            let list = self.clone();
            async move { list.page(token).await.map(|page| (page.objects, page.next_token)) }
        })
    }

    /// Reads the directories instead, and the links to directories.
    pub fn directories(self) -> impl Stream<Item = Result<DirectoryEntry, Error>> + Send + Unpin {
        paged(move |token| self.clone().page_of_directories(token))
    }

    async fn page_of_directories(
        self,
        token: Option<Bytes>,
    ) -> Result<Page<DirectoryEntry>, Error> {
        let start = contents_of(&path(&self.request.directory)?).start;
        let request = &ListRequest { page_token: token.unwrap_or_default(), ..self.request };
        let reply = self.router.call(Some(&start), |link| async move {
            link.directories().list_below(link.request(request.clone())).await
        });
        let reply = reply.await?;
        let entries = reply.entries.into_iter().map(DirectoryEntry::from_wire).collect();
        Ok((entries, Some(reply.next_page_token).filter(|token| !token.is_empty())))
    }
}

/// Some items, and the token of the next page unless this is the last.
type Page<T> = (Vec<T>, Option<Bytes>);

/// The items of all pages. `read` gets no token for the first.
pub(crate) fn paged<T: Send + 'static, F>(
    mut read: impl FnMut(Option<Bytes>) -> F + Send + 'static,
) -> impl Stream<Item = Result<T, Error>> + Send + Unpin
where
    F: Future<Output = Result<Page<T>, Error>> + Send + 'static,
{
    let pages = stream::try_unfold(Some(None), move |token| {
        let page = token.map(&mut read);
        async {
            let Some(page) = page else { return Ok::<_, Error>(None) };
            let (items, token) = page.await?;
            Ok(Some((stream::iter(items).map(Ok), token.map(Some))))
        }
    });
    pages.try_flatten().boxed()
}
