//! Transactions that `WATCH` three lists, read them, and `SET` some with their own id added.
//!
//! That is the history that gRPC's transactions make, so the same checker judges it.

use std::sync::Arc;

use futures::future::join_all;
use rand::prelude::*;
use tokio::time::Instant;

use super::connection::words;
use super::replies::{Fate, answer, fate, ids, value};
use super::user::{User, last_values};
use crate::workloads::serial::{Call, End, History, Seen};
use crate::workloads::{Finding, Site, tick};

/// Lists are begun anew this often, so that absent keys keep being watched.
const GENERATION_SECONDS: u64 = 8;
const GENERATIONS: u64 = 8;
const LISTS: usize = 6;

fn keys(site: &Site, generation: u64) -> [String; LISTS] {
    // The last three have one owner.
    ["w-0", "w-1", "w-2", "wd/3", "wd/4", "wd/5"]
        .map(|list| site.key(&format!("{list}-{generation}")))
}

/// Counts the transactions that wrote and were acknowledged.
pub(super) async fn run(site: &Arc<Site>, users: Vec<User>) -> Finding {
    let (began, tick) = (Instant::now(), || (tick() as u64, Instant::now()));
    let play = async |mut user: User| {
        let mut calls = Vec::new();
        while user.goes_on().await {
            let generation = (began.elapsed().as_secs() / GENERATION_SECONDS).min(GENERATIONS - 1);
            let keys: [_; 3] = keys(site, generation).sample_array(&mut user.rng).unwrap();
            let (id, called) = tick();
            let mut call = Call::new(id, user.id, called);
            let end = match user.rng.random_bool(0.25) {
                true => snapshot(&mut user, &keys, &mut call).await,
                false => transact(&mut user, &keys, &mut call).await,
            };
            calls.extend(end.map(|end| Call { end, returned: tick(), ..call }));
        }
        calls
    };
    let calls = Vec::from_iter(join_all(users.into_iter().map(play)).await.into_iter().flatten());
    let count = calls.iter().filter(|c| c.end == End::Committed && !c.appends.is_empty()).count();
    let all = Vec::from_iter((0..GENERATIONS).flat_map(|generation| keys(site, generation)));
    let values = last_values(site, &all).await;
    let lists = all.into_iter().zip(values.iter().map(|value| ids(value))).collect();
    (History { calls, lists }.anomaly(), count)
}

async fn snapshot(user: &mut User, keys: &[String], call: &mut Call) -> Option<End> {
    let values = user.snapshot(keys).await?;
    call.reads.extend(keys.iter().cloned().zip(values.iter().map(|value| Seen::Ids(ids(value)))));
    Some(End::Committed)
}

async fn transact(user: &mut User, keys: &[String], call: &mut Call) -> Option<End> {
    let watch = words(["WATCH"].into_iter().chain(keys.iter().map(String::as_str)));
    let gets = keys.iter().map(|key| words(["GET", key.as_str()]));
    let replies = user.call(&Vec::from_iter([watch].into_iter().chain(gets))).await;
    if (0..=keys.len()).any(|index| answer(replies.get(index)).is_none()) {
        // Its next transaction must not inherit these watches.
        user.connection = None;
        return None;
    }
    let mut commands = vec![words(["MULTI"])];
    for (index, (key, reply)) in keys.iter().zip(&replies[1..]).enumerate() {
        let mut list = value(reply);
        call.reads.push((key.clone(), Seen::Ids(ids(&list))));
        if index == 0 || user.rng.random_bool(0.5) {
            list.extend(call.id.to_be_bytes());
            commands.push(words([&b"SET"[..], key.as_bytes(), &list]));
            call.appends.insert(key.clone(), None);
        }
    }
    commands.push(words(["EXEC"]));
    Some(match fate(user.call(&commands).await.get(commands.len() - 1)) {
        Fate::Made => End::Committed,
        Fate::NotMade => End::Refused,
        Fate::InDoubt => End::InDoubt,
    })
}
