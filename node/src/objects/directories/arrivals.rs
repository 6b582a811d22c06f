//! Finds the records that renames have yet to move, for a recursive listing that does not wait for
//! them.
//!
//! The listing goes by real names. It reads a directory's earlier places first, and the directory
//! itself afterwards. A record only ever moves from the one to the other, so it is seen at least
//! once.

use std::collections::BTreeSet;

use atoll_api::v1::ObjectInfo;
use atoll_engine::rules::{Renames, Rules};
use atoll_placement::{Address, AddressRange, Listing, Role, contents_of};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::sync::Mutex;

use super::examiner::Examiner;
use crate::commit::LOOKUPS;
use crate::owner::SCAN_BYTES;
use crate::record::{self, info_of};
use crate::transport::Listed;

/// The version that a listing gives an object which has yet to move. Its old one is a number of
/// another bucket, and could come to mean a later write.
const UNMOVED_VERSION: u64 = u64::MAX;
/// How many markers are read at once, and how many directories one step of a listing covers.
const MARKERS: usize = 1000;
const DIRECTORIES: usize = 128;
/// The memory for the paths of directories. With more, the markers are read again for the rest.
const MAX_BYTES: usize = 1 << 20;
const ENTRY_BYTES: usize = 96;

/// The directories that records may have yet to arrive in. They only get fewer while the renames
/// are the same.
#[derive(Default)]
pub(crate) struct Arrivals(Mutex<Known>);

#[derive(Default)]
struct Known {
    renames: Renames,
    /// The hashes that it is about: from the first up to, but without, the second.
    hashes: (u64, Option<u64>),
    /// Each after its hash.
    directories: BTreeSet<(u64, Bytes)>,
    bytes: usize,
    /// The markers from here on have yet to be read.
    unread: Option<Address>,
}

impl Known {
    fn covers(&self, hash: u64) -> bool {
        hash >= self.hashes.0 && self.hashes.1.is_none_or(|end| hash < end)
    }

    fn add(&mut self, path: Bytes) {
        let (hash, bytes) = (contents_of(&path).start.hash, path.len() + ENTRY_BYTES);
        if self.covers(hash) && self.directories.insert((hash, path)) {
            self.bytes += bytes;
        }
        while self.bytes > MAX_BYTES
            && let Some((hash, path)) = self.directories.pop_last()
        {
            (self.hashes.1, self.bytes) = (Some(hash), self.bytes - path.len() - ENTRY_BYTES);
        }
    }
}

impl Arrivals {
    /// The records at the start of a range that have yet to arrive there, in order and under their
    /// real names. It has all of those before the address that it says to go on from.
    pub(crate) async fn list(
        &self,
        examiner: &Examiner,
        rules: &Rules,
        listing: &Listing,
        (start, limit): (&Address, usize),
    ) -> Result<Listed, Error> {
        let (directories, end) = self.ahead(examiner, rules, listing, start.hash, limit).await?;
        let reads = directories.iter().map(|(hash, path)| {
            let first = Address { hash: *hash, key: path.clone() }.max(start.clone());
            list_one(examiner, rules, listing.role(), path, first, limit)
        });
        let mut reads = stream::iter(Vec::from_iter(reads)).buffered(LOOKUPS);
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (hash, _) in &directories {
            if found.len() >= limit || bytes >= SCAN_BYTES {
                return Ok(Listed { objects: found, next: Some(Address::first_with(*hash)) });
            }
            let Listed { objects, next } = reads.try_next().await?.unwrap_or_default();
            bytes += objects.iter().map(Message::encoded_len).sum::<usize>();
            found.extend(objects);
            if next.is_some() {
                return Ok(Listed { objects: found, next });
            }
        }
        Ok(Listed { objects: found, next: end.map(Address::first_with) })
    }

    /// The next few directories of a listing, and the hash before which there are no others. It
    /// keeps its progress if it is dropped.
    async fn ahead(
        &self,
        examiner: &Examiner,
        rules: &Rules,
        listing: &Listing,
        first: u64,
        limit: usize,
    ) -> Result<(Vec<(u64, Bytes)>, Option<u64>), Error> {
        let known = &mut *self.0.lock().await;
        while known.renames != rules.renames || !known.covers(first) || known.unread.is_some() {
            let is_same = known.renames == rules.renames;
            let Some(start) = known.unread.clone().filter(|_| is_same) else {
                let (renames, hashes) =
                    (rules.renames.clone(), (if is_same { first } else { 0 }, None));
                *known =
                    Known { renames, hashes, unread: Some(Address::default()), ..Known::default() };
                continue;
            };
            let range = AddressRange { start, end: None };
            let markers = examiner.examine(rules, Role::Marker, &range, MARKERS).await?;
            for (marker, _) in &markers.rows {
                rules.renames.successors_of(&marker.path).for_each(|path| known.add(path));
            }
            known.unread = markers.next;
        }
        let later = known.directories.range((first, Bytes::new())..);
        let mut wanted = later.filter(|(_, path)| path.starts_with(listing.directory()));
        let next = Vec::from_iter(wanted.by_ref().take(limit.clamp(2, DIRECTORIES)).cloned());
        Ok((next, wanted.next().map(|(hash, _)| *hash).or(known.hashes.1)))
    }
}

/// The first records that have yet to arrive in one directory, from an address in it on.
async fn list_one(
    examiner: &Examiner,
    rules: &Rules,
    role: Role,
    directory: &Bytes,
    first: Address,
    limit: usize,
) -> Result<Listed, Error> {
    let Some(first_name) = first.key.strip_prefix(&directory[..]) else {
        return Ok(Listed::default());
    };
    let (mut found, mut ends) = (Vec::new(), Vec::new());
    for place in rules.renames.places_of(directory).into_iter().skip(1) {
        let hash = contents_of(&place).start.hash;
        let range = Address { hash, key: [&place, first_name].concat().into() }.rest_of_directory();
        let examined = examiner.examine(rules, role, &range, limit).await?;
        for (name, record) in examined.rows {
            let real = role.with_key(rules.renames.name_of(&name.path, record.era));
            if real.directory() == &directory[..] {
                let info = info_of(real.path, &record::detached(record));
                found.push(ObjectInfo { version: UNMOVED_VERSION, ..info });
            }
        }
        let rest = examined.next.as_ref().and_then(|next| next.key.strip_prefix(&place[..]));
        ends.extend(rest.map(|name| Bytes::from([directory, name].concat())));
    }
    let end = ends.into_iter().min();
    found.retain(|info| end.as_ref().is_none_or(|end| info.key < *end));
    found.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(Listed { objects: found, next: end.map(|key| Address { hash: first.hash, key }) })
}
