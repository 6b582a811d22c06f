//! Listings, one page at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use atoll_core::stored::SearchKey;
use atoll_placement::{Address, AddressRange, Listing};
use atoll_runtime::Error;
use atoll_runtime::pool::Pool;
use atoll_server::access::{Right, Rights};
use prost::Message;
use tokio::time::Instant;

use super::arrivals::Arrivals;
use super::examiner::Examiner;
use crate::objects::reader::LINK_TRIES;
use crate::owner::{Buckets, SCAN_BYTES, scan};
use crate::router::{Route, Router};
use crate::transport::Listed;

/// A search through other directories returns what it has after this long.
const SEARCH_TIME: Duration = Duration::from_secs(1);

/// Lists objects and directories, by asking their owners.
pub(crate) struct Listings {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) buckets: Arc<Buckets>,
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) arrivals: Arrivals,
    pub(in crate::objects) replies: Pool,
}

impl Listings {
    /// Up to `limit` objects or entries of a listing, from the address `from` on. Below a link they
    /// have the keys that they were asked for by.
    pub(crate) async fn list(
        &self,
        rights: &Rights,
        asked: &Listing,
        from: Option<Address>,
        limit: usize,
    ) -> Result<Listed, Error> {
        let directory = asked.directory();
        rights.check(Right::Read, directory)?;
        let mut result = match self.buckets.committer.may_be_linked(directory) {
            true => Err(Error::linked(directory)),
            false => self.list_real(asked, from.clone(), limit).await,
        };
        for _ in 0..LINK_TRIES {
            if result.as_ref().is_err_and(Error::is_linked) {
                let real = self.examiner.real_path(rights, directory).await?;
                let listing = Listing::of(real.clone(), asked.is_recursive(), asked.role());
                result = self.list_real(&listing, from.clone(), limit).await;
                for info in result.iter_mut().flat_map(|page| &mut page.objects) {
                    info.key = [directory, &info.key[real.len()..]].concat().into();
                }
            }
        }
        result
    }

    /// Like [`Self::list`] for a directory that is no link, whatever the rights.
    pub(in crate::objects) async fn list_real(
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
        let _room = self.replies.reserve(self.router.lane(&start), SCAN_BYTES).await;
        let (mut page, mut bytes, began) =
            (Listed { objects: Vec::new(), next: Some(start) }, 0, Instant::now());
        while let Some(start) = page.next.clone()
            && page.objects.len() < limit
            && bytes < SCAN_BYTES
            && began.elapsed() < SEARCH_TIME
        {
            let (range, limit) =
                (AddressRange { start, end: whole.end.clone() }, limit - page.objects.len());
            let part = match listing.is_recursive() {
                true => {
                    let scan = |()| Box::pin(self.scan_below(listing, range.clone(), limit));
                    self.router.keep_trying(|_| (), scan).await?
                }
                false => self.scan_once(listing, range, limit, None).await?,
            };
            bytes += part.objects.iter().map(Message::encoded_len).sum::<usize>();
            page.objects.extend(part.objects);
            page.next = part.next.and_then(|next| listing.skip_others(next));
        }
        Ok(page)
    }

    /// One step of a recursive listing, with the records that renames have yet to bring.
    async fn scan_below(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
    ) -> Result<Listed, Error> {
        let rules = self.examiner.rules(&range.start).await?;
        if !rules.renames.touch_below(listing.directory()) {
            return self.scan_once(listing, range, limit, None).await;
        }
        let unmoved =
            self.arrivals.list(&self.examiner, &rules, listing, (&range.start, limit)).await?;
        let in_place =
            self.scan_once(listing, range.until(unmoved.next.clone()), limit, None).await?;
        let next = in_place.next.or(unmoved.next);
        // Of a record that has moved between the two readings, the second counts.
        let both = unmoved.objects.into_iter().chain(in_place.objects);
        let both = both.map(|info| (listing.role().with_key(info.key.clone()).address(), info));
        let mut both = BTreeMap::from_iter(both)
            .into_iter()
            .filter(|(address, _)| next.as_ref().is_none_or(|next| address < next));
        let objects = both.by_ref().take(limit).map(|(_, info)| info).collect();
        let first_left_out = both.next().map(|(address, _)| address);
        Ok(Listed { objects, next: first_left_out.or(next.clone()) })
    }

    /// What one call to an owner gives. With a search key, only its columns come along.
    pub(in crate::objects) async fn scan_once(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
        columns: Option<&SearchKey>,
    ) -> Result<Listed, Error> {
        let ask = async |route| match route {
            Route::Here => scan(&self.buckets, listing, range.clone(), limit, columns).await,
            Route::To(peer) => peer.scan(listing, range.clone(), limit, columns).await,
        };
        self.router.at_owner(&range.start, ask).await
    }
}
