//! `atoll-bench replay`, as a user runs it.
#![allow(clippy::unwrap_used)]

use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

const BENCH: &str = env!("CARGO_BIN_EXE_atoll-bench");
/// It has 3,600 requests.
const SEARCH: [&str; 3] = ["search", "--keys-per-node=200", "--requests-per-key=6"];

/// Pipes a workload into a replay on three nodes.
fn replay(shape: &[&str], flags: &[&str]) -> Value {
    let mut workload = Command::new(BENCH);
    workload.args(["workload", "--nodes=3"]).args(shape).stdout(Stdio::piped());
    let mut workload = workload.spawn().unwrap();
    // `cargo test --workspace` builds it.
    let atoll = Path::new(BENCH).with_file_name("atoll-under-test");
    let mut command = Command::new(BENCH);
    command.args(["replay", "-", "--nodes=3", "--json", "--atoll"]).arg(atoll).args(flags);
    let output = command.stdin(workload.stdout.take().unwrap()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(workload.wait().unwrap().success());
    serde_json::from_slice(&output.stdout).unwrap()
}

fn misses(report: &Value) -> f64 {
    report["miss_ratio"].as_f64().unwrap()
}

#[test]
#[ignore = "long"]
fn real_nodes_come_within_two_points_of_the_replay() {
    let report = replay(&SEARCH, &["--capacity=150", "--live"]);
    assert!((misses(&report) - misses(&report["replay"])).abs() <= 0.02, "{report}");
}

#[test]
fn with_room_for_everything_each_key_is_missed_once_whatever_its_size() {
    for size in ["--object-size=0", "--object-size=4Ki", "--object-size=300Ki"] {
        let report = replay(&SEARCH, &["--cache-size=1Gi", size]);
        let first_reads = report["keys"].as_f64().unwrap() / 3600.0;
        assert!((misses(&report) - first_reads).abs() < 1e-9, "{report}");
        assert_eq!(report["miss_ratio"], report["belady_miss_ratio"]);
    }
}

#[test]
fn small_keys_miss_no_more_than_in_one_lru_that_needs_no_directory() {
    let shape = ["global", "--keys-per-node=12000", "--requests-per-key=2"];
    let report = replay(&shape, &["--cache-size=1Mi", "--object-size=300"]);
    assert!(misses(&report) <= report["pooled_lru_miss_ratio"].as_f64().unwrap(), "{report}");
}
