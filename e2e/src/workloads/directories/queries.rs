//! Clients that query while others write. A result must have each key as it was at some time during
//! the query.

use std::collections::BTreeMap;

use atoll_api::internal::SearchKeys;
use atoll_api::internal::node_client::NodeClient;
use atoll_client::{Condition, Object, Value};
use atoll_core::stored::SearchKey;
use atoll_core::stored::search_key::Column;
use futures::TryStreamExt;
use futures::future::join_all;
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::time::sleep;

use super::{Finding, User};
use crate::workloads::{LEASE, Site};

const WRITERS: usize = 2;
const KEYS: usize = 12;

/// Each state of a key, as its number if it has an object, and how many are acknowledged.
type Log = (Vec<Option<u32>>, usize);

fn key(site: &Site, index: usize) -> String {
    site.key(&format!("q/d{}/k{}", index % 3, index / 3))
}

/// Does what the operator would.
async fn declare(site: &Site) {
    let columns = vec![Column { attribute: "n".into(), number: true }];
    let keys = SearchKeys { keys: vec![SearchKey { directory: site.key("q/").into(), columns }] };
    for address in site.nodes.iter().cycle() {
        let mut node = NodeClient::new(site.dialer.channel(address, LEASE).unwrap());
        let reply = node.set_search_keys(site.peer.request(keys.clone())).await;
        if reply.is_ok_and(|reply| reply.get_ref().search_keys.as_ref() == Some(&keys)) {
            return;
        }
        sleep(LEASE / 16).await;
    }
}

/// Writes one or two of the keys that are its own.
async fn write(user: &mut User, own: usize, logs: &Mutex<Vec<Log>>) {
    let count = user.rng.random_range(1..=2);
    let indexes = (own..KEYS).step_by(WRITERS).sample(&mut user.rng, count);
    let transaction = user.client.begin();
    for &index in &indexes {
        let number = user.rng.random_bool(0.9).then(|| user.rng.random_range(0..20));
        let states = &mut logs.lock()[index].0;
        states.push(number);
        match number {
            Some(number) => {
                let value = Value::new((states.len() - 1).to_string());
                transaction.put(key(&user.site, index), value.attribute("n", number.to_string()));
            }
            None => transaction.delete(key(&user.site, index)),
        }
    }
    transaction.commit().await.unwrap();
    indexes.into_iter().for_each(|index| logs.lock()[index].1 += 1);
}

async fn check_one(user: &mut User, logs: &Mutex<Vec<Log>>) -> Option<String> {
    let (low, is_shallow) = (user.rng.random_range(0..15), user.rng.random_bool(0.3));
    let number = |number: u32| number.to_string();
    let range = Condition::at_least("n", number(low)).and(Condition::less("n", number(low + 6)));
    let matches =
        |state: &Option<u32>| state.is_some_and(|n| n == 0 || (low..low + 6).contains(&n));
    let directory = &user.site.key(if is_shallow { "q/d1/" } else { "q/" });
    let query = user.client.query(directory).filter(range.or(Condition::equal("n", "0")));

    let earliest = Vec::from_iter(logs.lock().iter().map(|(_, acknowledged)| acknowledged - 1));
    let found: Vec<Object> =
        query.shallow(is_shallow).with_values(true).objects().try_collect().await.unwrap();
    let state =
        |object: Object| (object.info.key, str::from_utf8(&object.value).unwrap().parse().unwrap());
    let found = BTreeMap::<_, usize>::from_iter(found.into_iter().map(state));
    logs.lock().iter().zip(earliest).enumerate().find_map(|(index, ((states, _), earliest))| {
        let (own, is_covered) = (
            found.get(key(&user.site, index).as_bytes()),
            key(&user.site, index).starts_with(directory),
        );
        let is_right = match own {
            Some(&state) => is_covered && state >= earliest && matches(&states[state]),
            None => !is_covered || !states[earliest..].iter().all(matches),
        };
        let since = &states[earliest..];
        (!is_right).then(|| {
            format!(
                "from {low}, `{}` has {own:?}, but {since:?} from {earliest} on",
                key(&user.site, index)
            )
        })
    })
}

pub(super) async fn run(site: &Site, mut users: Vec<User>) -> Finding {
    let (logs, (writers, readers)) =
        (Mutex::new(vec![(vec![None], 1); KEYS]), users.split_at_mut(WRITERS));
    let keep_writing = async |(own, user): (usize, &mut User)| {
        while user.goes_on(40).await {
            write(user, own, &logs).await;
        }
    };
    let keep_checking = async |user: &mut User| {
        let (mut anomaly, mut count) = (None, 0);
        while user.goes_on(80).await {
            (anomaly, count) = (anomaly.or(check_one(user, &logs).await), count + 1);
        }
        (anomaly, count)
    };
    // The columns are built while the keys are written.
    let checks = async {
        sleep(LEASE / 4).await;
        declare(site).await;
        join_all(readers.iter_mut().map(keep_checking)).await
    };
    let (findings, _) =
        tokio::join!(checks, join_all(writers.iter_mut().enumerate().map(keep_writing)));
    let count = findings.iter().map(|(_, count)| count).sum();
    (findings.into_iter().find_map(|(anomaly, _)| anomaly), count)
}
