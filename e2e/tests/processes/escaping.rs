//! No two names print alike, and none acts on a terminal.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::{Value, json};

use crate::{fails, start, succeeds};

#[tokio::test]
async fn keys_attributes_and_file_names_print_without_loss() {
    let (cluster, client) = start().await;
    let keys: [&[u8]; 4] = [b"d/\\xFF", b"d/a b\nc", b"d/\xfe", b"d/\xff"];
    for key in keys {
        let put = client.put(key, "v").attribute(&b"\xfe"[..], "1").attribute(&b"\xff"[..], "2");
        put.attribute("a=b", "c\nd").await.unwrap();
    }
    let atoll = |line: &str| {
        let mut command = cluster.command();
        command.args(line.split(' '));
        command
    };
    let lines = [r"d/\\xFF", r"d/a b\nc", r"d/\xFE", r"d/\xFF"];
    assert_eq!(Vec::from_iter(succeeds(&mut atoll("ls d")).lines()), lines);
    let raw = atoll("ls -0 d").output().unwrap().stdout;
    assert_eq!(raw, keys.map(|key| [key, b"\0"].concat()).concat());

    let attributes = json!({ r"\xFE": "1", r"\xFF": "2", "a=b": "c\nd" });
    let listed = succeeds(&mut atoll("ls --json d"));
    let listed = Vec::from_iter(listed.lines().map(|line| line.parse::<Value>().unwrap()));
    let listed_keys = Vec::from_iter(listed.iter().map(|object| object["key"].as_str().unwrap()));
    assert_eq!(listed_keys, [r"d/\\xFF", "d/a b\nc", r"d/\xFE", r"d/\xFF"]);
    assert_eq!(listed[0]["attributes"], attributes);
    let stat = succeeds(&mut atoll(r"stat --json d/\xFF")).parse::<Value>().unwrap();
    assert_eq!(stat["attributes"], attributes);
    assert!(succeeds(&mut atoll(r"stat d/\xFF")).contains(r"a\x3Db=c\nd"));

    client.put("zero/\0", "v").await.unwrap();
    fails(&mut atoll("ls -0 zero"), r"`zero/\0` has a zero byte");

    let folder = cluster.dir().join("folder");
    fs::create_dir(&folder).unwrap();
    symlink("/\x1b[1m", folder.join("\x1b[2J")).unwrap();
    let said = fails(atoll("import").arg(&folder).arg("in"), r"\x1B[2J").stderr;
    assert!(!said.contains(&0x1b));
}
