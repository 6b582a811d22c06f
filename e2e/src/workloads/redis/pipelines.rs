//! Pipelines that append ids to keys of all owners, and read their lengths in between.
//!
//! The last values tell which appends were made, and where. Each reply must agree with them. A
//! snapshot of all keys must show, of each connection, the appends up to some point and no later one.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use rand::prelude::*;
use tokio::time::{Instant, sleep_until};

use super::connection::words;
use super::replies::{Fate, answer, fate, ids};
use super::user::{User, last_values};
use crate::RedisReply;
use crate::workloads::{Finding, Site, tick};

const KEYS: [&str; 10] = ["p0", "p1", "p2", "p3", "p4", "p5", "p6", "pd/1", "pd/2", "pe/1"];
/// Some pipelines change owners so often that they run as one batch, and some do not.
const MAX_COMMANDS: usize = 20;
const ID_BYTES: i64 = 8;

const BURST_INTERVAL: Duration = Duration::from_secs(1);
const BURST_CALLS: usize = 3;

/// When the clients send.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pace {
    /// Each at its own times.
    Steady,
    /// All at once, so that their batches build on each other's proposals.
    Bursts,
}

/// One command.
#[derive(Clone, Debug)]
struct Step {
    key: usize,
    /// Unset for a read.
    append: Option<(u64, Fate)>,
    /// How many ids its reply says that the key has.
    length: Option<usize>,
    returned: i64,
}

/// The lists of all keys at one instant.
struct Snapshot {
    called: i64,
    lists: Vec<Vec<u64>>,
}

#[derive(Default)]
struct History {
    /// The steps of each connection, in order.
    connections: HashMap<(u64, u64), Vec<Step>>,
    snapshots: Vec<Snapshot>,
}

/// Counts the appends that were acknowledged.
pub(super) async fn run(site: &Arc<Site>, users: Vec<User>, pace: Pace) -> Finding {
    let (prefix, began) = (if pace == Pace::Bursts { "b" } else { "" }, Instant::now());
    let (keys, mut all) = (KEYS.map(|key| site.key(&format!("{prefix}{key}"))), History::default());
    for own in join_all(users.into_iter().map(|user| play(user, &keys, pace, began))).await {
        all.connections.extend(own.connections);
        all.snapshots.extend(own.snapshots);
    }
    let lists = Vec::from_iter(last_values(site, &keys).await.iter().map(|value| ids(value)));
    let appends = all.connections.values().flatten().flat_map(|step| step.append);
    (all.anomaly(&lists), appends.filter(|(_, fate)| *fate == Fate::Made).count())
}

async fn play(mut user: User, keys: &[String], pace: Pace, began: Instant) -> History {
    let mut history = History::default();
    for call in 0.. {
        let is_in_burst = pace == Pace::Bursts && call % BURST_CALLS > 0;
        if !is_in_burst && !user.goes_on().await {
            break;
        } else if !is_in_burst && pace == Pace::Bursts {
            let passed = began.elapsed().div_duration_f64(BURST_INTERVAL);
            sleep_until(began + BURST_INTERVAL.mul_f64(passed.ceil())).await;
        }
        if user.rng.random_bool(if pace == Pace::Bursts { 0.05 } else { 0.4 }) {
            let (called, values) = (tick(), user.snapshot(keys).await);
            let lists = values.map(|values| values.iter().map(|value| ids(value)).collect());
            history.snapshots.extend(lists.map(|lists| Snapshot { called, lists }));
            continue;
        }
        let plan = Vec::from_iter((0..user.rng.random_range(1..=MAX_COMMANDS)).map(|_| {
            (user.rng.random_range(0..keys.len()), user.rng.random_bool(0.8).then(|| tick() as u64))
        }));
        let commands = Vec::from_iter(plan.iter().map(|&(key, id)| match id {
            Some(id) => words([&b"APPEND"[..], keys[key].as_bytes(), &id.to_be_bytes()]),
            None => words(["STRLEN", keys[key].as_str()]),
        }));
        let (replies, returned) = (user.call(&commands).await, tick());
        let steps = history.connections.entry((user.id, user.connections)).or_default();
        for (index, (key, id)) in plan.into_iter().enumerate() {
            let length = answer(replies.get(index)).map(|reply| match reply {
                RedisReply::Integer(bytes) => (bytes / ID_BYTES) as usize,
                other => panic!("{other:?} is no length"),
            });
            let append = id.map(|id| (id, fate(replies.get(index))));
            steps.push(Step { key, append, length, returned });
        }
    }
    history
}

