//! The commands that go through the whole store, in order of address. They pass over the keys that
//! their user has no right to.
//!
//! A scan's cursor is the start of a directory's hash, so it means the same to every node and
//! through every move. A place inside a large directory does not fit into a number. An owner keeps
//! that as a note, and the cursor names it.

use atoll_api::limits::MAX_BATCH_KEYS;
use atoll_api::v1::ObjectInfo;
use atoll_placement::{Address, Listing};
use atoll_resp::{Command, Filter, Object, OnStore, Pattern, Refusal, Replies, Writer};
use bytes::Bytes;

use super::{Batch, Terms};
use crate::access::{Right, Rights};
use crate::error::Error;
use crate::objects::{Listed, Objects};

const PAGE_KEYS: usize = MAX_BATCH_KEYS as usize;
/// Cursors stay below 2^53, since some clients keep them as floating-point numbers.
const HASH_BITS: u32 = 52;
/// Marks a cursor that names a note. It also has the start of the hash, for when that is gone.
const BOOKMARK: u64 = 1 << HASH_BITS;
const BOOKMARK_ID_BITS: u32 = 20;

impl Objects {
    pub(super) async fn run_on_store(
        &self,
        which: OnStore,
        command: &Command,
        terms: Terms,
    ) -> Result<Replies, Error> {
        let (args, mut out) = (&command.args[1..], Writer::new(terms.protocol));
        match which {
            OnStore::DbSize => out.count(self.count().await?),
            OnStore::Keys => write_keys(&mut out, &self.keys(&args[0], terms).await?),
            OnStore::Flush if args.is_empty() || is_flush_mode(args) => {
                self.flush(terms).await?;
                out.ok();
            }
            OnStore::Flush => out.error(&Refusal::SYNTAX),
            OnStore::Scan => {
                match (atoll_resp::cursor(&args[0]), Filter::parse(&args[1..], true)) {
                    (Ok(cursor), Ok(filter)) => {
                        let (objects, cursor) =
                            self.scan(cursor, filter.count.min(PAGE_KEYS)).await?;
                        let type_of =
                            |o: &ObjectInfo| Object::type_of(o.size as usize, o.attributes.len());
                        let wanted = objects.into_iter().filter(|o| {
                            self.rights().allow(Right::Read, &o.key)
                                && filter.admits(&o.key, type_of(o))
                        });
                        out.array(2);
                        out.bulk(cursor.to_string().as_bytes());
                        write_keys(&mut out, &Vec::from_iter(wanted.map(|object| object.key)));
                    }
                    (Err(refusal), _) | (_, Err(refusal)) => out.error(&refusal),
                }
            }
        }
        Ok(Replies { ends: vec![out.bytes().len() as u32], bytes: out.into_bytes() })
    }

    async fn page(&self, from: Address, limit: usize) -> Result<Listed, Error> {
        self.within(Rights::default()).list(&Listing::new(b"", true)?, Some(from), limit).await
    }

    /// The next page of a pass through the store, which starts at the default address.
    async fn turn(
        &self,
        place: &mut Option<Address>,
        right: Right,
    ) -> Result<Option<Vec<ObjectInfo>>, Error> {
        let Some(from) = place.take() else { return Ok(None) };
        let Listed { mut objects, next } = self.page(from, PAGE_KEYS).await?;
        objects.retain(|object| self.rights().allow(right, &object.key));
        *place = next;
        Ok(Some(objects))
    }

    async fn count(&self) -> Result<usize, Error> {
        let (mut place, mut count) = (Some(Address::default()), 0);
        while let Some(objects) = self.turn(&mut place, Right::Read).await? {
            count += objects.len();
        }
        Ok(count)
    }

