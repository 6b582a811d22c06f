//! Who may use which keys now, among the writes and transactions at one owner.
//!
//! A claim is made for all its keys at once, and waits for the earlier claims that it conflicts
//! with. So none starves, and none waits for another in a circle.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use atoll_placement::{Address, AddressRange};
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

#[derive(Default)]
struct Table {
    last_number: u64,
    /// Each with what signals the end of its claim.
    keys: BTreeMap<(Mode, Address, u64), CancellationToken>,
    /// Ranges that are being read.
    ranges: Vec<(AddressRange, u64, CancellationToken)>,
}

impl Table {
    fn at(&self, mode: Mode, address: &Address) -> impl Iterator<Item = CancellationToken> {
        let claims = self.keys.range((mode, address.clone(), 0)..(mode, address.clone(), u64::MAX));
        claims.map(|(_, ended)| ended.clone())
    }

    fn within(&self, mode: Mode, range: &AddressRange) -> impl Iterator<Item = CancellationToken> {
        let from =
            self.keys.range((Bound::Included((mode, range.start.clone(), 0)), Bound::Unbounded));
        let claims = from
            .take_while(move |((other, address, _), _)| *other == mode && range.contains(address));
        claims.map(|(_, ended)| ended.clone())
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
    pub(super) async fn claim(&self, keys: Vec<(Mode, Address)>, ranges: &[AddressRange]) -> Claim {
        let (claim, earlier) = self.enter(keys, ranges);
        until_all(earlier).await;
        claim
    }

    fn enter(
        &self,
        keys: Vec<(Mode, Address)>,
        ranges: &[AddressRange],
    ) -> (Claim, Vec<CancellationToken>) {
        let (table, mut earlier) = (&mut *self.0.lock(), Vec::new());
        for (mode, address) in &keys {
            earlier.extend(mode.waits_for().iter().flat_map(|other| table.at(*other, address)));
            if mode.waits_for().contains(&Mode::Read) {
                let around = table.ranges.iter().filter(|(range, ..)| range.contains(address));
                earlier.extend(around.map(|(.., ended)| ended.clone()));
            }
        }
        for range in ranges {
            earlier.extend(
                Mode::Read.waits_for().iter().flat_map(|other| table.within(*other, range)),
            );
        }
        table.last_number += 1;
        let (number, ended) = (table.last_number, CancellationToken::new());
        table
            .keys
            .extend(keys.iter().map(|(mode, at)| ((*mode, at.clone(), number), ended.clone())));
        table.ranges.extend(ranges.iter().map(|range| (range.clone(), number, ended.clone())));
        (Claim { claims: self.clone(), number, keys, ended }, earlier)
    }

    /// Resolves once the keys in a range that are undecided now are no longer.
    pub(super) async fn until_decided(&self, range: &AddressRange) {
        let undecided = Vec::from_iter(self.0.lock().within(Mode::Undecided, range));
        until_all(undecided).await;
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
        let (claims, range) = (Claims::default(), [directory("d/")]);
        let write = claims.claim(key(Plain, "d/a"), &[]).now_or_never().unwrap();
        let mut listing = Box::pin(claims.claim(Vec::new(), &range));
        let mut later = Box::pin(claims.claim(key(Plain, "d/new"), &[]));
        assert!((&mut listing).now_or_never().is_none() && (&mut later).now_or_never().is_none());
        assert!(claims.claim(key(Plain, "e/a"), &[]).now_or_never().is_some());

        drop(write);
        let listing = listing.now_or_never().unwrap();
        assert!((&mut later).now_or_never().is_none());
        drop(listing);
        assert!(later.now_or_never().is_some() && claims.0.lock().keys.is_empty());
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
