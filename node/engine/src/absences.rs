//! Lets `WATCH` see an object that has come and gone.
//!
//! A key with no object has no version to compare. So its owner gives the watcher a *token* in place
//! of one, and forgets the token when the key gets an object. A token that is lost for any other
//! reason, as when its bucket moves, only aborts a transaction.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::bucket::BucketKey;

/// The most keys of commands that run as one, and so the most that one connection can watch.
pub const MAX_KEYS: usize = 50_000;
/// No version has this bit, and every token does.
const TOKEN_BIT: u64 = 1 << 63;

/// Whether what a watcher holds in place of a version is a token.
pub fn is_token(version: u64) -> bool {
    version & TOKEN_BIT != 0
}

/// The tokens of a node's buckets, by their keys' fingerprints: the newest, and those before. A
/// token lasts until at least [`MAX_KEYS`] others have been given.
#[derive(Default)]
pub(crate) struct Absences([HashMap<u64, u64>; 2]);

fn fingerprint(bucket: BucketKey, key: &[u8]) -> u64 {
    xxh3_64_with_seed(key, bucket.0)
}

impl Absences {
    pub(crate) fn give_token(&mut self, bucket: BucketKey, key: &[u8], random: u64) -> u64 {
        let ([newest, older], key) = (&mut self.0, fingerprint(bucket, key));
        let token = newest.remove(&key).or_else(|| older.remove(&key));
        if newest.len() == MAX_KEYS {
            *older = std::mem::take(newest);
        }
        *newest.entry(key).or_insert(token.unwrap_or(random | TOKEN_BIT))
    }

    /// Whether a key has had no object since the token was given.
    pub(crate) fn has_lasted(&self, bucket: BucketKey, key: &[u8], token: u64) -> bool {
        let key = fingerprint(bucket, key);
        self.0.iter().any(|tokens| tokens.get(&key) == Some(&token))
    }

    /// Call it when a key gets an object.
    #[inline]
    pub(crate) fn end(&mut self, bucket: BucketKey, key: &[u8]) {
        for tokens in self.0.iter_mut().filter(|tokens| !tokens.is_empty()) {
            tokens.remove(&fingerprint(bucket, key));
        }
    }
}
