//! Groups of keys with several owners. Each `MSET` gives all keys of a group its own id, so an
//! `MGET` that finds two ids has seen half of one.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::join_all;
use rand::prelude::*;

use super::connection::words;
use super::replies::{Fate, fate, ids};
use super::user::{User, last_values};
use crate::workloads::{Finding, Site, tick};

const GROUPS: usize = 2;
const KEYS: usize = 6;
/// A value with its id so many times is too large to lie in its record.
const LARGE: usize = 17_000;

/// An `MSET`, whose id is when it was called.
#[derive(Clone, Copy, Debug)]
struct Write {
    id: i64,
    fate: Fate,
    returned: i64,
}

#[derive(Debug)]
struct Read {
    called: i64,
    returned: i64,
    /// The id in each key, 0 for none.
    ids: Vec<i64>,
}

#[derive(Default)]
struct History {
    writes: Vec<Write>,
    reads: Vec<Read>,
}

fn keys(site: &Site, group: usize) -> [String; KEYS] {
    std::array::from_fn(|key| site.key(&format!("g{group}-{key}")))
}

/// Counts the writes that were acknowledged.
pub(super) async fn run(site: &Arc<Site>, users: Vec<User>) -> Finding {
    let mut all: [History; GROUPS] = Default::default();
    for own in join_all(users.into_iter().map(play)).await {
        for (all, own) in all.iter_mut().zip(own) {
            all.writes.extend(own.writes);
            all.reads.extend(own.reads);
        }
    }
    let (called, keys) = (tick(), Vec::from_iter((0..GROUPS).flat_map(|group| keys(site, group))));
    for (history, values) in all.iter_mut().zip(last_values(site, &keys).await.chunks(KEYS)) {
        history.reads.push(Read::of(called, values));
    }
    let made = all.iter().flat_map(|history| &history.writes).filter(|w| w.fate == Fate::Made);
    (all.iter().find_map(History::anomaly), made.count())
}

async fn play(mut user: User) -> [History; GROUPS] {
    let mut histories: [History; GROUPS] = Default::default();
    while user.goes_on().await {
        let group = user.rng.random_range(0..GROUPS);
        let (history, keys, called) = (&mut histories[group], keys(&user.site, group), tick());
        if user.rng.random_bool(0.6) {
            history
                .reads
                .extend(user.snapshot(&keys).await.map(|values| Read::of(called, &values)));
            continue;
        }
        let mut command = words(["MSET"]);
        for key in keys {
            let times = if user.rng.random_bool(0.01) { LARGE } else { 1 };
            command.extend([key.into_bytes(), called.to_be_bytes().repeat(times)]);
        }
        let fate = fate(user.call(&[command]).await.first());
        history.writes.push(Write { id: called, fate, returned: tick() });
    }
    histories
}

impl Read {
    fn of(called: i64, values: &[Vec<u8>]) -> Self {
        let ids_in = |value: &Vec<u8>| {
            let mut ids = Vec::from_iter(ids(value).into_iter().map(|id| id as i64));
            ids.dedup();
            if ids.is_empty() { vec![0] } else { ids }
        };
        Self { called, returned: tick(), ids: values.iter().flat_map(ids_in).collect() }
    }
}

impl History {
    fn anomaly(&self) -> Option<String> {
        let nothing = Write { id: 0, fate: Fate::Made, returned: 0 };
        let writes =
            HashMap::<_, _>::from_iter(self.writes.iter().chain([&nothing]).map(|w| (w.id, w)));
        // A write has taken effect by the time that it is acknowledged, or seen.
        let acknowledged =
            writes.values().filter(|w| w.fate == Fate::Made).map(|w| (w.id, w.returned));
        let mut done_by = HashMap::<i64, i64>::new();
        for (id, time) in acknowledged.chain(self.reads.iter().map(|r| (r.ids[0], r.returned))) {
            done_by.entry(id).and_modify(|known| *known = time.min(*known)).or_insert(time);
        }
        self.reads.iter().find_map(|read| {
            let seen = read.ids[0];
            if read.ids.iter().any(|id| *id != seen) {
                return Some(format!("{read:?} is torn"));
            } else if writes.get(&seen).is_none_or(|write| write.fate == Fate::NotMade) {
                return Some(format!("{read:?} shows a write that was not made"));
            }
            let lies_between =
                |(id, done): &(&i64, &i64)| **id > done_by[&seen] && **done < read.called;
            let (later, _) = done_by.iter().find(lies_between)?;
            Some(format!("{read:?} has lost the write {later}"))
        })
    }
}

#[test]
fn a_torn_write_and_a_lost_one_are_noticed() {
    let anomaly = |second, ids: [i64; 2]| {
        let write = |id, fate| Write { id, fate, returned: id + 1 };
        let reads = vec![Read { called: 5, returned: 6, ids: ids.into() }];
        History { writes: vec![write(1, Fate::Made), write(3, second)], reads }.anomaly()
    };
    assert_eq!(anomaly(Fate::Made, [3, 3]).or(anomaly(Fate::InDoubt, [1, 1])), None);
    assert!(anomaly(Fate::InDoubt, [1, 3]).unwrap().contains("torn"));
    assert!(anomaly(Fate::Made, [1, 1]).unwrap().contains("lost"));
    assert!(anomaly(Fate::InDoubt, [0, 0]).unwrap().contains("lost"));
    assert!(anomaly(Fate::NotMade, [3, 3]).unwrap().contains("not made"));
}
