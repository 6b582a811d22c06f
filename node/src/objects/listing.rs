//! Listings, one page at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use atoll_api::v1::ObjectInfo;
use atoll_core::stored::SearchKey;
use atoll_placement::{Address, AddressRange, Listing, Role, contents_of};
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;
use prost::Message;
use tokio::time::Instant;

use super::buckets::Served;
use super::{LINK_TRIES, Objects, Owner, Rules, info_of, record};
use crate::router::Route;

/// How much an owner reads for one call, and about how large a page gets.
pub(super) const SCAN_OBJECTS: usize = 1000;
pub(super) const SCAN_BYTES: usize = 512 << 10;
/// A search through other directories returns what it has after this long.
const SEARCH_TIME: Duration = Duration::from_secs(1);
/// With more directories than this to look into, one scan through all others costs less.
const FEW_DIRECTORIES: usize = 64;

#[derive(Default)]
pub(crate) struct Listed {
    pub(crate) objects: Vec<ObjectInfo>,
    /// Where to go on, unless the listing is done.
    pub(crate) next: Option<Address>,
}

impl Objects {
    /// Up to `limit` objects or entries of a listing, from the address `from` on. Below a link they
    /// have the keys that they were asked for by.
    pub(crate) async fn list(
        &self,
        asked: &Listing,
        from: Option<Address>,
        limit: usize,
    ) -> Result<Listed, Error> {
        let directory = asked.directory();
        self.rights().check(Right::Read, directory)?;
        let mut result = match self.owner.buckets.may_be_linked(directory) {
            true => Err(Error::linked(directory)),
            false => self.list_real(asked, from.clone(), limit).await,
        };
        for _ in 0..LINK_TRIES {
            if result.as_ref().is_err_and(Error::is_linked) {
                let real = self.real_path(directory).await?;
                let listing = Listing::of(real.clone(), asked.is_recursive(), asked.role());
                result = self.list_real(&listing, from.clone(), limit).await;
                for info in result.iter_mut().flat_map(|page| &mut page.objects) {
                    info.key = [directory, &info.key[real.len()..]].concat().into();
                }
            }
        }
        result
    }

    /// The same for a directory that is no link, whatever the rights.
    pub(super) async fn list_real(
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
        let rules = self.rules(&range.start).await?;
        if !rules.renames.touch_below(listing.directory()) {
            return self.scan_once(listing, range, limit, None).await;
        }
        let unmoved = self.arrivals.list(self, &rules, listing, (&range.start, limit)).await?;
        let settled =
            self.scan_once(listing, range.until(unmoved.next.clone()), limit, None).await?;
        let next = settled.next.or(unmoved.next);
        // Of a record that has moved between the two readings, the second counts.
        let both = unmoved.objects.into_iter().chain(settled.objects);
        let both = both.map(|info| (listing.role().with_key(info.key.clone()).address(), info));
        let mut both = BTreeMap::from_iter(both)
            .into_iter()
            .filter(|(address, _)| next.as_ref().is_none_or(|next| address < next));
        let objects = both.by_ref().take(limit).map(|(_, info)| info).collect();
        let first_left_out = both.next().map(|(address, _)| address);
        Ok(Listed { objects, next: first_left_out.or(next.clone()) })
    }

    /// What one call to an owner gives. With a search key, only its columns come along.
    pub(super) async fn scan_once(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
        columns: Option<&SearchKey>,
    ) -> Result<Listed, Error> {
        let scan = async |route| match route {
            Route::Here => self.owner.scan(listing, range.clone(), limit, columns).await,
            Route::To(peer) => peer.scan(listing, range.clone(), limit, columns).await,
        };
        self.router.at_owner(&range.start, scan).await
    }
}

impl Owner {
    /// The listing's objects or entries at the start of a range whose first bucket this node serves.
    pub(crate) async fn scan(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
        columns: Option<&SearchKey>,
    ) -> Result<Listed, Error> {
        let Some(key) = columns else { return self.scan_by_name(listing, range, limit).await };
        // A replica has the rows as they lie, and follows their moves.
        let mut page = self.scan_bucket(listing, range, limit, None).await?;
        for ObjectInfo { attributes, .. } in &mut page.objects {
            let all = attributes.drain(..).map(Into::into).collect();
            attributes.extend(SearchKey::columns_among(&[key], all).into_iter().map(Into::into));
        }
        Ok(page)
    }

