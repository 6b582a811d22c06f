//! Tells that a receipt, a marker or an entry does not exist, without asking the bucket's store.
//!
//! Nearly every gRPC write looks for a receipt that is not there, and a write to a new directory
//! for its marker and its entry. Even a lookup that SlateDB answers from its own filters costs
//! several times as much as the rest of such a write.
//!
//! These are Bloom filters of a fixed size. One that gets crowded only causes more lookups.

use atoll_core::limits::REQUEST_ID_LIFETIME;
use atoll_core::rows::Kind;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A receipt counts for no longer than this after its commit. The extra minute allows for the clock
/// of a former owner.
pub(crate) const RECEIPT_MS: u64 = REQUEST_ID_LIFETIME.as_millis() as u64 + 60_000;

/// A key's bits all lie in one word, so each use touches one line of the processor's cache.
struct Bloom(Vec<u64>);

impl Bloom {
    fn new(bytes: usize) -> Self {
        Self(vec![0; bytes.div_ceil(8)])
    }

    /// The index of a key's word, and its bits there.
    fn bits_of(&self, hash: u64) -> (usize, u64) {
        let word = ((u128::from(hash) * self.0.len() as u128) >> u64::BITS) as usize;
        (word, (0..4).fold(0, |bits, part| bits | 1 << (hash >> (6 * part) & 63)))
    }

    fn insert(&mut self, hash: u64) {
        let (word, bits) = self.bits_of(hash);
        self.0[word] |= bits;
    }

    fn may_contain(&self, hash: u64) -> bool {
        let (word, bits) = self.bits_of(hash);
        self.0[word] & bits == bits
    }
}

/// The keys of such rows that have been staged at this node, or shown to it.
pub(crate) struct Filters {
    /// The newest, and those before. Older ones have expired.
    receipts: [Bloom; 2],
    newest_began_ms: u64,
    directories: Bloom,
    seed: u64,
}

impl Filters {
    pub(crate) fn new(bytes: usize, seed: u64) -> Self {
        let [newest, older, directories] = [bytes / 3; 3].map(Bloom::new);
        Self { receipts: [newest, older], newest_began_ms: 0, directories, seed }
    }

    /// Notes a row that has a value. It ignores rows of other kinds.
    pub(crate) fn insert(&mut self, key: &[u8], now_ms: u64) {
        if key[0] == Kind::Receipt as u8 {
            if now_ms >= self.newest_began_ms + RECEIPT_MS {
                self.receipts[1] = Bloom::new(8 * self.receipts[1].0.len());
                self.receipts.swap(0, 1);
                self.newest_began_ms = now_ms;
            }
            self.receipts[0].insert(xxh3_64_with_seed(key, self.seed));
        } else if key[0] == Kind::Marker as u8 || key[0] == Kind::Entry as u8 {
            self.directories.insert(xxh3_64_with_seed(key, self.seed));
        }
    }

    pub(crate) fn may_have_receipt(&self, key: &[u8]) -> bool {
        let hash = xxh3_64_with_seed(key, self.seed);
        self.receipts.iter().any(|bloom| bloom.may_contain(hash))
    }

    pub(crate) fn may_have_directory(&self, key: &[u8]) -> bool {
        self.directories.may_contain(xxh3_64_with_seed(key, self.seed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receipt(number: u64) -> Vec<u8> {
        format!("r{number}").into()
    }

    #[test]
    fn a_receipt_is_known_for_as_long_as_it_counts_and_most_others_are_not() {
        let (mut filters, step_ms) = (Filters::new(3 << 10, 1), RECEIPT_MS / 300);
        for number in 0..3000 {
            filters.insert(&receipt(number), number * step_ms);
            let mut live = number.saturating_sub(300)..=number;
            assert!(live.all(|earlier| filters.may_have_receipt(&receipt(earlier))));
        }
        let mistaken = (0..2000).filter(|expired| filters.may_have_receipt(&receipt(*expired)));
        assert!(mistaken.count() < 40);
    }
}
