//! A volume that fills refuses new data, and goes on with everything else.

use std::path::Path;
use std::process::Command;

use atoll_client::{Client, Error};
use atoll_e2e::{PortBlock, RedisConnection, RedisReply, Setup, seeded_bytes, until};

use crate::ATOLL;
use crate::by_hand::{process, spawn};

const VALUE_BYTES: usize = 32 << 10;

fn value(index: u64) -> Vec<u8> {
    seeded_bytes(index, VALUE_BYTES)
}

fn set(redis: &mut RedisConnection, index: u64) -> RedisReply {
    redis.call(&[b"SET", format!("key-{index}").as_bytes(), &value(index)]).unwrap()
}

/// Fills a volume of `size_bytes` in `folder`, fails a node over, empties it, and writes again.
async fn fill_and_empty(folder: &Path, size_bytes: usize, flags: &[&str]) {
    let ports = PortBlock::claim().unwrap();
    let address = |port: u16| format!("127.0.0.1:{}", ports.first + port);
    let node = |index: u16| {
        let mut node = Command::new(ATOLL);
        node.current_dir(folder).args(["node", "--volume=volume", "--metrics=127.0.0.1:0"]);
        node.args(["--name", &format!("node-{index}"), "--listen", &address(2 * index)]);
        node.args(["--resp", &address(2 * index + 1)]).args(flags);
        spawn(node)
    };
    let _others = [spawn(process("coordinator", folder, "127.0.0.1:0")), node(0)];
    let mut doomed = node(1);
    let connect = async || {
        let client = Client::connect(address(0)).await.ok()?;
        let nodes = client.status().await.ok()?.nodes;
        (nodes.iter().filter(|node| node.ready).count() == 2).then_some(client)
    };
    let client = until("both nodes are ready", connect).await.unwrap();
    let mut redis = RedisConnection::open(&address(1)).unwrap();

    let mut count = 0;
    let refusal = loop {
        match set(&mut redis, count) {
            reply if reply == RedisReply::Status("OK".into()) => count += 1,
            reply => break format!("{reply:?}"),
        }
        assert!(count as usize * VALUE_BYTES < 2 * size_bytes, "nothing is refused");
    };
    assert!(refusal.contains("OOM the volume is full"), "{refusal}");
    assert!(count as usize * VALUE_BYTES > size_bytes / 8, "it took only {count} values");
    let too_large = client.put("large", vec![0; size_bytes]).await;
    assert!(matches!(too_large, Err(Error::Full(_))), "{too_large:?}");

    doomed.kill().await.unwrap();
    for key in 0..count {
        let object = client.get(format!("key-{key}")).await.unwrap();
        assert!(object.unwrap().value == value(key));
        assert_eq!(redis.run(&format!("DEL key-{key}")).unwrap(), RedisReply::Integer(1));
    }
    // All of it fits again, so the space of the deleted values has come back.
    for key in 0..count * 3 / 4 {
        let stored =
            async || (set(&mut redis, key) == RedisReply::Status("OK".into())).then_some(());
        until("there is room again", stored).await.unwrap();
    }
}

#[tokio::test]
async fn atoll_up_gives_the_volumes_size_limit_to_its_nodes() {
    let setup = Setup { nodes: 1, size_limit: Some("8Mi".into()), ..crate::setup() };
    let cluster = setup.start().await.unwrap();
    let client = cluster.client().await.unwrap();
    client.put("small", value(0)).await.unwrap();
    let too_large = client.put("large", vec![0; 16 << 20]).await;
    assert!(matches!(too_large, Err(Error::Full(_))), "{too_large:?}");
    let is_told = async || {
        client.put("large", vec![0; 16 << 20]).await.unwrap_err();
        let node = client.status().await.ok()?.nodes.pop()?;
        node.problem.filter(|problem| node.ready && problem.contains("its size limit of 8.0 MiB"))
    };
    until("the status names the cause", is_told).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_size_limit_refuses_new_data_until_some_is_deleted() {
    let folder = tempfile::tempdir().unwrap();
    fill_and_empty(folder.path(), 8 << 20, &["--size-limit=8Mi"]).await;
}

mod long {
    use super::*;
    use crate::succeeds;

    /// A small file system of its own, which takes root.
    struct SmallDisk(tempfile::TempDir);

    impl Drop for SmallDisk {
        fn drop(&mut self) {
            succeeds(Command::new("umount").arg("--lazy").arg(self.0.path()));
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    #[ignore = "long"]
    async fn a_disk_that_fills_refuses_new_data_until_some_is_deleted() {
        let folder = tempfile::tempdir().unwrap();
        succeeds(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", "size=60m", "test"])
                .arg(folder.path()),
        );
        let disk = SmallDisk(folder);
        fill_and_empty(disk.0.path(), 60 << 20, &[]).await;
    }
}
