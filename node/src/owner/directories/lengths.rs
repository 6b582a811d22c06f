//! Refuses a rename that would take a key past the limit of its length.
//!
//! Each owner checks its buckets while it holds its part of the rename. Mostly only long keys can
//! get too long, and those have an index. Otherwise it reads all that the rename moves. If that
//! takes long, it lets go and keeps its place for the next try. A write of a key that is too long
//! makes it start again.

use atoll_cache::Content;
use atoll_core::rows::{self, LONG_KEY_BYTES};
use atoll_core::stored::rules::Rename;
use atoll_engine::rules::Rules;
use atoll_placement::{Address, AddressRange, Escape, MAX_KEY_BYTES, Role};
use atoll_runtime::Error;
use bytes::Bytes;
use tokio::time::Instant;

use super::length_progress::{Progress, Stage};
use crate::owner::buckets::Buckets;
use crate::owner::scans::{SCAN_BYTES, SCAN_OBJECTS, parts_below};
use crate::owner::served::Served;
use crate::record;

/// One bucket's check of a rename that is to follow `rules`.
pub(crate) struct LengthCheck<'a> {
    pub(crate) buckets: &'a Buckets,
    pub(crate) bucket: &'a Served,
    pub(crate) rules: &'a Rules,
    pub(crate) rename: &'a Rename,
}

fn growth_bytes(rename: &Rename) -> usize {
    rename.to.len().saturating_sub(rename.from.len())
}

impl LengthCheck<'_> {
    /// The caller holds the rename's source. After the deadline, the error is one to try again
    /// after.
    pub(crate) async fn run(self, has_index: bool, deadline: Instant) -> Result<(), Error> {
        if growth_bytes(self.rename) == 0 {
            return Ok(());
        }
        let mut progress = self.progress(has_index);
        while let Some((stage, start)) = progress.next {
            progress.next = match stage {
                Stage::Index => self.read_index(&start).await?.map(|next| (stage, next)),
                Stage::Records(role) => match self.read_records(role, start).await? {
                    None if role == Role::Entry => {
                        Some((Stage::Records(Role::Object), self.bucket.range.start.clone()))
                    }
                    next => next.map(|next| (stage, next)),
                },
            };
            self.bucket.lengths.remember(progress.clone());
            if progress.next.is_some() && Instant::now() > deadline {
                return Err(Error::Unavailable(format!(
                    "the keys below `{}` are still being checked for their length; ask again to go on",
                    self.rename.from.escaped()
                )));
            }
        }
        Ok(())
    }

    fn max_bytes(&self) -> usize {
        MAX_KEY_BYTES.saturating_sub(growth_bytes(self.rename))
    }

    /// Where to begin: where an earlier try got to, unless another rename has come since.
    fn progress(&self, has_index: bool) -> Progress {
        let (from, max_bytes, earlier) =
            (&self.rename.from, self.max_bytes(), &self.rules.renames.0);
        let is_usable = |own: &&Progress| {
            (&own.source, own.max_bytes) == (from, max_bytes)
                && earlier.iter().all(|rename| rename.generation <= own.generation)
        };
        let known = self.bucket.lengths.find(is_usable);
        known.unwrap_or_else(|| {
            let due_bytes: usize = earlier.iter().map(growth_bytes).sum();
            let is_enough = has_index && LONG_KEY_BYTES + due_bytes <= max_bytes;
            let stage = if is_enough { Stage::Index } else { Stage::Records(Role::Entry) };
            Progress {
                source: Bytes::copy_from_slice(from),
                max_bytes,
                generation: self.rules.generation,
                next: Some((stage, self.bucket.range.start.clone())),
            }
        })
    }

    /// Whether earlier renames have yet to bring records below the source, from anywhere.
    fn has_arrivals(&self) -> bool {
        self.rules.renames.touch_below(&self.rename.from)
    }

    /// Checks some long keys. Returns where to go on.
    async fn read_index(&self, start: &Address) -> Result<Option<Address>, Error> {
        let range = rows::long_keys_from(start);
        let scanned = self.bucket.store.scan(range, SCAN_OBJECTS, SCAN_BYTES).await?;
        for (row_key, _) in &scanned.rows {
            let address = rows::address_in(row_key)?;
            let is_too_long = address.key.len() > self.max_bytes();
            if self.has_arrivals() || (is_too_long && address.key.starts_with(&self.rename.from)) {
                self.check(&address).await?;
            }
        }
        Ok(scanned.next.as_ref().map(rows::address_in).transpose()?)
    }

    /// Checks some entries or objects. Returns where to go on.
    async fn read_records(&self, role: Role, start: Address) -> Result<Option<Address>, Error> {
        let range = AddressRange { start, end: self.bucket.range.end.clone() };
        let (parts, rest) = match self.has_arrivals() {
            true => (vec![range], None),
            false => parts_below(self.bucket, &self.rename.from, range).await?,
        };
        for part in parts {
            let (rows, next) =
                self.bucket.scan_records(role, part, SCAN_OBJECTS, SCAN_BYTES).await?;
            for (key, row) in rows {
                if self.overlong_name(&key, Some(row))?.is_some() {
                    self.check(&role.with_key(key).address()).await?;
                }
            }
            if next.is_some() {
                return Ok(next);
            }
        }
        Ok(rest)
    }

    /// The name of a record before the rename, if that would make it too long.
    fn overlong_name(&self, key: &Bytes, row: Content) -> Result<Option<Bytes>, Error> {
        let name = record::live(row)?.map(|record| self.rules.renames.name_of(key, record.era));
        Ok(name.filter(|name| name.len() > self.max_bytes() && name.starts_with(&self.rename.from)))
    }

    async fn check(&self, address: &Address) -> Result<(), Error> {
        // A record that an earlier rename left behind lies outside the hold. It may have moved,
        // and been deleted at its new owner, before this owner has heard of the move's commit.
        self.buckets.until_key_decided(address).await?;
        let row = self.bucket.published_record(address).await?;
        let Some(name) = self.overlong_name(&address.key, row)? else { return Ok(()) };
        let (bytes, name) = (name.len() + growth_bytes(self.rename), name.escaped());
        Err(Error::Invalid(format!(
            "the rename would make `{name}` {bytes} bytes long; the limit is {MAX_KEY_BYTES} bytes"
        )))
    }
}
