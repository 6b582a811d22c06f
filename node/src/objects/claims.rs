//! Who may use which keys now, among the writes and transactions at one owner.
//!
//! A claim is made for all its keys at once, and waits for the earlier claims that it conflicts
//! with. So none starves, and none waits for another in a circle.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use atoll_placement::{Address, AddressRange, Role};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    /// A write of one key. These share a key, so that they share appends.
    Plain,
    Read,
    Exclusive,
    /// The key's next value may already show at another owner. Only readers wait for it.
    Undecided,
}

impl Mode {
    fn waits_for(self) -> &'static [Self] {
        match self {
            Self::Plain => &[Self::Read, Self::Exclusive],
            Self::Read => &[Self::Plain, Self::Exclusive],
            Self::Exclusive => &[Self::Plain, Self::Read, Self::Exclusive],
            Self::Undecided => &[],
        }
    }
}

/// The objects in a range, or else its entries and markers.
pub(super) type Listed = (Role, AddressRange);

fn covers((role, range): &Listed, address: &Address) -> bool {
    range.contains(address) && (*role == Role::Object) == (Role::at(address) == Role::Object)
}

#[derive(Default)]
struct Table {
    last_number: u64,
    /// Each with what signals the end of its claim.
    keys: BTreeMap<(Mode, Address, u64), CancellationToken>,
    /// Ranges that are being read.
    ranges: Vec<(Listed, u64, CancellationToken)>,
    /// Directories whose rules are changing, each with all that lies below it.
    trees: Vec<(Mode, Bytes, u64, CancellationToken)>,
}

/// The key of a directory's marker lacks the last `/`.
fn is_in_tree(Address { key, .. }: &Address, path: &[u8]) -> bool {
    key.starts_with(path) || path.strip_suffix(b"/") == Some(key)
}

impl Table {
    fn at(&self, mode: Mode, address: &Address) -> impl Iterator<Item = CancellationToken> {
        let claims = self.keys.range((mode, address.clone(), 0)..(mode, address.clone(), u64::MAX));
        claims.map(|(_, ended)| ended.clone())
    }

    fn within(
        &self,
        mode: Mode,
        range: &AddressRange,
    ) -> impl Iterator<Item = (&Address, &CancellationToken)> {
        let from =
            self.keys.range((Bound::Included((mode, range.start.clone(), 0)), Bound::Unbounded));
        let claims = from
            .take_while(move |((other, address, _), _)| *other == mode && range.contains(address));
        claims.map(|((_, address, _), ended)| (address, ended))
    }
}

#[derive(Clone, Default)]
pub(super) struct Claims(Arc<Mutex<Table>>);

/// Ends when it is dropped.
pub(super) struct Claim {
    claims: Claims,
    number: u64,
    keys: Vec<(Mode, Address)>,
    ended: CancellationToken,
}

impl Claims {
    /// Claims keys, and ranges for reading.
    pub(super) async fn claim(&self, keys: Vec<(Mode, Address)>, ranges: &[Listed]) -> Claim {
        self.claim_with_trees(keys, ranges, Mode::Exclusive, &[]).await
    }

    /// Also claims directories, as `Exclusive` or as `Undecided`.
    pub(super) async fn claim_with_trees(
        &self,
        keys: Vec<(Mode, Address)>,
        ranges: &[Listed],
        mode: Mode,
        trees: &[Bytes],
    ) -> Claim {
        let (claim, earlier) = self.enter(keys, ranges, mode, trees);
        until_all(earlier).await;
        claim
    }

    fn enter(
        &self,
        keys: Vec<(Mode, Address)>,
        ranges: &[Listed],
        tree_mode: Mode,
        trees: &[Bytes],
    ) -> (Claim, Vec<CancellationToken>) {
        let (table, mut earlier) = (&mut *self.0.lock(), Vec::new());
        for (mode, address) in &keys {
            earlier.extend(mode.waits_for().iter().flat_map(|other| table.at(*other, address)));
            if mode.waits_for().contains(&Mode::Read) {
                let around = table.ranges.iter().filter(|(listed, ..)| covers(listed, address));
                earlier.extend(around.map(|(.., ended)| ended.clone()));
            }
        }
        for listed in ranges {
            let within =
                Mode::Read.waits_for().iter().flat_map(|other| table.within(*other, &listed.1));
            earlier.extend(
                within.filter(|(at, _)| covers(listed, at)).map(|(_, ended)| ended.clone()),
            );
        }
        // A range does not tell its directory's path, so it counts as being in every tree.
        for (_, path, _, ended) in table.trees.iter().filter(|tree| tree.0 == Mode::Exclusive) {
            let mut waiting = keys.iter().filter(|(mode, _)| *mode != Mode::Undecided);
            if !ranges.is_empty() || waiting.any(|(_, at)| is_in_tree(at, path)) {
                earlier.push(ended.clone());
            }
        }
        for path in trees.iter().filter(|_| tree_mode == Mode::Exclusive) {
            let within = table.keys.iter().filter(|((_, at, _), _)| is_in_tree(at, path));
            earlier.extend(within.map(|(_, ended)| ended.clone()));
            earlier.extend(table.ranges.iter().map(|(.., ended)| ended.clone()));
        }
        table.last_number += 1;
        let (number, ended) = (table.last_number, CancellationToken::new());
        table
            .keys
            .extend(keys.iter().map(|(mode, at)| ((*mode, at.clone(), number), ended.clone())));
        table.ranges.extend(ranges.iter().map(|range| (range.clone(), number, ended.clone())));
        table
            .trees
            .extend(trees.iter().map(|path| (tree_mode, path.clone(), number, ended.clone())));
        (Claim { claims: self.clone(), number, keys, ended }, earlier)
    }

