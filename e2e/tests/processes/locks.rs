//! Locks, from a program and from the command line.

use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::locks_client::LocksClient;
use atoll_api::v1::{AcquireRequest, ReleaseRequest};
use atoll_client::{Bytes, Error};
use atoll_e2e::{Leader, signal, until};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use crate::{fails, start, succeeds};

#[tokio::test]
async fn a_lock_and_its_queue_outlast_a_split_and_the_death_of_every_node() {
    let (cluster, client) = start().await;
    let [mut first, mut second, mut third] =
        [(); 3].map(|()| client.locker().lease(Duration::from_secs(60)));
    let held = first.lock_shared("job").await.unwrap();
    let waiting = tokio::spawn(async move { second.lock("job").await.unwrap() });
    // A reader does not pass a writer that waits.
    let is_queued = async || third.try_lock_shared("job").await.unwrap().is_none().then_some(());
    until("the second has joined the queue", is_queued).await.unwrap();

    let (nodes, leader) =
        (cluster.settled().await.unwrap().nodes, Leader::of(&client).await.unwrap());
    for (source, target) in [(0, 1), (1, 2), (2, 0)] {
        leader.move_halves(&nodes[source].name, &nodes[target].name).await.unwrap();
    }
    nodes.iter().for_each(|node| signal(node.pid, SIGKILL).unwrap());
    assert!(third.try_lock("job").await.unwrap().is_none());
    assert!(held.is_held() && !waiting.is_finished());

    let token = held.token();
    held.release().await.unwrap();
    assert!(waiting.await.unwrap().token() > token);
}

#[tokio::test]
async fn a_deadlock_ends_in_an_error_for_one_party() {
    let (_cluster, client) = start().await;
    let mut parties = Vec::new();
    for key in ["a", "b", "c"] {
        let mut locker = client.locker();
        parties.push((locker.lock(key).await.unwrap(), locker));
    }
    let asks = parties.into_iter().zip(["b", "c", "a"]).map(async |((held, mut locker), next)| {
        let result = locker.lock(next).await.map(drop);
        drop(held);
        result
    });
    let errors =
        Vec::from_iter(futures::future::join_all(asks).await.into_iter().filter_map(Result::err));
    assert!(matches!(errors[..], [Error::Deadlock]), "{errors:?}");

    let mut upgrader = client.locker();
    let _shared = upgrader.lock_shared("d").await.unwrap();
    assert!(matches!(upgrader.lock("d").await, Err(Error::Deadlock)));
}

#[tokio::test]
async fn a_command_runs_under_a_lock_and_is_ended_when_that_is_lost() {
    let (cluster, client) = start().await;
    let lock = |flags: &[&str], script: &str| {
        let mut command = cluster.command();
        command.args(["lock", "job"]).args(flags).args(["--", "sh", "-c", script]);
        command
    };
    let token =
        || succeeds(&mut lock(&[], "echo $ATOLL_LOCK_TOKEN")).trim().parse::<u64>().unwrap();
    assert!(token() < token());
    assert_eq!(lock(&[], "exit 7").status().unwrap().code(), Some(7));
    fails(&mut lock(&["--lease", "1ms"], "true"), "choose from 1s to 1h");

    let started = cluster.dir().join("started");
    let script = format!("touch {}; sleep 600; true", started.display());
    let holder =
        lock(&["--lease", "10s"], &script).stderr(std::process::Stdio::piped()).spawn().unwrap();
    until("the command runs", async || started.exists().then_some(())).await.unwrap();
    fails(&mut lock(&["--no-wait"], "true"), "is held by another");

    signal(holder.id(), SIGSTOP).unwrap();
    let _overtaken = client.locker().lock("job").await.unwrap();
    signal(holder.id(), SIGCONT).unwrap();
    let output = holder.wait_with_output().unwrap();
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8_lossy(&output.stderr).contains("was lost")
    );
}

#[tokio::test]
async fn a_request_that_was_released_does_not_join_the_queue_again() {
    let (cluster, client) = start().await;
    let channel = Dialer::default().channel(&cluster.endpoint(), Duration::from_secs(10));
    let mut locks = LocksClient::new(channel.unwrap());
    let (key, request_id) = (Bytes::from("job"), Bytes::from("late"));
    locks
        .release(ReleaseRequest { key: key.clone(), request_id: request_id.clone() })
        .await
        .unwrap();
    let late = AcquireRequest { key, request_id, lease_ms: 600_000, ..AcquireRequest::default() };
    assert!(locks.acquire(late).await.unwrap_err().message().contains("has been released"));
    assert!(client.locker().try_lock("job").await.unwrap().is_some());
}
