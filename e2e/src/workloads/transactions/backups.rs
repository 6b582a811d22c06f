//! Snapshots, as `atoll backup` reads them. Each must show the store as it was at one instant.

use std::collections::HashMap;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use atoll_api::internal::backups_client::BackupsClient;
use atoll_api::internal::{Empty, ReadRowsRequest};
use atoll_client::Client;
use atoll_core::stored::Record;
use bytes::Bytes;
use prost::Message;
use tokio::time::sleep;
use tonic::{Code, Status};

use super::pace::PAUSE_MS;
use super::{User, bank};
use crate::workloads::Site;

/// One client writes each number to these in turn, so none is ever ahead of the one before.
const CHAIN: [&str; 5] = ["first", "second", "third", "fourth", "fifth"];
const PAUSE: Duration = Duration::from_millis(400);

/// Returns what was wrong with a snapshot, and how many were read.
pub(super) async fn run(mut users: Vec<User>) -> (Option<String>, usize) {
    let (mut writer, mut taker) = (users.remove(0), users.remove(0));
    let acknowledged = AtomicI64::new(0);
    let write = async {
        let mut number = 0_i64;
        while writer.goes_on(PAUSE_MS).await {
            number += 1;
            for key in CHAIN {
                while !raise(&writer.client, &writer.site.key(key), number).await {
                    sleep(PAUSE).await;
                }
            }
            acknowledged.store(number, Relaxed);
        }
    };
    let take = async {
        let mut count = 0;
        while taker.goes_on(PAUSE_MS).await {
            let least = acknowledged.load(Relaxed);
            match numbers_in_snapshot(&taker.client).await {
                Ok(numbers) if let Some(flaw) = flaw(&taker.site, &numbers, least) => {
                    return (Some(flaw), count);
                }
                Ok(_) => count += 1,
                Err(status) => assert_ne!(status.code(), Code::DataLoss, "{status}"),
            }
            sleep(PAUSE).await;
        }
        (None, count)
    };
    tokio::join!(write, take).1
}

/// A plain put that was given up could arrive after a later one.
async fn raise(client: &Client, key: &str, number: i64) -> bool {
    let transaction = client.begin();
    let has_read = transaction.get(key).await.is_ok();
    transaction.put(key, number.to_be_bytes().to_vec());
    has_read && transaction.commit().await.is_ok()
}

fn flaw(site: &Site, numbers: &HashMap<Bytes, i64>, least: i64) -> Option<String> {
    let number = |key: &str| numbers.get(site.key(key).as_bytes()).copied().unwrap_or(0);
    let (total, chain) = (bank::ACCOUNTS.map(number).iter().sum::<i64>(), CHAIN.map(number));
    let is_sound = total == bank::TOTAL && chain.is_sorted_by(|a, b| a >= b) && chain[4] >= least;
    (!is_sound).then(|| format!("a backup has the total {total}, and {chain:?} after {least}"))
}

/// The objects whose values have eight bytes.
async fn numbers_in_snapshot(client: &Client) -> Result<HashMap<Bytes, i64>, Status> {
    let (channel, login) = client.endpoint();
    let (mut backups, mut numbers) = (BackupsClient::new(channel), HashMap::new());
    let snapshot = backups.begin(login.request(Empty {})).await?.into_inner();
    for bucket in snapshot.buckets.clone() {
        let request = ReadRowsRequest { bucket: Some(bucket), from: Bytes::new() };
        let mut pages = backups.read_rows(login.request(request)).await?.into_inner();
        loop {
            let page = pages.message().await?.ok_or_else(|| Status::unavailable("cut short"))?;
            if page.rows.is_empty() {
                break;
            }
            for row in page.rows.into_iter().filter(|row| row.key[0] == b'o') {
                let value = Record::decode(&row.value()[1..]).unwrap().value;
                let number = value[..].try_into().map(i64::from_be_bytes);
                numbers.extend(number.map(|number| (row.key.slice(9..), number)));
            }
        }
    }
    backups.end(login.request(snapshot)).await.map(|_| numbers)
}
