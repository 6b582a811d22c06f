//! `atoll-bench affinity`, at a small scale. It exits with 1 if a figure misses its target.
#![allow(clippy::unwrap_used)]

use std::path::Path;
use std::process::Command;

const BENCH: &str = env!("CARGO_BIN_EXE_atoll-bench");

fn check(flags: &[&str], figures: usize) {
    // `cargo test --workspace` builds it.
    let atoll = Path::new(BENCH).with_file_name("atoll-under-test");
    let mut command = Command::new(BENCH);
    command.args(["affinity", "--site=white-pages", "--atoll"]).arg(atoll).args(flags);
    let output = command.output().unwrap();
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(
        output.status.success() && printed.matches(": met").count() == figures,
        "{printed}{errors}"
    );
}

#[test]
fn affinity_beats_both_other_routings_and_comes_near_one_shared_memory() {
    check(&["--divisor=100", "--nodes=16"], 2);
}

#[test]
#[ignore = "long"]
fn it_beats_them_on_real_nodes_too() {
    check(&["--divisor=300", "--live"], 1);
}
