//! Any tree, imported over any other, exports equal, or the commands name what they left out.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use atoll_client::Client;
use atoll_e2e::Cluster;
use futures::{StreamExt, stream};
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use rand::prelude::*;
use walkdir::WalkDir;

use super::atoll;
use crate::start;

/// So few that two trees have most names in common.
const NAMES: [&str; 3] = ["a", "b", "c d"];

#[derive(Debug, PartialEq)]
pub(super) enum Entry {
    File(Vec<u8>),
    Folder,
    Link(PathBuf),
    Special,
}

pub(super) fn outline(root: &Path) -> BTreeMap<PathBuf, Entry> {
    let describe = |found: walkdir::DirEntry| {
        let entry = match found.file_type() {
            kind if kind.is_file() => Entry::File(fs::read(found.path()).unwrap()),
            kind if kind.is_dir() => Entry::Folder,
            kind if kind.is_symlink() => Entry::Link(found.path().read_link().unwrap()),
            _ => Entry::Special,
        };
        (found.path().strip_prefix(root).unwrap().into(), entry)
    };
    WalkDir::new(root).min_depth(1).into_iter().map(Result::unwrap).map(describe).collect()
}

fn grow(folder: &Path, depth: u32, rng: &mut StdRng) {
    fs::create_dir_all(folder).unwrap();
    for path in NAMES.map(|name| folder.join(name)) {
        match rng.random_range(0..20) {
            0..8 if depth < 2 => grow(&path, depth + 1, rng),
            0..12 => fs::write(path, rng.random::<u64>().to_string()).unwrap(),
            12..17 => {
                let parts = [NAMES[0], NAMES[1], NAMES[2], "..", "..", "."];
                let length = rng.random_range(1..4);
                let target = Vec::from_iter((0..length).map(|_| *parts.choose(rng).unwrap()));
                symlink(target.join("/"), path).unwrap();
            }
            17 => mkfifo(&path, Mode::S_IRWXU).unwrap(),
            _ => {}
        }
    }
}

/// Runs a command, and returns the names that it has left out. `prefix` is what it prints before each.
async fn left_out(command: Command, prefix: &str) -> Vec<PathBuf> {
    let output = tokio::process::Command::from(command).output().await.unwrap();
    let (said, start) = (String::from_utf8(output.stderr).unwrap(), format!("left out: {prefix}/"));
    let lines = said.lines().filter_map(|line| line.strip_prefix(&start));
    let names = Vec::from_iter(lines.map(|line| PathBuf::from(line.split_once(": ").unwrap().0)));
    assert_eq!(output.status.code(), Some(i32::from(!names.is_empty())), "{said}");
    names
}

async fn check(cluster: &Cluster, client: &Client, seed: u64) {
    let (rng, deletes) = (&mut StdRng::seed_from_u64(seed), seed.is_multiple_of(2));
    let [old, new, copy, stored] = ["old", "new", "copy", "d"].map(|name| format!("{name}{seed}"));
    let [old_path, new_path, copy_path] = [&old, &new, &copy].map(|name| cluster.dir().join(name));
    grow(&old_path, 0, rng);
    grow(&new_path, 0, rng);

    left_out(atoll(cluster, &format!("import {old} {stored}")), &old).await;
    let flag = if deletes { " --delete" } else { "" };
    let not_in = left_out(atoll(cluster, &format!("import {new} {stored}{flag}")), &new).await;
    let not_out = left_out(atoll(cluster, &format!("export {stored} {copy}")), &stored).await;
    let is_named = |name: &Path| not_in.iter().chain(&not_out).any(|named| name.starts_with(named));

    let (before, wanted, found) = (outline(&old_path), outline(&new_path), outline(&copy_path));
    for name in wanted.keys().chain(found.keys()).filter(|name| !is_named(name)) {
        let expected = wanted.get(name).or(before.get(name).filter(|_| !deletes));
        assert_eq!(found.get(name), expected, "seed {seed}: {name:?}");
    }
    // Files and folders are left out only for a directory that is in their way.
    for name in &not_in {
        let is_blocked = !deletes && before.get(name) == Some(&Entry::Folder);
        let is_plain = matches!(wanted.get(name), Some(Entry::File(_) | Entry::Folder));
        assert!(is_blocked || !is_plain, "seed {seed}: {name:?}");
    }
    // The kernel is the judge of where a link leads.
    for name in found.keys() {
        let Ok(real) = copy_path.join(name).canonicalize() else { continue };
        assert!(real.starts_with(copy_path.canonicalize().unwrap()), "seed {seed}: {name:?}");
        let Ok(content) = fs::read(real) else { continue };
        match client.get(format!("{stored}/{}", name.display())).await.unwrap() {
            Some(object) => assert_eq!(object.value, content, "seed {seed}: {name:?}"),
            // A link of the old tree may lead to what has since changed its kind.
            None => {
                let path = new_path.join(name);
                let is_new = path.is_file() && fs::read(path).unwrap() == content;
                assert!(is_named(name) || !is_new, "seed {seed}: {name:?}");
            }
        }
    }
}

async fn check_all(seeds: Range<u64>) {
    let (cluster, client) = start().await;
    stream::iter(seeds).for_each_concurrent(2, |seed| check(&cluster, &client, seed)).await;
}

#[tokio::test]
async fn any_tree_over_any_other_exports_equal_or_names_what_it_left_out() {
    check_all(0..12).await;
}

mod long {
    #[tokio::test]
    #[ignore = "long"]
    async fn many_more_trees_do() {
        super::check_all(12..200).await;
    }
}
