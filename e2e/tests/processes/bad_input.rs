//! Bad input gets an error that names the cause, and nothing is lost.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::process::Command;

use atoll_e2e::PortBlock;
use walkdir::WalkDir;

use crate::{ATOLL, fails, setup, start};

#[tokio::test]
async fn a_taken_port_is_named() {
    let mut cluster = setup().prepare().unwrap();
    let first: u16 = cluster.endpoint().rsplit_once(':').unwrap().1.parse().unwrap();
    for port in [first, first + 9] {
        let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let error = cluster.start().await.unwrap_err().to_string();
        assert!(
            error.contains(&format!("cannot listen on 127.0.0.1:{port}: Address already in use")),
            "{error}"
        );
    }
}

#[tokio::test]
async fn up_refuses_what_it_cannot_run() {
    let (cluster, _) = start().await;
    let (scratch, ports) = (tempfile::tempdir().unwrap(), PortBlock::claim().unwrap());
    let up = || {
        let mut command = Command::new(ATOLL);
        command.current_dir(scratch.path()).args(["up", "--port", &ports.first.to_string()]);
        command
    };
    fs::write(
        scratch.path().join("bad.yaml"),
        include_str!("../../../manifests/quickstart.yaml").replace("memory", "memroy"),
    )
    .unwrap();
    fails(up().args(["-f", "bad.yaml"]), "bad.yaml:25: unknown field `memroy`");
    fails(up().args(["-f", "absent.yaml"]), "absent.yaml: No such file");
    fails(up().args(["--memory", "1Mi"]), "at least 64Mi");
    fails(up().args(["--nodes", "99"]), "runs up to 32");
    fails(up().args(["--dir", "bad.yaml"]), "cannot use bad.yaml");
    fails(up().arg("--dir").arg(cluster.dir()), "in use by another `atoll up`");
    fails(
        up().env_clear().args(["-f", concat!(env!("CARGO_MANIFEST_DIR"), "/../manifests/s3.yaml")]),
        "S3 needs credentials",
    );
}

#[test]
fn a_command_with_no_cluster_says_what_to_do() {
    let ports = PortBlock::claim().unwrap();
    fails(
        Command::new(ATOLL).args(["get", "k", &format!("--endpoint=127.0.0.1:{}", ports.first)]),
        "`atoll up`",
    );
    fails(Command::new(ATOLL).args(["get", "k", "--endpoint=nonsense"]), "HOST:PORT");
}

#[tokio::test]
async fn an_oversized_key_or_file_is_refused_with_the_limit() {
    let (cluster, _) = start().await;
    fails(cluster.command().args(["put", &"k".repeat(1025), "v"]), "limit is 1024 bytes");
    let sparse = cluster.dir().join("sparse");
    File::create(&sparse).unwrap().set_len((1 << 30) + 1).unwrap();
    fails(cluster.command().args(["put", "k", "--file"]).arg(sparse), "1 GiB");
}

#[tokio::test]
async fn export_writes_nothing_outside_its_folder() {
    let (cluster, client) = start().await;
    let root = tempfile::tempdir().unwrap();
    let (folder, outside) = (root.path().join("folder"), root.path().join("outside"));
    for made in [&folder, &outside] {
        fs::create_dir(made).unwrap();
    }
    fs::write(outside.join("victim"), "untouched").unwrap();
    symlink(&outside, folder.join("linked-folder")).unwrap();
    symlink(outside.join("victim"), folder.join("linked-file")).unwrap();

    let absolute = format!("{}/absolute", outside.display());
    let refused = [
        "../outside/up",
        "a/../../outside/up",
        &absolute,
        "linked-folder/in",
        "",
        "a/",
        "./a",
        "nul\0",
    ];
    for name in refused.iter().chain(&["fine/file", "linked-file"]) {
        client.put(format!("d/{name}"), "value").await.unwrap();
    }
    fails(cluster.command().args(["export", "d"]).arg(&folder), "9 items left out");
    assert!(folder.join("linked-file").is_symlink());
    fails(cluster.command().args(["export", "-f", "d"]).arg(&folder), "7 items left out");

    let files = WalkDir::new(root.path()).sort_by_file_name().into_iter().map(Result::unwrap);
    let files = files.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path());
    assert_eq!(
        Vec::from_iter(files),
        [
            folder.join("fine/file"),
            folder.join("linked-file"),
            folder.join("linked-folder/in"),
            outside.join("victim")
        ]
    );
    assert_eq!(fs::read_to_string(outside.join("victim")).unwrap(), "untouched");
}
