//! Clients that append their transactions' ids to lists, and record what they read.

use std::collections::BTreeMap;

use atoll_client::{Client, Error, Object, Transaction};
use futures::future::join_all;
use rand::prelude::*;
use tokio::time::Instant;

use super::User;
use super::pace::PAUSE_MS;
use crate::workloads::serial::{Call, End, History, Seen};
use crate::workloads::{Site, answer, tick};

pub(super) const WATCHED: &str = "x/";
/// Lists are begun anew this often, so that reads keep meeting absent keys.
const GENERATION_SECONDS: u64 = 8;
const GENERATIONS: u64 = 8;
const LISTS: u64 = 7;

fn key(site: &Site, generation: u64, list: u64) -> String {
    site.key(&match list {
        0..3 => format!("{WATCHED}{list}-{generation}"),
        3..5 => format!("y/{list}-{generation}"),
        _ => format!("flat-{list}-{generation}"),
    })
}

fn all_keys(site: &Site) -> impl Iterator<Item = String> {
    (0..GENERATIONS)
        .flat_map(move |generation| (0..LISTS).map(move |list| key(site, generation, list)))
}

fn ids(list: &Option<Object>) -> Vec<u64> {
    let bytes = list.as_ref().map_or(&[][..], |list| &list.value);
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}

pub(super) async fn run(site: &Site, users: Vec<User>, judge: &Client) -> History {
    let (began, tick) = (Instant::now(), || (tick() as u64, Instant::now()));
    let run = async |mut user: User| {
        let mut calls = Vec::new();
        while user.goes_on(PAUSE_MS).await {
            let generation = (began.elapsed().as_secs() / GENERATION_SECONDS).min(GENERATIONS - 1);
            let lists = rand::seq::index::sample(&mut user.rng, LISTS as usize, 3);
            let keys =
                Vec::from_iter(lists.into_iter().map(|list| key(site, generation, list as u64)));
            let (id, called) = tick();
            let mut call = Call::new(id, user.id, called);
            let end = match user.rng.random_range(0..10) {
                0..5 => read(&user, &keys[0], &mut call).await,
                5 => snapshot(&user.client, &keys, &mut call).await,
                _ => transact(&mut user, &keys, &mut call).await,
            };
            calls.extend(end.map(|end| Call { end, returned: tick(), ..call }));
        }
        calls
    };
    let calls = join_all(users.into_iter().map(run)).await.into_iter().flatten().collect();
    // A commit that is in doubt may still be on its way.
    tokio::time::sleep(crate::workloads::LEASE * 6).await;
    let lists = judge.batch_get(all_keys(site)).await.unwrap();
    History { calls, lists: BTreeMap::from_iter(all_keys(site).zip(lists.iter().map(ids))) }
}

async fn read(user: &User, key: &str, call: &mut Call) -> Option<End> {
    call.reads.push((key.into(), Seen::Ids(ids(&answer(user.client.get(key).await)?))));
    Some(if user.has_session { End::SessionRead } else { End::Committed })
}

async fn snapshot(client: &Client, keys: &[String], call: &mut Call) -> Option<End> {
    let lists = answer(client.batch_get(keys).await)?;
    call.reads.extend(keys.iter().cloned().zip(lists.iter().map(ids).map(Seen::Ids)));
    Some(End::Committed)
}

/// Reads all keys, perhaps lists a directory, and appends to some of the keys.
async fn transact(user: &mut User, keys: &[String], call: &mut Call) -> Option<End> {
    let transaction = user.client.begin();
    if user.rng.random_bool(0.2) {
        let directory = user.site.key(if user.rng.random() { WATCHED } else { "y/" });
        list(&user.site, &transaction, &directory, call).await?;
    }
    for key in keys {
        let mut ids = ids(&answer(unless_outdated(transaction.get(key).await)?)?);
        call.reads.push((key.clone(), Seen::Ids(ids.clone())));
        if user.rng.random_bool(0.5) {
            ids.push(call.id);
            transaction.put(key, Vec::from_iter(ids.into_iter().flat_map(u64::to_be_bytes)));
            call.appends.insert(key.clone(), None);
        }
    }
    let Some(result) = unless_outdated(transaction.commit().await) else {
        return Some(End::Refused);
    };
    let Some(versions) = answer(result) else { return Some(End::InDoubt) };
    call.appends.iter_mut().for_each(|(key, version)| *version = Some(versions[key.as_bytes()].0));
    Some(End::Committed)
}

async fn list(
    site: &Site,
    transaction: &Transaction,
    directory: &str,
    call: &mut Call,
) -> Option<()> {
    let found = answer(transaction.list(directory).await)?;
    for key in all_keys(site).filter(|key| key.starts_with(directory)) {
        let size = found.iter().find(|info| info.key == key).map_or(0, |info| info.size);
        call.reads.push((key, Seen::Length(size as usize / 8)));
    }
    Some(())
}

fn unless_outdated<T>(result: Result<T, Error>) -> Option<Result<T, Error>> {
    (!matches!(result, Err(Error::Outdated { .. }))).then_some(result)
}
