//! Lets a transaction that walks through a directory make one call for each page.
//!
//! An object from here may be out of date. The commit checks it like any other that was read.

use std::collections::HashMap;

use atoll_placement::directory_of;
use bytes::Bytes;

use crate::Object;

/// A transaction reads ahead in a directory once it has made this many calls there.
const CALLS_FIRST: u32 = 3;
/// It does so this many times more than that has saved a call.
const FREE_TRIES: u32 = 16;
/// It starts afresh once it has read ahead this much.
const MAX_BYTES: usize = 4 << 20;

#[derive(Debug, Default)]
pub(crate) struct ReadAhead {
    objects: HashMap<Bytes, Object>,
    bytes: usize,
    calls: HashMap<Bytes, u32>,
    tries: u32,
    hits: u32,
}

impl ReadAhead {
    pub(crate) fn take(&mut self, key: &Bytes) -> Option<Object> {
        self.objects.remove(key).inspect(|_| self.hits += 1)
    }

    /// Counts a call for a key, and says whether it should ask for the neighbours.
    pub(crate) fn begin_call(&mut self, key: &Bytes) -> bool {
        let calls = self.calls.entry(key.slice_ref(directory_of(key))).or_default();
        *calls += 1;
        let is_worth_it = *calls > CALLS_FIRST && self.tries < self.hits + FREE_TRIES;
        self.tries += u32::from(is_worth_it);
        is_worth_it
    }

    pub(crate) fn keep(&mut self, neighbours: Vec<Object>) {
        if self.bytes > MAX_BYTES {
            self.forget();
        }
        for object in neighbours {
            self.bytes += size_of::<Object>() + object.info.key.len() + object.value.len();
            self.objects.insert(object.info.key.clone(), object);
        }
    }

    pub(crate) fn forget(&mut self) {
        (self.objects, self.bytes) = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_starts_after_a_few_calls_in_one_directory_and_gives_up_if_it_saves_none() {
        let mut ahead = ReadAhead::default();
        let mut asks = |key: String| ahead.begin_call(&key.into());
        assert!(!(0..100).any(|number| asks(format!("{number}/key"))));
        let asked = Vec::from_iter((0..100).filter(|number| asks(format!("one/{number}"))));
        assert_eq!(asked, Vec::from_iter(CALLS_FIRST..CALLS_FIRST + FREE_TRIES));
    }
}
