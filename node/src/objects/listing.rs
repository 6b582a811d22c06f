//! Listings, one page at a time.

use std::time::Duration;

use atoll_api::v1::ObjectInfo;
use atoll_placement::{Address, AddressRange, Listing};
use prost::Message;
use tokio::time::Instant;

use super::{Objects, Owner, info_of, record};
use crate::error::Error;
use crate::router::Route;

/// How much an owner reads for one call, and about how large a page gets.
const SCAN_OBJECTS: usize = 1000;
const SCAN_BYTES: usize = 512 << 10;
/// A search through other directories returns what it has after this long.
const SEARCH_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Listed {
    pub(crate) objects: Vec<ObjectInfo>,
    /// Where to go on, unless the listing is done.
    pub(crate) next: Option<Address>,
}

impl Objects {
    /// Up to `limit` objects of a listing, from the address `from` on.
    pub(crate) async fn list(
        &self,
        listing: &Listing,
        from: Option<Address>,
        limit: usize,
    ) -> Result<Listed, Error> {
        let whole = listing.range();
        let start = from.unwrap_or_else(|| whole.start.clone());
        if !whole.contains(&start) {
            return Err(Error::Invalid("the page token is from another listing".into()));
        }
        let _room = self.reader.replies.reserve(self.router.lane(&start), SCAN_BYTES).await;
        let (mut page, mut bytes, began) =
            (Listed { objects: Vec::new(), next: Some(start) }, 0, Instant::now());
        while let Some(start) = page.next.clone()
            && page.objects.len() < limit
            && bytes < SCAN_BYTES
            && began.elapsed() < SEARCH_TIME
        {
            let (range, limit) =
                (AddressRange { start, end: whole.end.clone() }, limit - page.objects.len());
            let scan = async |route| match route {
                Route::Here => self.owner.scan(listing, range.clone(), limit).await,
                Route::To(peer) => peer.scan(listing, range.clone(), limit).await,
            };
            let part = self.router.at_owner(&range.start, scan).await?;
            bytes += part.objects.iter().map(Message::encoded_len).sum::<usize>();
            page.objects.extend(part.objects);
            page.next = part.next;
        }
        Ok(page)
    }
}

impl Owner {
    /// The listing's objects at the start of a range whose first bucket this node serves.
    pub(crate) async fn scan(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
    ) -> Result<Listed, Error> {
        let takes_all = listing.is_recursive() && listing.directory().is_empty();
        let is_search = !takes_all && *listing.range() == AddressRange::default();
        let max_objects = if is_search { SCAN_OBJECTS } else { limit };
        let (bucket, _) = self.buckets.serving(&range.start).await?;
        self.buckets.until_decided(&range.clone().until(bucket.range.end.clone())).await?;
        let (found, next) = bucket.scan_objects(range, max_objects, SCAN_BYTES).await?;
        let mut objects = Vec::new();
        for (key, row) in found.into_iter().filter(|(key, _)| listing.matches(key)) {
            if objects.len() == limit {
                return Ok(Listed { objects, next: Some(Address::of(&key)?) });
            }
            if let Some(record) = record::live(Some(row))? {
                objects.push(info_of(key, &record::detached(record)));
            }
        }
        Ok(Listed { objects, next })
    }
}
