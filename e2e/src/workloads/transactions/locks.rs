//! Clients that take one lock in turn, and record when they held it.

use std::time::Duration;

use futures::future::join_all;
use rand::prelude::*;
use tokio::time::{Instant, sleep};

use super::User;
use super::pace::PAUSE_MS;
use crate::workloads::answer;

#[derive(Debug)]
struct Holding {
    is_shared: bool,
    token: u64,
    from: Instant,
    until: Instant,
}

/// Returns two holders that break the lock's promise if there are any, and how many there were.
pub(super) async fn run(users: Vec<User>) -> (Option<String>, usize) {
    let mut all =
        Vec::from_iter(join_all(users.into_iter().map(take_turns)).await.into_iter().flatten());
    all.sort_by_key(|holding| holding.from);
    let mut pairs = all
        .iter()
        .enumerate()
        .flat_map(|(index, first)| all[index + 1..].iter().map(move |second| (first, second)));
    let clash = pairs.find(|(first, second)| {
        !(first.is_shared && second.is_shared)
            && (second.from < first.until || second.token <= first.token)
    });
    (
        clash.map(|pair| format!("these held the lock together, or out of order: {pair:?}")),
        all.len(),
    )
}

async fn take_turns(mut user: User) -> Vec<Holding> {
    let (mut locker, mut holdings) =
        (user.client.locker().lease(Duration::from_secs(3)), Vec::new());
    while user.goes_on(PAUSE_MS).await {
        let (is_shared, key) = (user.rng.random_bool(0.3), user.site.key("x/2"));
        let lock = if is_shared { locker.lock_shared(key).await } else { locker.lock(key).await };
        let Some(lock) = answer(lock) else { continue };
        let (from, mut until) = (Instant::now(), Instant::now());
        for _ in 0..user.rng.random_range(0..30) {
            sleep(Duration::from_millis(50)).await;
            if lock.is_held() {
                until = Instant::now();
            }
        }
        holdings.push(Holding { is_shared, token: lock.token(), from, until });
    }
    holdings
}
