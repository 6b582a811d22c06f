//! Listings.

use atoll_api::limits;
use atoll_api::v1::ListRequest;
use atoll_placement::Listing;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::error::Checked;
use crate::{Client, Error, ObjectInfo};

/// A listing that has yet to be read, whole with [`Self::objects`] or by [`Self::page`].
///
/// It has every object that is there throughout, once. Within a directory they are in key order.
#[must_use]
#[derive(Clone, Debug)]
pub struct List {
    client: Client,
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
    pub(crate) fn new(client: Client, directory: Bytes) -> Self {
        Self { client, request: ListRequest { directory, ..ListRequest::default() } }
    }

    /// Whether to list the directories below too. That walks the whole store.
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
        let reply = self.client.router.call(Some(&listing.range().start), |link| async move {
            link.objects().list(link.request(request.clone())).await
        });
        let reply = reply.await?;
        Ok(ListPage {
            objects: reply.objects.into_iter().map(ObjectInfo::from_wire).collect(),
            next_token: Some(reply.next_page_token).filter(|token| !token.is_empty()),
        })
    }

    /// Reads all objects, a page at a time.
    pub fn objects(self) -> impl Stream<Item = Result<ObjectInfo, Error>> + Send + Unpin {
        let pages = stream::try_unfold(Some((self, None)), |next| async {
            let Some((list, token)) = next else { return Ok::<_, Error>(None) };
            let page = list.page(token).await?;
            Ok(Some((
                stream::iter(page.objects).map(Ok),
                page.next_token.map(|token| (list, Some(token))),
            )))
        });
        pages.try_flatten().boxed()
    }
}
