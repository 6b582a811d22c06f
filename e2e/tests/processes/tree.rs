//! A tree of files survives the death of a node during its import, and then of every process.
//!
//! `ATOLL_TEST_TREE` names a folder to use. Without it, the test makes a small one.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use atoll_e2e::{Cluster, metric, seeded_bytes, signal, until};
use nix::sys::signal::Signal::SIGKILL;
use rand::prelude::*;
use walkdir::WalkDir;

use crate::{start, succeeds};

fn make_tree(root: &Path) {
    let mut rng = StdRng::seed_from_u64(1);
    for index in 0..1500 {
        let folder = root.join(format!("d{}/sub {}", index % 7, index % 31));
        fs::create_dir_all(&folder).unwrap();
        let size = if index % 100 == 0 {
            rng.random_range(0..2 << 20)
        } else {
            rng.random_range(0..20_000)
        };
        fs::write(folder.join(format!("f-{index}.ü")), seeded_bytes(index, size)).unwrap();
    }
    fs::write(root.join("a-large-one"), seeded_bytes(0, 60 << 20)).unwrap();
    fs::write(root.join("empty"), "").unwrap();
}

fn files(root: &Path) -> Vec<PathBuf> {
    let entries = WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.path().strip_prefix(root).unwrap().into())
        .collect()
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let [mut a, mut b] =
        [a, b].map(|path| BufReader::with_capacity(1 << 20, File::open(path).unwrap()));
    loop {
        let (left, right) = (a.fill_buf().unwrap(), b.fill_buf().unwrap());
        let length = left.len().min(right.len());
        if length == 0 || left[..length] != right[..length] {
            return left.is_empty() && right.is_empty();
        }
        a.consume(length);
        b.consume(length);
    }
}

fn check_export(cluster: &Cluster, name: &str, original: &Path) {
    let copy = tempfile::tempdir().unwrap();
    print!("{}", succeeds(cluster.command().args(["export", name]).arg(copy.path())));
    assert!(files(copy.path()) == files(original), "the export has other files");
    for file in files(original) {
        assert!(
            is_same_file(&original.join(&file), &copy.path().join(&file)),
            "{} differs",
            file.display()
        );
    }
}

#[tokio::test]
async fn an_export_equals_the_import_through_crashes() {
    let made = tempfile::tempdir().unwrap();
    let tree = std::env::var_os("ATOLL_TEST_TREE").map(PathBuf::from).unwrap_or_else(|| {
        make_tree(made.path());
        made.path().into()
    });
    let (mut cluster, _) = start().await;
    let node = crate::load::until_even(&cluster).await.nodes.remove(0);
    // The node takes about a third of the files.
    let part_of_its_share = files(&tree).len() as f64 / 10.0;
    let puts = async || {
        metric(&node.metrics, "atoll_request_duration_seconds_count{method=\"Put\"}").await.ok()
    };
    // Each try has a name of its own, so that one which ended too soon hides no loss.
    let mut names = (0..5).map(|number| format!("tree-{number}"));
    let (import, name) = loop {
        let name = names.next().expect("every import ended before the crash");
        let enough = puts().await.unwrap_or(0.0) + part_of_its_share;
        let mut command = cluster.command();
        command.arg("import").arg(&tree).arg(&name).stdout(Stdio::piped());
        let mut import = command.spawn().unwrap();
        let is_under_way = async || puts().await.filter(|puts| *puts > enough);
        until("the import is under way", is_under_way).await.unwrap();
        match import.try_wait().unwrap() {
            None => break (import, name),
            Some(status) => assert!(status.success()),
        }
    };
    signal(node.pid, SIGKILL).unwrap();
    let imported = import.wait_with_output().unwrap();
    assert!(imported.status.success());
    print!("{}", String::from_utf8_lossy(&imported.stdout));
    check_export(&cluster, &name, &tree);

    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();
    check_export(&cluster, &name, &tree);
}