impl History {
    fn anomaly(&self, lists: &[Vec<u64>]) -> Option<String> {
        let mut places = HashMap::new();
        for (key, list) in lists.iter().enumerate() {
            for (place, id) in list.iter().enumerate() {
                if places.insert((key, *id), place).is_some() {
                    return Some(format!("the append {id} was made twice"));
                }
            }
        }
        let is_lost =
            |seen: &Snapshot| seen.lists.iter().zip(lists).any(|(a, b)| !b.starts_with(a));
        if let Some(seen) = self.snapshots.iter().find(|seen| is_lost(seen)) {
            return Some(format!("what the snapshot at {} showed is lost", seen.called));
        }
        self.connections.values().find_map(|steps| {
            let place = |step: &Step| places.get(&(step.key, step.append?.0)).copied();
            let steps = Vec::from_iter(steps.iter().map(|step| (step, place(step))));
            flaw_in(&steps).or_else(|| self.snapshots.iter().find_map(|seen| seen.flaw(&steps)))
        })
    }
}

/// Checks one connection's replies. Each append that was made comes with its place in its list.
fn flaw_in(steps: &[(&Step, Option<usize>)]) -> Option<String> {
    let mut known_lengths = [0; KEYS.len()];
    for &(step, place) in steps {
        let known = &mut known_lengths[step.key];
        let flaw = match (step.append.map(|(_, fate)| fate), place) {
            (Some(Fate::Made), None) => Some("is lost"),
            (Some(Fate::NotMade), Some(_)) => Some("was refused and took effect"),
            (_, Some(place)) if place < *known => Some("overtook an earlier command"),
            (_, Some(place)) if step.length.is_some_and(|length| length != place + 1) => {
                Some("is not where its reply says")
            }
            (None, _) if step.length.is_some_and(|length| length < *known) => {
                Some("misses an earlier command")
            }
            _ => None,
        };
        if let Some(flaw) = flaw {
            return Some(format!("{step:?} {flaw}"));
        }
        *known = place.map(|place| place + 1).or(step.length).unwrap_or(*known);
    }
    None
}

impl Snapshot {
    fn flaw(&self, steps: &[(&Step, Option<usize>)]) -> Option<String> {
        let mut made = steps.iter().filter_map(|(step, place)| Some((*step, (*place)?)));
        let shows = |(step, place): &(&Step, usize)| *place < self.lists[step.key].len();
        let (missed, _) = made.find(|append| !shows(append))?;
        if missed.length.is_some() && missed.returned < self.called {
            return Some(format!("the snapshot at {} misses {missed:?}", self.called));
        }
        let (later, _) = made.find(shows)?;
        Some(format!("the snapshot at {} shows {later:?} without {missed:?}", self.called))
    }
}

#[test]
fn a_lost_append_and_one_out_of_order_are_noticed() {
    let step = |key, id, fate| Step { key, append: Some((id, fate)), length: None, returned: 9 };
    let anomaly = |seen: [&[u64]; 2], last: [&[u64]; 2]| {
        let steps = vec![step(0, 1, Fate::InDoubt), step(1, 2, Fate::Made), step(0, 3, Fate::Made)];
        let snapshots = vec![Snapshot { called: 0, lists: seen.map(Vec::from).into() }];
        let history = History { connections: [((0, 0), steps)].into(), snapshots };
        history.anomaly(&last.map(Vec::from)).unwrap_or_default()
    };
    assert_eq!(anomaly([&[1], &[]], [&[1, 3], &[2]]), "");
    assert_eq!(anomaly([&[], &[2]], [&[3], &[2]]), "");
    assert!(anomaly([&[], &[]], [&[1, 3], &[]]).contains("is lost"));
    assert!(anomaly([&[], &[]], [&[1, 1, 3], &[2]]).contains("twice"));
    assert!(anomaly([&[], &[]], [&[3, 1], &[2]]).contains("overtook"));
    assert!(anomaly([&[], &[2]], [&[1, 3], &[2]]).contains("without"));
}
