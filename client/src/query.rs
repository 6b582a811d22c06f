//! Queries.

use std::sync::Arc;

use atoll_api::limits::{self, MAX_BATCH_KEYS};
use atoll_api::v1::QueryRequest;
use atoll_placement::contents_of;
use bytes::Bytes;
use futures::{Stream, StreamExt};
use parking_lot::Mutex;

use crate::directory::path;
use crate::error::Checked;
use crate::list::paged;
use crate::routing::Router;
use crate::{Condition, Error, Object};

/// A query that has yet to be run, whole with [`Self::objects`] or by [`Self::page`].
///
/// It finds every object that matches throughout and keeps its place in the order, once. Each has
/// only the attributes that are asked for, and no value unless that is.
///
/// ```no_run
/// # async fn example(client: atoll_client::Client) -> Result<(), atoll_client::Error> {
/// use atoll_client::Condition;
///
/// let adults = Condition::equal("city", "Lyon").and(Condition::at_least("age", "18"));
/// let query = client.query("people").filter(adults).order_by("age").attributes(["name"]);
/// let youngest = query.limit(10).page(None).await?.objects;
/// # Ok(())
/// # }
/// ```
#[must_use]
#[derive(Clone, Debug)]
pub struct Query {
    router: Router,
    request: QueryRequest,
    limit: usize,
}

/// One page of a query.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QueryPage {
    /// May be short, or empty, before the end.
    pub objects: Vec<Object>,
    /// What to pass for the next page, unless this is the last.
    pub next_token: Option<Bytes>,
}

impl Query {
    pub(crate) fn new(router: Router, directory: Bytes) -> Self {
        let request = QueryRequest { directory, ..QueryRequest::default() };
        Self { router, request, limit: usize::MAX }
    }

    /// Keeps the objects that meet a condition, beside any that was given before.
    pub fn filter(mut self, condition: Condition) -> Self {
        let earlier = self.request.condition.take().map(Condition);
        self.request.condition =
            earlier.into_iter().chain([condition]).reduce(Condition::and).map(|all| all.0);
        self
    }

    /// Whether to leave out the directories below. It then needs only one owner.
    pub fn shallow(mut self, shallow: bool) -> Self {
        self.request.shallow = shallow;
        self
    }

    /// Orders by an attribute before the key. Objects that lack it count as the highest.
    pub fn order_by(mut self, attribute: impl Into<Bytes>) -> Self {
        self.request.order_by = attribute.into();
        self
    }

    /// Whether the highest come first.
    pub fn descending(mut self, descending: bool) -> Self {
        self.request.descending = descending;
        self
    }

    /// The most objects that [`Self::objects`] returns, and that a page has. A page has up to 1,000.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Returns these attributes, which need not be declared.
    pub fn attributes(mut self, names: impl IntoIterator<Item = impl Into<Bytes>>) -> Self {
        self.request.attributes.extend(names.into_iter().map(Into::into));
        self
    }

    /// Whether to return every attribute.
    pub fn all_attributes(mut self, all: bool) -> Self {
        self.request.all_attributes = all;
        self
    }

    /// Whether to return values. One over 128 KiB is left empty, as its size tells.
    pub fn with_values(mut self, with_values: bool) -> Self {
        self.request.with_values = with_values;
        self
    }

    /// Whether the node that is asked reads the objects, and not the one that caches most of them.
    pub fn run_here(mut self, run_here: bool) -> Self {
        self.request.run_here = run_here;
        self
    }

    /// Reads the first page, or with a token the one after.
    pub async fn page(&self, token: Option<Bytes>) -> Result<QueryPage, Error> {
        self.request.condition.iter().try_for_each(limits::check_condition).checked()?;
        if self.limit == 0 {
            return Ok(QueryPage { objects: Vec::new(), next_token: None });
        }
        let request = &QueryRequest {
            limit: self.limit.min(MAX_BATCH_KEYS as usize) as u32,
            page_token: token.unwrap_or_default(),
            ..self.request.clone()
        };
        let start = contents_of(&path(&request.directory)?).start;
        let reply = self.router.call(request.shallow.then_some(&start), |link| async move {
            link.queries().query(link.request(request.clone())).await
        });
        let reply = reply.await?;
        Ok(QueryPage {
            objects: reply.objects.into_iter().map(Object::from_wire).collect(),
            next_token: Some(reply.next_page_token).filter(|token| !token.is_empty()),
        })
    }

    /// Reads the objects up to the limit, a page at a time.
    pub fn objects(self) -> impl Stream<Item = Result<Object, Error>> + Send + Unpin {
        let (limit, left) = (self.limit, Arc::new(Mutex::new(self.limit)));
        let objects = paged(move |token| {
            let (query, left) = (self.clone().limit(*left.lock()), left.clone());
            async move {
                let QueryPage { objects, next_token } = query.page(token).await?;
                *left.lock() = query.limit.saturating_sub(objects.len());
                Ok((objects, next_token))
            }
        });
        objects.take(limit)
    }
}
