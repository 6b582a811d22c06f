//! The commands, as scripts rely on them.

use std::fs::{self, File};
use std::process::Command;

use atoll_e2e::{http_get, seeded_bytes};
use serde_json::Value;

use crate::load::until_even;
use crate::{ATOLL, fails, start, succeeds};

#[tokio::test]
async fn objects_are_written_read_listed_and_removed() {
    let (cluster, _) = start().await;
    let atoll = |line: &str| {
        let mut command = cluster.command();
        command.args(line.split(' '));
        command
    };
    let printed = succeeds(&mut atoll("put notes/a hello --attribute lang=en --ttl 1h"));
    let version: u64 = printed.strip_prefix("version ").unwrap().trim_end().parse().unwrap();
    succeeds(&mut atoll("put notes/sub/b -5"));
    assert_eq!(succeeds(&mut atoll("get notes/a")), "hello");
    assert_eq!(succeeds(&mut atoll("get notes/a --range 1-3 --no-direct")), "ell");
    assert_eq!(succeeds(&mut atoll("ls notes")), "notes/sub/\nnotes/a\n");
    assert_eq!(succeeds(&mut atoll("ls -r --objects notes/")).lines().count(), 2);
    let stat: Value = serde_json::from_str(&succeeds(&mut atoll("stat --json notes/a"))).unwrap();
    assert!(
        stat["size"] == 5 && stat["attributes"]["lang"] == "en" && stat["expires"].is_string(),
        "{stat}"
    );

    fails(&mut atoll("put notes/a other --if-absent"), &format!("has version {version}"));
    succeeds(&mut atoll(&format!("rm notes/a --if-version {version}")));
    assert_eq!(fails(&mut atoll("get notes/a"), "`notes/a` is not found").stdout, b"");
    fails(&mut atoll("rm notes/a"), "not found");
    succeeds(&mut atoll("rm -f notes/a"));

    succeeds(&mut atoll("put loose 1"));
    succeeds(&mut atoll("mv loose notes/sub"));
    assert_eq!(succeeds(&mut atoll("ls notes/sub/loose")), "notes/sub/loose\n");
    succeeds(&mut atoll("ln notes/sub link"));
    fails(&mut atoll("ln -f notes/sub/loose link"), "is an object");
    fails(&mut atoll("mv link notes"), "exists already");
    succeeds(&mut atoll("rm link"));
    fails(&mut atoll("get link/loose"), "not found");

    let (file, value) = (cluster.dir().join("value"), seeded_bytes(1, 3 << 20));
    fs::write(&file, &value).unwrap();
    succeeds(atoll("put from-file --file").arg(&file));
    succeeds(atoll("put from-input").stdin(File::open(&file).unwrap()));
    for key in ["from-file", "from-input"] {
        assert!(atoll("get").arg(key).output().unwrap().stdout == value);
    }
}

#[tokio::test]
async fn status_names_every_process_and_each_has_probes_and_structured_logs() {
    let (cluster, _) = start().await;
    until_even(&cluster).await;
    let status: Value =
        serde_json::from_str(&succeeds(cluster.command().args(["status", "--json"]))).unwrap();
    let (coordinators, nodes) =
        (status["coordinators"].as_array().unwrap(), status["nodes"].as_array().unwrap());
    assert_eq!(
        (coordinators.len(), coordinators.iter().filter(|c| c["leader"] == true).count()),
        (2, 1)
    );
    let mut shares = Vec::from_iter(nodes.iter().map(|node| node["buckets"].as_u64().unwrap()));
    shares.sort_unstable();
    assert_eq!(shares, [5, 5, 6]);
    assert!(
        nodes.iter().all(|node| node["ready"] == true
            && node["group"] == "test"
            && node["grpc"].is_string())
    );

    let mut addresses = vec![cluster.up_metrics()];
    for process in coordinators.iter().chain(nodes) {
        assert!(process["pid"].is_u64());
        addresses.push(process["metrics"].as_str().unwrap().into());
        let log = fs::read_to_string(
            cluster.dir().join(format!("logs/{}.log", process["name"].as_str().unwrap())),
        );
        let first: Value = serde_json::from_str(log.unwrap().lines().next().unwrap()).unwrap();
        assert!(first["level"] == "INFO" && first["name"] == process["name"], "{first}");
    }
    for address in addresses {
        for (path, expected) in [("/livez", "ok"), ("/readyz", "ok"), ("/metrics", "# TYPE atoll_")]
        {
            let (code, body) = http_get(&address, path).await.unwrap();
            assert!(code == 200 && body.contains(expected), "{address}{path}: {code} {body}");
        }
    }
}

#[test]
fn a_duration_or_a_size_that_is_out_of_all_range_is_refused_with_the_limit() {
    for (line, expected) in [
        ("get k --timeout 584000000000y", "the limit is 100y"),
        ("get k --timeout 18446744073709551615s1000000000ns", "the limit is 100y"),
        ("lock k --wait 584000000000y -- true", "the limit is 100y"),
        ("put k v --ttl 101y", "the limit is 100y"),
        ("up --memory 99999999Ti", "less than 8192Ti"),
    ] {
        let output = Command::new(ATOLL).args(line.split(' ')).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && said.contains(expected), "{line}: {said}");
    }
}

#[test]
fn help_and_completions_need_no_cluster() {
    assert!(succeeds(Command::new(ATOLL).arg("--help")).contains("atoll put notes/hello world"));
    for shell in ["bash", "zsh", "fish"] {
        assert!(succeeds(Command::new(ATOLL).args(["completions", shell])).contains("cache-size"));
    }
}

#[tokio::test]
async fn an_attribute_may_hold_any_bytes() {
    use std::os::unix::ffi::OsStrExt;

    let (cluster, client) = crate::start().await;
    let attribute = std::ffi::OsStr::from_bytes(b"\xfe=\xff=");
    succeeds(cluster.command().args(["put", "k", "v", "--attribute"]).arg(attribute));
    let info = client.stat("k").await.unwrap().unwrap();
    assert_eq!(info.attributes[&b"\xfe"[..]], b"\xff="[..]);
}
