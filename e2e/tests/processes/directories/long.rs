//! Renames at full size.

use std::time::Duration;

use atoll_client::Client;
use atoll_e2e::RedisConnection;
use futures::StreamExt;
use tokio::time::{sleep, timeout};

use crate::redis::check;
use crate::start;

async fn put_all(client: &Client, keys: impl Iterator<Item = String>) {
    for some in Vec::from_iter(keys).chunks(1000) {
        let transaction = client.begin();
        some.iter().for_each(|key| transaction.put(key.clone(), "v"));
        transaction.commit().await.unwrap();
    }
}

async fn is_moving(client: &Client, path: &str) -> bool {
    client.stat_directory(path).await.unwrap().unwrap().moving
}

#[tokio::test]
#[ignore = "long"]
async fn a_rename_of_200_000_keys_ends() {
    let (_cluster, client) = start().await;
    put_all(&client, (0..200_000).map(|number| format!("m/{number}"))).await;
    client.rename_directory("m", "moved").await.unwrap();
    let until_moved = async {
        while is_moving(&client, "moved").await {
            sleep(Duration::from_millis(200)).await;
        }
    };
    timeout(Duration::from_secs(900), until_moved).await.unwrap();
    assert_eq!(client.list("moved").objects().count().await, 200_000);
}

#[tokio::test]
#[ignore = "long"]
async fn no_listing_waits_for_a_rename_of_5_000_directories() {
    let (cluster, client) = start().await;
    put_all(&client, (0..5000).map(|number| format!("tree/{number}/x"))).await;
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    check(&mut redis, "SET other/x v -> OK");
    client.rename_directory("tree", "moved").await.unwrap();
    check(&mut redis, "KEYS other/* -> [other/x] \n SCAN 0 -> [... \n DBSIZE -> 5001");
    assert_eq!(client.list("").recursive(true).objects().count().await, 5001);
    assert!(is_moving(&client, "moved").await, "the listings have waited for the rename");
}