    async fn keys(&self, pattern: &[u8], terms: Terms) -> Result<Vec<Bytes>, Error> {
        let pattern =
            Pattern::new(pattern).map_err(|error| Error::Invalid(error.cause().into()))?;
        let (mut place, mut keys, mut bytes) = (Some(Address::default()), Vec::new(), 0);
        while let Some(objects) = self.turn(&mut place, Right::Read).await? {
            for object in objects.iter().filter(|o| pattern.matches(&o.key)) {
                bytes += object.key.len() + size_of::<Bytes>();
                keys.push(Bytes::copy_from_slice(&object.key));
            }
            if bytes > terms.max_bytes {
                let limit = terms.max_bytes;
                return Err(Error::Invalid(format!(
                    "the keys take more than {limit} bytes; use SCAN"
                )));
            }
        }
        Ok(keys)
    }

    async fn flush(&self, terms: Terms) -> Result<(), Error> {
        let mut place = Some(Address::default());
        while let Some(objects) = self.turn(&mut place, Right::Write).await? {
            let args = ["del".into()].into_iter().chain(objects.into_iter().map(|o| o.key));
            // It lacks arguments if the page is empty.
            if let Ok(delete) = Command::new(args.collect()) {
                self.run_batch(Batch::new(vec![delete], Vec::new(), terms)).await?;
            }
        }
        Ok(())
    }

    /// About `count` objects from a cursor on, and the next cursor.
    async fn scan(&self, cursor: u64, count: usize) -> Result<(Vec<ObjectInfo>, u64), Error> {
        let start = match cursor / BOOKMARK {
            0 => Address::first_with(cursor << (u64::BITS - HASH_BITS)),
            1 => self.find_bookmark(cursor).await?,
            _ => return Ok((Vec::new(), 0)),
        };
        let is_first = |address: &Address| cursor_of(address) == cursor_of(&start);
        let Listed { mut objects, mut next } = self.page(start.clone(), count).await?;
        if let Some(within) = next.clone().filter(is_first) {
            let rest = self.page(within, PAGE_KEYS).await?;
            objects.extend(rest.objects);
            next = rest.next;
            if let Some(within) = next.as_ref().filter(|next| is_first(next)) {
                return Ok((objects, self.leave_bookmark(within).await?));
            }
            let mut addresses = objects.iter().filter_map(|object| Address::of(&object.key).ok());
            next = addresses.find(|address| !is_first(address)).or(next);
        }
        let Some(cursor) = next.as_ref().map(cursor_of) else { return Ok((objects, 0)) };
        objects.retain(|object| Address::of(&object.key).is_ok_and(|at| cursor_of(&at) < cursor));
        Ok((objects, cursor))
    }

    async fn leave_bookmark(&self, place: &Address) -> Result<u64, Error> {
        let note = Bytes::from(place.to_string());
        let hash = place.hash >> (u64::BITS - HASH_BITS + BOOKMARK_ID_BITS) << BOOKMARK_ID_BITS;
        loop {
            let cursor = BOOKMARK | hash | rand::random_range(0..1 << BOOKMARK_ID_BITS);
            if self.bookmark(cursor, note.clone()).await? == note {
                return Ok(cursor);
            }
        }
    }

    /// If the note has expired, the directory is gone through again.
    async fn find_bookmark(&self, cursor: u64) -> Result<Address, Error> {
        let note = self.bookmark(cursor, Bytes::new()).await?;
        let hash = cursor >> BOOKMARK_ID_BITS << (u64::BITS - HASH_BITS + BOOKMARK_ID_BITS);
        Ok(String::from_utf8_lossy(&note).parse().unwrap_or(Address::first_with(hash)))
    }

    async fn bookmark(&self, cursor: u64, note: Bytes) -> Result<Bytes, Error> {
        let name = Bytes::from(format!("scan {cursor}"));
        self.remember(&Address::of(&name)?, &name, note).await
    }
}

fn cursor_of(address: &Address) -> u64 {
    address.hash >> (u64::BITS - HASH_BITS)
}

fn is_flush_mode(args: &[Bytes]) -> bool {
    matches!(args, [mode] if mode.eq_ignore_ascii_case(b"sync") || mode.eq_ignore_ascii_case(b"async"))
}

fn write_keys(out: &mut Writer, keys: &[Bytes]) {
    out.array(keys.len());
    keys.iter().for_each(|key| out.bulk(key));
}