    async fn scan_by_name(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
    ) -> Result<Listed, Error> {
        let (buckets, directory) = (&self.buckets, listing.directory());
        let is_below = |path: &[u8]| listing.is_recursive() && path.starts_with(directory);
        buckets.serving(&range.start).await?;
        let rules =
            buckets.decided_rules(|path| directory.starts_with(path) || is_below(path)).await?;
        if rules.is_linked(directory) {
            return Err(Error::linked(directory));
        }
        let mut rest = None;
        if !listing.is_recursive() && rules.renames.touch(directory) {
            let end = buckets.errands()?.settle_from(&rules, listing, &range.start).await?;
            rest = end.filter(|end| range.contains(end));
        }

        let page =
            self.scan_bucket(listing, range.until(rest.clone()), limit, Some(&rules)).await?;
        let now = buckets.rules();
        if now.generation != rules.generation && now.renames.touch_below(directory) {
            return Err(Error::Unavailable("the directory is being renamed".into()));
        }
        Ok(Listed { next: page.next.or(rest), ..page })
    }

    /// With `rules`, it leaves out the records whose real names lie elsewhere.
    async fn scan_bucket(
        &self,
        listing: &Listing,
        range: AddressRange,
        limit: usize,
        rules: Option<&Rules>,
    ) -> Result<Listed, Error> {
        let (bucket, _) = &self.buckets.serving(&range.start).await?;
        self.buckets.until_decided(&range.clone().until(bucket.range.end.clone())).await?;
        let takes_all = listing.is_recursive() && listing.directory().is_empty();
        let is_search = !takes_all && *listing.range() == AddressRange::default();
        let (max_objects, role) = (if is_search { SCAN_OBJECTS } else { limit }, listing.role());
        let (parts, rest) = match is_search && listing.is_recursive() && self.has_all_markers() {
            true => parts_below(bucket, listing.directory(), range).await?,
            false => (vec![range], None),
        };
        let (mut objects, mut bytes) = (Vec::new(), 0);
        for part in parts {
            if bytes >= SCAN_BYTES {
                return Ok(Listed { objects, next: Some(part.start) });
            }
            let (found, next) =
                bucket.scan_records(role, part, max_objects, SCAN_BYTES - bytes).await?;
            for (key, row) in found.into_iter().filter(|(key, _)| listing.matches(key)) {
                if objects.len() == limit {
                    return Ok(Listed { objects, next: Some(role.of(&key).address()) });
                }
                bytes += key.len() + row.len();
                if let Some(record) = record::live(Some(row))?
                    && rules.is_none_or(|rules| rules.renames.name_of(&key, record.era) == key)
                {
                    objects.push(info_of(key, &record::detached(record)));
                }
            }
            if next.is_some() {
                return Ok(Listed { objects, next });
            }
        }
        Ok(Listed { objects, next: rest })
    }
}

/// The parts of a range that can hold anything below a directory, as far as one look at a bucket's
/// markers tells. Also returns where the rest begins.
pub(super) async fn parts_below(
    bucket: &Served,
    directory: &Bytes,
    range: AddressRange,
) -> Result<(Vec<AddressRange>, Option<Address>), Error> {
    // The marker of a directory that has been begun lies before the range, or in another bucket.
    let is_begun = Role::at(&range.start) != Role::Marker && range.start.key.starts_with(directory);
    let begun = is_begun.then(|| range.start.rest_of_directory().until(range.end.clone()));
    let (markers, next) =
        bucket.scan_records(Role::Marker, range.clone(), SCAN_OBJECTS, SCAN_BYTES).await?;
    let paths = markers.into_iter().map(|(key, _)| Role::Marker.with_key(key).path);
    let found = paths.filter(|path| path.starts_with(directory));
    let found = found.map(|path| contents_of(&path).until(range.end.clone()));
    let parts = Vec::from_iter(begun.into_iter().chain(found));
    Ok(if parts.len() > FEW_DIRECTORIES { (vec![range], None) } else { (parts, next) })
}
