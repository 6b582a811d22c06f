//! What an owner reads for one page of a listing.

use atoll_api::v1::ObjectInfo;
use atoll_core::stored::SearchKey;
use atoll_engine::rules::Rules;
use atoll_placement::{Address, AddressRange, Listing, Role, contents_of};
use atoll_runtime::Error;
use bytes::Bytes;

use super::buckets::Buckets;
use super::served::Served;
use crate::record::{self, info_of};
use crate::transport::Listed;

/// How much an owner reads for one call, and about how large a page gets.
pub(crate) const SCAN_OBJECTS: usize = 1000;
pub(crate) const SCAN_BYTES: usize = 512 << 10;
/// With more directories than this to look into, one scan through all others costs less.
const FEW_DIRECTORIES: usize = 64;

/// The listing's objects or entries at the start of a range whose first bucket this node serves.
pub(crate) async fn scan(
    buckets: &Buckets,
    listing: &Listing,
    range: AddressRange,
    limit: usize,
    columns: Option<&SearchKey>,
) -> Result<Listed, Error> {
    let Some(key) = columns else { return scan_by_name(buckets, listing, range, limit).await };
    // A replica has the rows as they lie, and follows their moves.
    let mut page = scan_bucket(buckets, listing, range, limit, None).await?;
    for ObjectInfo { attributes, .. } in &mut page.objects {
        let all = attributes.drain(..).map(Into::into).collect();
        attributes.extend(SearchKey::columns_among(&[key], all).into_iter().map(Into::into));
    }
    Ok(page)
}

async fn scan_by_name(
    buckets: &Buckets,
    listing: &Listing,
    range: AddressRange,
    limit: usize,
) -> Result<Listed, Error> {
    let directory = listing.directory();
    let is_below = |path: &[u8]| listing.is_recursive() && path.starts_with(directory);
    buckets.serving(&range.start).await?;
    let rules = buckets.decided_rules(|path| directory.starts_with(path) || is_below(path)).await?;
    if rules.is_linked(directory) {
        return Err(Error::linked(directory));
    }
    let mut rest = None;
    if !listing.is_recursive() && rules.renames.touch(directory) {
        let end = buckets.directory_requests.move_window(&rules, listing, &range.start).await?;
        rest = end.filter(|end| range.contains(end));
    }

    let page =
        scan_bucket(buckets, listing, range.until(rest.clone()), limit, Some(&rules)).await?;
    let now = buckets.rules();
    if now.generation != rules.generation && now.renames.touch_below(directory) {
        return Err(Error::Unavailable("the directory is being renamed".into()));
    }
    Ok(Listed { next: page.next.or(rest), ..page })
}

/// With `rules`, it leaves out the records whose real names lie elsewhere.
async fn scan_bucket(
    buckets: &Buckets,
    listing: &Listing,
    range: AddressRange,
    limit: usize,
    rules: Option<&Rules>,
) -> Result<Listed, Error> {
    let (bucket, _) = &buckets.serving(&range.start).await?;
    buckets.until_decided(&range.clone().until(bucket.range.end.clone())).await?;
    let takes_all = listing.is_recursive() && listing.directory().is_empty();
    let is_search = !takes_all && *listing.range() == AddressRange::default();
    let (max_objects, role) = (if is_search { SCAN_OBJECTS } else { limit }, listing.role());
    let (parts, rest) = match is_search && listing.is_recursive() && buckets.has_all_markers() {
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
