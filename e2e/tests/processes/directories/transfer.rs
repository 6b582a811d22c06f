//! `import` and `export` keep empty folders and links.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use crate::{fails, start, succeeds};

/// Each path, with its link's target or its file's content.
fn outline(root: &Path) -> Vec<(PathBuf, Option<PathBuf>, Option<Vec<u8>>)> {
    let paths = WalkDir::new(root).sort_by_file_name().into_iter().map(|e| e.unwrap().into_path());
    let describe = |path: PathBuf| {
        (path.strip_prefix(root).unwrap().into(), path.read_link().ok(), fs::read(&path).ok())
    };
    paths.map(describe).collect()
}

#[tokio::test]
async fn a_tree_comes_back_with_its_empty_folders_and_links_after_a_rename() {
    let (cluster, _) = start().await;
    let (tree, copy) = (cluster.dir().join("tree"), cluster.dir().join("copy"));
    fs::create_dir_all(tree.join("a/empty/deeper")).unwrap();
    fs::write(tree.join("a/file"), "content").unwrap();
    for (name, target) in
        [("to-file", "a/file"), ("to-folder", "a"), ("a/up", ".."), ("a/nowhere", "./none")]
    {
        symlink(target, tree.join(name)).unwrap();
    }
    symlink("../outside", tree.join("out")).unwrap();
    let printed = fails(cluster.command().arg("import").arg(&tree).arg("first"), "1 item left out");
    let printed = String::from_utf8(printed.stdout).unwrap();
    assert!(printed.contains("1 file (7 B), 4 links, 1 empty folder"), "{printed}");
    fs::remove_file(tree.join("out")).unwrap();

    // A file that has taken a link's place must not be written through it.
    fs::remove_file(tree.join("to-file")).unwrap();
    fs::write(tree.join("to-file"), "its own").unwrap();
    succeeds(cluster.command().arg("import").arg(&tree).arg("first"));
    succeeds(cluster.command().args(["mv", "first", "second"]));
    assert_eq!(succeeds(cluster.command().args(["get", "second/to-folder/up/a/file"])), "content");
    succeeds(cluster.command().args(["export", "second"]).arg(&copy));
    assert_eq!(outline(&copy), outline(&tree));

    succeeds(cluster.command().args(["ln", "elsewhere", "second/away"]));
    fails(cluster.command().args(["export", "second"]).arg(&copy), "leads out of the directory");
    assert_eq!(outline(&copy), outline(&tree));
}
