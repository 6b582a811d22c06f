//! Tests of real processes under `atoll up`. Under `e2e/s3/run` their volumes are on S3.
#![allow(clippy::unwrap_used)]

mod access;
mod backups;
mod bad_input;
mod by_hand;
mod cache;
mod cli;
mod copying;
mod damage;
mod directories;
mod escaping;
mod failover;
mod full_volume;
mod grpc;
mod hand_over;
mod load;
mod locked_command;
mod locks;
mod manual;
mod memory;
mod network;
mod objects;
mod outcomes;
mod overload;
mod ports;
mod queries;
mod redis;
mod remote;
mod restores;
mod s3_settings;
mod sizing;
mod transactions;
mod tree;
mod watch;

use std::process::{Command, Output};

use atoll_client::{Client, NodeStatus};
use atoll_e2e::{Cluster, Setup};

const ATOLL: &str = env!("CARGO_BIN_EXE_atoll-under-test");

fn setup() -> Setup {
    Setup::new(ATOLL)
}

/// For tests that count where reads are answered. A node waits for a peer's copy for only a share
/// of the lease, which with the default one a busy machine can exceed.
fn unhurried() -> Setup {
    Setup { lease: "10s".into(), ..setup() }
}

async fn start() -> (Cluster, Client) {
    let cluster = setup().start().await.unwrap();
    let client = cluster.client().await.unwrap();
    (cluster, client)
}

/// A client whose every request goes through one node.
async fn through(node: &NodeStatus) -> Client {
    Client::builder(&node.grpc).direct(false).connect().await.unwrap()
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Runs a command that must exit with 1 and say `expected` on standard error.
#[track_caller]
fn fails(command: &mut Command, expected: &str) -> Output {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && stderr.contains(expected),
        "{command:?}: {}: {stderr}",
        output.status
    );
    output
}
