//! The commands in the manual print what it says that they do.

use std::process::Command;

use atoll_e2e::Setup;

use crate::{ATOLL, setup};

/// Runs each `$` line in a page's `console` blocks, on the search keys of `manifests/shop.yaml`.
async fn check(page: &str) {
    let manifest = include_str!("../../../manifests/shop.yaml").lines();
    let keys = Vec::from_iter(manifest.filter_map(|line| line.trim().strip_prefix("- ")));
    let cluster =
        Setup { search_keys: format!("[{}]", keys.join(", ")), ..setup() }.start().await.unwrap();
    let blocks = page.split("```console").skip(1).map(|rest| rest.split("\n```").next().unwrap());
    let steps = Vec::from_iter(blocks.flat_map(|block| block.split("\n$ ").skip(1)));
    assert!(steps.len() > 5);
    for step in steps {
        let (line, expected) = step.split_once('\n').unwrap_or((step, ""));
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(format!("atoll() {{ '{ATOLL}' \"$@\"; }}; exec 2>&1; {line}"));
        let printed = shell.env("ATOLL_ENDPOINT", cluster.endpoint()).output().unwrap().stdout;
        // A version depends on what else lies in the bucket.
        let words = |text: &str| {
            let lines = text.lines().filter(|line| !line.starts_with("version "));
            Vec::from_iter(lines.map(|line| Vec::from_iter(line.split_whitespace()).join(" ")))
        };
        assert_eq!(words(&String::from_utf8_lossy(&printed)), words(expected), "{line}");
    }
}

#[tokio::test]
async fn the_page_on_directories_is_true() {
    check(include_str!("../../../docs/directories.md")).await;
}

#[tokio::test]
async fn the_page_on_queries_is_true() {
    check(include_str!("../../../docs/queries.md")).await;
}
