//! Damaged bytes are named, and never served.

use std::fs;
use std::path::PathBuf;

use atoll_client::{Client, Error};
use atoll_e2e::{Cluster, Setup, seeded_bytes};
use nix::sys::signal::Signal::SIGTERM;
use walkdir::WalkDir;

use crate::setup;

const PRECIOUS: &str = "a value that can be found in the files";

async fn start_on_a_folder() -> (Cluster, Client) {
    let cluster = Setup { s3_endpoint: None, ..setup() }.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    (cluster, client)
}

/// Flips a bit of `needle` wherever it is below a part of the volume. Doing it again repairs it.
fn flip(cluster: &Cluster, part: &str, needle: &[u8]) -> Vec<PathBuf> {
    let files =
        WalkDir::new(cluster.dir().join("volume").join(part)).into_iter().map(Result::unwrap);
    // A killed writer can leave a second link to a file, and two flips would undo each other.
    let files = files.filter(|entry| !entry.file_name().to_string_lossy().contains('#'));
    let flipped = files.filter(|entry| entry.file_type().is_file()).filter_map(|entry| {
        let mut bytes = fs::read(entry.path()).unwrap();
        let at = bytes.windows(needle.len()).position(|window| window[1..] == needle[1..])?;
        bytes[at] ^= 1;
        fs::write(entry.path(), bytes).unwrap();
        Some(entry.into_path())
    });
    let flipped = Vec::from_iter(flipped);
    assert!(!flipped.is_empty(), "nothing below {part} holds the value");
    flipped
}

async fn damage_of(client: &Client, key: &str) -> String {
    match client.get(key).await {
        Err(Error::Damaged(message)) => message,
        other => panic!("{:?}", other.map(|object| object.map(|object| object.info))),
    }
}

async fn restart(cluster: &mut Cluster, while_stopped: impl FnOnce(&Cluster)) {
    cluster.end(SIGTERM).unwrap();
    while_stopped(cluster);
    cluster.start().await.unwrap();
}

#[tokio::test]
async fn a_damaged_log_entry_stops_its_keys_until_it_is_restored() {
    let (mut cluster, client) = start_on_a_folder().await;
    client.put("k", PRECIOUS).await.unwrap();
    // Anywhere on the volume, in case the write has been flushed already.
    restart(&mut cluster, |cluster| _ = flip(cluster, "", PRECIOUS.as_bytes())).await;
    assert!(damage_of(&client, "k").await.contains("checksum"));

    restart(&mut cluster, |cluster| _ = flip(cluster, "", PRECIOUS.as_bytes())).await;
    assert_eq!(client.get("k").await.unwrap().unwrap().value, PRECIOUS);
}

#[tokio::test]
async fn a_damaged_data_file_or_chunk_fails_its_own_reads_only() {
    let (mut cluster, client) = start_on_a_folder().await;
    let large = seeded_bytes(1, 2 << 20);
    client.put("small", PRECIOUS).await.unwrap();
    client.put("large", large.clone()).await.unwrap();
    cluster.restart().await.unwrap();
    let mut chunks = Vec::new();
    restart(&mut cluster, |cluster| {
        flip(cluster, "buckets", PRECIOUS.as_bytes());
        chunks = flip(cluster, "blobs", &large[1 << 20..][..32]);
    })
    .await;

    assert!(damage_of(&client, "small").await.contains("damaged: buckets/"));
    assert!(
        damage_of(&client, "large")
            .await
            .contains(chunks[0].file_name().unwrap().to_str().unwrap())
    );
    assert_eq!(client.get_range("large", ..1000).await.unwrap().unwrap().value, large[..1000]);
    fs::remove_file(&chunks[0]).unwrap();
    assert!(damage_of(&client, "large").await.contains("the file is missing"));
}

#[tokio::test]
async fn a_volume_whose_own_files_are_damaged_is_refused() {
    let (mut cluster, _) = start_on_a_folder().await;
    cluster.end(SIGTERM).unwrap();
    flip(&cluster, "table", b"test-coordinator");
    let error = cluster.start().await.unwrap_err().to_string();
    assert!(error.contains("cannot start: the volume is damaged: table/"), "{error}");

    fs::remove_file(cluster.dir().join("volume/volume")).unwrap();
    let error = cluster.start().await.unwrap_err().to_string();
    assert!(error.contains("the volume is damaged: volume: the file is missing"), "{error}");
}