    /// Resolves once the keys in a range that are undecided now are no longer.
    pub(super) async fn until_decided(&self, range: &AddressRange) {
        let undecided = Vec::from_iter(
            self.0.lock().within(Mode::Undecided, range).map(|(_, ended)| ended.clone()),
        );
        until_all(undecided).await;
    }

    /// The same for the rules of the directories that `matters` accepts.
    pub(super) async fn until_rules_decided(&self, matters: impl Fn(&[u8]) -> bool) {
        let undecided = {
            let table = self.0.lock();
            let trees = table.trees.iter().filter(|t| t.0 == Mode::Undecided && matters(&t.1));
            Vec::from_iter(trees.map(|(.., ended)| ended.clone()))
        };
        until_all(undecided).await;
    }

    /// Whether the rules of an address are changing.
    pub(super) fn has_tree_over(&self, address: &Address) -> bool {
        self.0.lock().trees.iter().any(|(_, path, ..)| is_in_tree(address, path))
    }
}

async fn until_all(claims: Vec<CancellationToken>) {
    for ended in claims {
        ended.cancelled().await;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut table = self.claims.0.lock();
        for (mode, address) in self.keys.drain(..) {
            table.keys.remove(&(mode, address, self.number));
        }
        table.ranges.retain(|(_, number, _)| *number != self.number);
        table.trees.retain(|(.., number, _)| *number != self.number);
        self.ended.cancel();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::Mode::*;
    use super::*;

    fn key(mode: Mode, key: &str) -> Vec<(Mode, Address)> {
        vec![(mode, Address::of(key.as_bytes()).unwrap())]
    }

    fn directory(name: &str) -> AddressRange {
        Address::start_of(name.as_bytes()).unwrap().rest_of_directory()
    }

    #[test]
    fn only_plain_writes_or_only_reads_share_a_key() {
        for first in [Plain, Read, Exclusive] {
            for second in [Plain, Read, Exclusive] {
                let claims = Claims::default();
                let _held = claims.claim(key(first, "d/a"), &[]).now_or_never().unwrap();
                let is_shared = claims.claim(key(second, "d/a"), &[]).now_or_never().is_some();
                assert_eq!(
                    is_shared,
                    first == second && first != Exclusive,
                    "{first:?} {second:?}"
                );
                assert!(claims.claim(key(second, "d/b"), &[]).now_or_never().is_some());
            }
        }
    }

    #[test]
    fn a_range_and_a_write_in_it_wait_for_each_other_in_order_of_arrival() {
        let (claims, range) = (Claims::default(), [(Role::Object, directory("d/"))]);
        let write = claims.claim(key(Plain, "d/a"), &[]).now_or_never().unwrap();
        let mut listing = Box::pin(claims.claim(Vec::new(), &range));
        let mut later = Box::pin(claims.claim(key(Plain, "d/new"), &[]));
        assert!((&mut listing).now_or_never().is_none() && (&mut later).now_or_never().is_none());
        assert!(claims.claim(key(Plain, "e/a"), &[]).now_or_never().is_some());

        let entry = vec![(Plain, Role::Entry.of(b"d/below/").address())];
        assert!(claims.claim(entry, &[]).now_or_never().is_some());

        drop(write);
        let listing = listing.now_or_never().unwrap();
        assert!((&mut later).now_or_never().is_none());
        drop(listing);
        assert!(later.now_or_never().is_some() && claims.0.lock().keys.is_empty());
    }

    #[test]
    fn a_tree_and_the_writes_below_it_wait_for_each_other_and_no_other_write_does() {
        let (claims, trees) = (Claims::default(), ["d/".into()]);
        let write = claims.claim(key(Plain, "d/e/a"), &[]).now_or_never().unwrap();
        let mut change = Box::pin(claims.claim_with_trees(Vec::new(), &[], Exclusive, &trees));
        assert!((&mut change).now_or_never().is_none());
        assert!(claims.claim(key(Plain, "d/f/b"), &[]).now_or_never().is_none());
        assert!(claims.claim(key(Plain, "de/a"), &[]).now_or_never().is_some());
        drop(write);
        assert!(change.now_or_never().is_some());
    }

    #[test]
    fn a_reader_waits_only_for_an_undecided_key() {
        let claims = Claims::default();
        let _held = claims.claim(key(Exclusive, "d/a"), &[]).now_or_never().unwrap();
        assert!(claims.until_decided(&directory("d/")).now_or_never().is_some());
        let _undecided = claims.claim(key(Undecided, "d/a"), &[]).now_or_never().unwrap();
        assert!(claims.until_decided(&directory("d/")).now_or_never().is_none());
    }
}
