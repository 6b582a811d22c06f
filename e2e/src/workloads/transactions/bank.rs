//! Transfers between accounts, whose total never changes.

use atoll_client::{Client, Error, Object};
use futures::future::join_all;
use rand::prelude::*;

use super::User;
use super::pace::PAUSE_MS;
use crate::workloads::{Site, answer};

pub(super) const ACCOUNTS: [&str; 8] = ["a", "b", "c", "d", "e", "f", "{t}1", "{t}2"];
pub(super) const TOTAL: i64 = 800;

fn balance(account: Option<Object>) -> i64 {
    i64::from_be_bytes(account.unwrap().value[..].try_into().unwrap())
}

pub(super) async fn open(site: &Site, client: &Client) {
    let transaction = client.begin();
    ACCOUNTS
        .iter()
        .for_each(|account| transaction.put(site.key(account), 100_i64.to_be_bytes().to_vec()));
    transaction.commit().await.unwrap();
}

/// Returns a wrong total if one was seen, and how many transfers were made.
pub(super) async fn run(site: &Site, users: Vec<User>, judge: &Client) -> (Option<String>, usize) {
    let run = async |mut user: User| {
        let (mut totals, mut transfers) = (Vec::new(), 0);
        while user.goes_on(PAUSE_MS).await {
            match user.rng.random_range(0..4) {
                0 => totals.extend(answer(audit(site, &user.client).await)),
                _ => transfers += usize::from(transfer(&mut user).await),
            }
        }
        (totals, transfers)
    };
    let (totals, transfers): (Vec<_>, Vec<_>) =
        join_all(users.into_iter().map(run)).await.into_iter().unzip();
    let wrong = totals
        .concat()
        .into_iter()
        .chain([audit(site, judge).await.unwrap()])
        .find(|total| *total != TOTAL);
    (wrong.map(|total| format!("the total is {total}")), transfers.into_iter().sum())
}

async fn audit(site: &Site, client: &Client) -> Result<i64, Error> {
    Ok(client
        .batch_get(ACCOUNTS.map(|account| site.key(account)))
        .await?
        .into_iter()
        .map(balance)
        .sum())
}

async fn transfer(user: &mut User) -> bool {
    let [from, to] = &ACCOUNTS.sample_array(&mut user.rng).unwrap().map(|name| user.site.key(name));
    let amount = user.rng.random_range(1..50);
    let result = user.client.transact(|transaction| async move {
        for (account, change) in [(from, -amount), (to, amount)] {
            let balance = balance(transaction.get(account).await?) + change;
            transaction.put(account, balance.to_be_bytes().to_vec());
        }
        Ok(())
    });
    match result.await {
        Err(Error::Outdated { .. }) => false,
        result => answer(result).is_some(),
    }
}
