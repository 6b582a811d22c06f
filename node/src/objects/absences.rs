//! Lets `WATCH` see an object that has come and gone.
//!
//! A key with no object has no version to compare. So its owner gives the watcher a *token* in place
//! of one, and forgets the token when the key gets an object. A token that is lost for any other
//! reason, as when its bucket moves, only aborts a transaction.

use std::collections::HashMap;

use atoll_placement::{Address, Tenancy};
use atoll_runtime::Error;
use parking_lot::Mutex;

use super::claims::Mode;
use super::{MAX_KEYS, Owner, record};

/// No version has this bit, and every token does.
const TOKEN_BIT: u64 = 1 << 63;

pub(super) fn is_token(version: u64) -> bool {
    version & TOKEN_BIT != 0
}

/// The tokens of a node's buckets, by their keys' fingerprints: the newest, and those before. A
/// token lasts until at least as many others have been given as one connection can watch.
#[derive(Default)]
pub(super) struct Absences(Mutex<[HashMap<u64, u64>; 2]>);

fn fingerprint(tenancy: Tenancy, address: &Address) -> u64 {
    address.fingerprint((tenancy.bucket.0 << 32) ^ tenancy.epoch.0)
}

impl Absences {
    fn give_token(&self, tenancy: Tenancy, address: &Address) -> u64 {
        let ([newest, older], key) = (&mut *self.0.lock(), fingerprint(tenancy, address));
        let token = newest.remove(&key).or_else(|| older.remove(&key));
        if newest.len() == MAX_KEYS {
            *older = std::mem::take(newest);
        }
        *newest.entry(key).or_insert(token.unwrap_or_else(|| rand::random::<u64>() | TOKEN_BIT))
    }

    /// Whether a key has had no object since the token was given.
    pub(super) fn has_lasted(&self, tenancy: Tenancy, address: &Address, token: u64) -> bool {
        let key = fingerprint(tenancy, address);
        self.0.lock().iter().any(|tokens| tokens.get(&key) == Some(&token))
    }

    /// Call it when a key gets an object.
    pub(super) fn end(&self, tenancy: Tenancy, address: &Address) {
        for tokens in self.0.lock().iter_mut().filter(|tokens| !tokens.is_empty()) {
            tokens.remove(&fingerprint(tenancy, address));
        }
    }
}

/// The version of a key that this node owns, or a token if it has no object.
pub(crate) async fn version_or_token(owner: &Owner, address: &Address) -> Result<u64, Error> {
    let buckets = &owner.buckets;
    let settled = buckets.settle([address]).await?;
    let _claim = buckets.claims.claim(vec![(Mode::Read, address.clone())], &[]).await;
    buckets.still_settled(&settled, [&address.key])?;
    let (bucket, _) = buckets.serving(address).await?;
    Ok(match record::version(bucket.published_record(address).await?)? {
        0 => bucket.absences.give_token(bucket.tenancy, address),
        version => version,
    })
}
