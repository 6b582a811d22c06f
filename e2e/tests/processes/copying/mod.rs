//! `import` and `export` copy everything, or name what they leave out.

mod any_tree;

use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use atoll_e2e::{Cluster, RedisConnection};
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::{fails, start, succeeds};

/// A command that runs in the cluster's folder.
fn atoll(cluster: &Cluster, line: &str) -> std::process::Command {
    let mut command = cluster.command();
    command.current_dir(cluster.dir()).args(line.split(' '));
    command
}

#[tokio::test]
async fn neither_direction_drops_attributes_or_replaces_a_file_unasked() {
    let (cluster, client) = start().await;
    let (atoll, out) = (|line: &str| atoll(&cluster, line), cluster.dir().join("out"));
    client.put("d/plain", "new").await.unwrap();
    client.put("d/tagged", "v").attribute("a", "1").await.unwrap();
    client.put("d/brief", "v").ttl(Duration::from_secs(3600)).await.unwrap();
    RedisConnection::open(&cluster.redis_endpoint()).unwrap().run("HSET d/hash f v").unwrap();
    fs::create_dir(&out).unwrap();
    fs::write(out.join("plain"), "old").unwrap();

    let said = String::from_utf8(fails(&mut atoll("export d out"), "4 items left out").stderr);
    let said = said.unwrap();
    for expected in
        ["plain: the folder has", "tagged: it has attr", "brief: it has an ex", "a hash"]
    {
        assert!(said.contains(expected), "{said}");
    }
    assert_eq!(fs::read(out.join("plain")).unwrap(), b"old");
    assert!(out.join("tagged").exists() && !out.join("hash").exists());
    succeeds(&mut atoll("export d out --force --values-only"));
    assert_eq!(fs::read(out.join("plain")).unwrap(), b"new");
    // Files that are equal are in nobody's way, so an export can be taken up again.
    succeeds(&mut atoll("export d out --values-only"));

    let stat = async |key: &str| client.stat(key).await.unwrap().unwrap();
    fails(&mut atoll("import out d"), "3 items left out");
    fs::remove_file(out.join("hash")).unwrap();
    fails(&mut atoll("import out d --delete"), "3 items left out");
    assert_eq!(stat("d/hash").await.attributes.len() + stat("d/tagged").await.attributes.len(), 2);
    assert!(stat("d/brief").await.expires_at.is_some());
    succeeds(&mut atoll("import out d --delete --force"));
    succeeds(&mut atoll("export d again"));
    assert!(client.stat("d/hash").await.unwrap().is_none());

    succeeds(&mut atoll("attr d --ttl 1h"));
    for _ in 0..2 {
        succeeds(&mut atoll("import out d"));
    }

    client.put("both/a", "v").await.unwrap();
    client.put("both/a/b", "v").await.unwrap();
    fails(&mut atoll("export both both --force"), "both/a: an object and a directory");
    assert!(cluster.dir().join("both/a/b").exists());
}

#[tokio::test]
async fn a_link_means_what_it_does_on_disk_or_is_left_out() {
    let (cluster, client) = start().await;
    let (atoll, tree) = (|line: &str| atoll(&cluster, line), cluster.dir().join("tree"));
    fs::create_dir_all(tree.join("real/sub")).unwrap();
    fs::write(tree.join("real/g"), "beside sub").unwrap();
    fs::write(tree.join("g"), "beside s").unwrap();
    for (name, target) in [("s", "real/sub"), ("l", "s/../g"), ("up", "s/.."), ("away", "../x")] {
        symlink(target, tree.join(name)).unwrap();
    }
    mkfifo(&tree.join("fifo"), Mode::S_IRWXU).unwrap();
    fails(&mut atoll("import tree t"), "2 items left out");
    for key in ["t/l", "t/up/g"] {
        assert_eq!(client.get(key).await.unwrap().unwrap().value, "beside sub");
    }

    for name in ["up", "away", "fifo"] {
        fs::remove_file(tree.join(name)).unwrap();
    }
    fs::write(tree.join("up"), "a file").unwrap();
    succeeds(&mut atoll("import tree t"));
    succeeds(&mut atoll("export t copy"));
    assert_eq!(any_tree::outline(&cluster.dir().join("copy")), any_tree::outline(&tree));

    succeeds(&mut atoll("ln --relative ../../ L/a/b/up/"));
    succeeds(&mut atoll("ln --relative a/b/up/../secret L/esc"));
    fails(&mut atoll("export L box/out"), "L/esc: the link to `a/b/up/../secret`: it leads out");
    assert!(!cluster.dir().join("box/out/esc").is_symlink());
}

#[tokio::test]
async fn deleting_spares_all_below_a_name_that_is_left_out_and_works_during_a_rename() {
    let (cluster, client) = start().await;
    let (atoll, tree) = (|line: &str| atoll(&cluster, line), cluster.dir().join("tree"));
    fs::create_dir_all(tree.join("d")).unwrap();
    fs::write(tree.join("d/f"), "new").unwrap();
    let mut redis = RedisConnection::open(&cluster.redis_endpoint()).unwrap();
    redis.run("HSET p/d f v").unwrap();
    redis.run("SET p/d/extra keep").unwrap();
    fails(&mut atoll("import tree p --delete"), "1 item left out");
    assert!(client.stat("p/d/extra").await.unwrap().is_some());

    let pairs = (0..400).map(|index| format!(" old/{}/{index} v", index % 20));
    redis.run(&format!("MSET{}", String::from_iter(pairs))).unwrap();
    succeeds(&mut atoll("mv old new"));
    succeeds(&mut atoll("import tree new --delete"));
    succeeds(&mut atoll("export new copy"));
    assert_eq!(any_tree::outline(&cluster.dir().join("copy")), any_tree::outline(&tree));
}
