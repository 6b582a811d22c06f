//! Watches: the node that a client asks follows each bucket's part of a directory at its owner.
//!
//! A part goes on to a new owner only after all that the old one can still tell, which keeps each
//! key's changes in order. Commit numbers rise across owners, so a new one can tell of a gap.

use std::sync::Arc;

use atoll_placement::{AddressRange, Listing, Table, Tenancy};
use atoll_runtime::Error;
use futures::stream::{self, FuturesUnordered};
use futures::{Stream, StreamExt};

use crate::owner::Watchers;
use crate::router::{Route, Router};
use crate::transport::{Cursor, Interest, News};

/// The range of a watch that lies in one bucket, or did when its owner was last asked.
#[derive(Clone)]
pub(super) struct Part {
    pub(super) range: AddressRange,
    /// Unset until it has begun.
    pub(super) cursor: Option<Cursor>,
}

/// Follows the changes in directories at their owners.
pub(crate) struct Watches {
    pub(super) router: Arc<Router>,
    pub(super) watchers: Arc<Watchers>,
}

impl Watches {
    /// Every change that commits after this returns is in the stream, or is said to be missed.
    pub(crate) async fn watch<'a>(
        &'a self,
        listing: &'a Listing,
    ) -> Result<impl Stream<Item = Result<News, Error>> + Send + 'a, Error> {
        let mut unbegun = Some(Part { range: listing.range().clone(), cursor: None });
        let interest = Interest { listing, search_key: None, is_hurried: false };
        let polls = FuturesUnordered::new();
        while let Some(part) = unbegun {
            let begun;
            (_, begun, unbegun) = self.poll(interest, part).await?;
            polls.push(self.poll(interest, begun));
        }
        Ok(stream::unfold(polls, move |mut polls| async move {
            let news = polls.next().await?.map(|(news, part, rest)| {
                polls.extend([part].into_iter().chain(rest).map(|part| self.poll(interest, part)));
                news
            });
            Some((news, polls))
        }))
    }

    /// Returns news of the start of a part, that start as a part, and the rest if it was cut.
    pub(super) async fn poll(
        &self,
        interest: Interest<'_>,
        part: Part,
    ) -> Result<(News, Part, Option<Part>), Error> {
        let first_piece = |table: &Table| {
            let (range, bucket) = table.pieces_of(&part.range).next()?;
            Some((bucket.tenancy()?, range))
        };
        let ask = async |tenancy: Tenancy, range: AddressRange| {
            let changes = async |route| match route {
                Route::Here => self.watchers.changes(tenancy, &range, interest, part.cursor).await,
                Route::To(peer) => peer.changes(tenancy, &range, interest, part.cursor).await,
            };
            let news = self.router.at_node(Some(tenancy.node), changes).await?;
            let rest = range.end.clone().filter(|end| part.range.contains(end)).map(|start| Part {
                range: AddressRange { start, end: part.range.end.clone() },
                cursor: part.cursor,
            });
            let cursor = Some(news.cursor);
            Ok((news, Part { range, cursor }, rest))
        };
        let attempt = async |current: Option<(Tenancy, AddressRange)>| {
            let is_current =
                |cursor: &Cursor| current.as_ref().is_some_and(|c| c.0 == cursor.tenancy);
            if let Some(cursor) = part.cursor.filter(|cursor| !cursor.has_ended) {
                match ask(cursor.tenancy, part.range.clone()).await {
                    Err(Error::Unavailable(_)) if !is_current(&cursor) => {}
                    result => return result,
                }
            }
            match current.clone().filter(|_| !part.cursor.as_ref().is_some_and(is_current)) {
                Some((tenancy, range)) => ask(tenancy, range).await,
                None => {
                    Err(Error::Unavailable("a bucket of the directory is changing owners".into()))
                }
            }
        };
        self.router.keep_trying(first_piece, &attempt).await
    }
}
