//! Single caches with the room of the whole pool, to compare it with.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::Serialize;

/// Miss ratios.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Baselines {
    pub(crate) pooled_lru_miss_ratio: f64,
    pub(crate) pooled_sieve_miss_ratio: f64,
    pub(crate) pooled_s3_fifo_miss_ratio: f64,
    pub(crate) belady_miss_ratio: f64,
}

impl Baselines {
    /// `keys` are the requests, as indexes of `costs`.
    pub(crate) fn of(keys: &[usize], costs: &[usize], room: usize) -> Self {
        let ratio = |order: &mut dyn Order| misses(order, keys, costs, room) / keys.len() as f64;
        Self {
            pooled_lru_miss_ratio: ratio(&mut Ranked::new((0..keys.len()).collect(), costs.len())),
            pooled_sieve_miss_ratio: ratio(&mut Sieve::new(costs.len())),
            pooled_s3_fifo_miss_ratio: ratio(&mut S3Fifo::new(costs, room)),
            belady_miss_ratio: ratio(&mut Ranked::new(urgencies(keys, costs.len()), costs.len())),
        }
    }
}

/// `time` is the index of a request.
trait Order {
    fn insert(&mut self, key: usize, time: usize);
    fn hit(&mut self, key: usize, time: usize);
    fn evict(&mut self) -> Option<usize>;
}

fn misses(order: &mut dyn Order, keys: &[usize], costs: &[usize], room: usize) -> f64 {
    let (mut is_held, mut used, mut misses) = (vec![false; costs.len()], 0, 0.0);
    for (time, &key) in keys.iter().enumerate() {
        if is_held[key] {
            order.hit(key, time);
            continue;
        }
        misses += 1.0;
        if costs[key] <= room {
            while used + costs[key] > room
                && let Some(victim) = order.evict()
            {
                (is_held[victim], used) = (false, used - costs[victim]);
            }
            order.insert(key, time);
            (is_held[key], used) = (true, used + costs[key]);
        }
    }
    misses
}

/// Each request gives its key a rank, and the lowest leaves. With the time as the rank it is LRU.
struct Ranked {
    by_time: Vec<usize>,
    by_key: Vec<usize>,
    held: BTreeSet<(usize, usize)>,
}

impl Ranked {
    fn new(by_time: Vec<usize>, keys: usize) -> Self {
        Self { by_time, by_key: vec![0; keys], held: BTreeSet::new() }
    }
}

impl Order for Ranked {
    fn insert(&mut self, key: usize, time: usize) {
        self.by_key[key] = self.by_time[time];
        self.held.insert((self.by_key[key], key));
    }

    fn hit(&mut self, key: usize, time: usize) {
        self.held.remove(&(self.by_key[key], key));
        self.insert(key, time);
    }

    fn evict(&mut self) -> Option<usize> {
        self.held.pop_first().map(|(_, key)| key)
    }
}

/// Belady's ranks: the sooner a request's key is read again, the higher.
fn urgencies(keys: &[usize], count: usize) -> Vec<usize> {
    let (mut next, mut ranks) = (vec![0; count], vec![0; keys.len()]);
    for (time, &key) in keys.iter().enumerate().rev() {
        ranks[time] = std::mem::replace(&mut next[key], keys.len() - time);
    }
    ranks
}

struct Sieve {
    /// By time of insertion.
    held: BTreeMap<usize, usize>,
    is_visited: Vec<bool>,
    hand: usize,
}

impl Sieve {
    fn new(keys: usize) -> Self {
        Self { held: BTreeMap::new(), is_visited: vec![false; keys], hand: 0 }
    }
}

impl Order for Sieve {
    fn insert(&mut self, key: usize, time: usize) {
        self.held.insert(time, key);
    }

    fn hit(&mut self, key: usize, _: usize) {
        self.is_visited[key] = true;
    }

    fn evict(&mut self) -> Option<usize> {
        loop {
            let (&time, &key) =
                self.held.range(self.hand..).next().or(self.held.first_key_value())?;
            self.hand = self.held.range(time + 1..).next().map_or(0, |(next, _)| *next);
            if !std::mem::take(&mut self.is_visited[key]) {
                return self.held.remove(&time);
            }
        }
    }
}

struct S3Fifo<'a> {
    costs: &'a [usize],
    room: usize,
    small: VecDeque<usize>,
    small_cost: usize,
    main: VecDeque<usize>,
    uses: Vec<u8>,
    /// How much has left the small queue, and how much had when each key did.
    dropped_cost: usize,
    dropped_at: Vec<Option<usize>>,
}

impl<'a> S3Fifo<'a> {
    fn new(costs: &'a [usize], room: usize) -> Self {
        let (small, main, small_cost, dropped_cost) = Default::default();
        let (uses, dropped_at) = (vec![0; costs.len()], vec![None; costs.len()]);
        Self { costs, room, small, small_cost, main, uses, dropped_cost, dropped_at }
    }
}

impl Order for S3Fifo<'_> {
    fn insert(&mut self, key: usize, _: usize) {
        self.uses[key] = 0;
        if self.dropped_at[key]
            .take()
            .is_some_and(|at| self.dropped_cost - at <= self.room / 10 * 9)
        {
            return self.main.push_back(key);
        }
        self.small.push_back(key);
        self.small_cost += self.costs[key];
    }

    fn hit(&mut self, key: usize, _: usize) {
        self.uses[key] = (self.uses[key] + 1).min(3);
    }

    fn evict(&mut self) -> Option<usize> {
        while (self.small_cost >= self.room / 10 || self.main.is_empty())
            && let Some(key) = self.small.pop_front()
        {
            self.small_cost -= self.costs[key];
            if std::mem::take(&mut self.uses[key]) < 2 {
                self.dropped_cost += self.costs[key];
                self.dropped_at[key] = Some(self.dropped_cost);
                return Some(key);
            }
            self.main.push_back(key);
        }
        loop {
            let key = self.main.pop_front()?;
            let Some(uses) = self.uses[key].checked_sub(1) else { return Some(key) };
            self.uses[key] = uses;
            self.main.push_back(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_textbook_string_has_its_known_misses() {
        let keys = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
        let baselines = Baselines::of(&keys, &[1; 8], 3);
        assert_eq!([baselines.pooled_lru_miss_ratio, baselines.belady_miss_ratio], [0.6, 0.45]);
    }

    #[test]
    fn a_scan_empties_lru_alone() {
        let hot = || (0..10).cycle().take(30);
        let keys = Vec::from_iter(hot().chain(10..110).chain(hot()));
        let all = Baselines::of(&keys, &[10; 110], 200);
        let ratios =
            [all.pooled_lru_miss_ratio, all.pooled_sieve_miss_ratio, all.pooled_s3_fifo_miss_ratio];
        assert_eq!(ratios.map(|ratio| (ratio * 160.0).round()), [120.0, 110.0, 110.0]);
    }
}
