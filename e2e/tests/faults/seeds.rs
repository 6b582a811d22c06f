//! Runs each seed in a process of its own, so that it gives the same history every time.
//!
//! Tokio keeps counters for the whole process, from which it derives the ids of tasks and its own
//! randomness. In a shared process, a run would depend on all that ran before it and beside it.

use std::env;
use std::ops::Range;
use std::process::{self, Command};

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Tells a test that it is the child process, and which seed to run.
const CHILD_SEED: &str = "ATOLL_TEST_CHILD_SEED";
/// What the child prints before its result.
const RESULT: &str = "result of the seed: ";

/// The result of `trial(seed)`, or `None` if that panics.
///
/// The child runs the calling test from its start, up to this call. So a test must always pass the
/// same `trial`, and that must depend on nothing that changes from call to call but the seed.
pub(crate) fn run<T: Serialize + DeserializeOwned>(
    seed: u64,
    trial: impl Fn(u64) -> T,
) -> Option<T> {
    if let Ok(seed) = env::var(CHILD_SEED) {
        let result = trial(seed.parse().unwrap());
        println!("{RESULT}{}", serde_json::to_string(&result).unwrap());
        process::exit(0);
    }
    let test = std::thread::current();
    let mut child = Command::new(env::current_exe().unwrap());
    child.args([test.name().unwrap(), "--exact", "--include-ignored", "--nocapture", "--quiet"]);
    let output = child.env(CHILD_SEED, seed.to_string()).output().unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
    let Some((printed, result)) = printed.rsplit_once(RESULT) else {
        println!("{printed}{errors}seed {seed} has failed with {}", output.status);
        return None;
    };
    print!("{printed}");
    Some(serde_json::from_str(result).unwrap())
}

/// Runs the seeds in `ATOLL_TEST_SEEDS`, or else `by_default`, and returns their results. If any
/// panics, so does this, after the last.
pub(crate) fn check_all<T: Serialize + DeserializeOwned>(
    by_default: Range<u64>,
    trial: impl Fn(u64) -> T,
) -> Vec<T> {
    let seeds = env::var("ATOLL_TEST_SEEDS").map_or(by_default, |range| {
        let (start, end) = range.split_once("..").expect("a range of seeds, such as 0..100");
        start.parse().unwrap()..end.parse().unwrap()
    });
    let (mut results, mut failed) = (Vec::new(), Vec::new());
    for seed in seeds {
        match run(seed, &trial) {
            Some(result) => results.push(result),
            None => failed.push(seed),
        }
    }
    assert!(failed.is_empty(), "the seeds {failed:?} have failed");
    results
}

/// Asserts that one of `seeds` shows a fault that the test has planted. A run that panics, as when
/// it finds a log damaged, does not count.
pub(crate) fn check_any(mut seeds: Range<u64>, shows_fault: impl Fn(u64) -> bool) {
    let found = seeds.find(|seed| run(*seed, &shows_fault) == Some(true));
    println!("seed {} shows the fault", found.expect("no seed shows the fault"));
}
