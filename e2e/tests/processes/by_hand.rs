//! Processes that are started by hand, with the flags that the operator gives them.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use atoll_api::internal::InspectRequest;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::net::Dialer;
use atoll_api::password::Password;
use atoll_client::Client;
use atoll_e2e::{PortBlock, RedisConnection, RedisReply, http_get, signal, until};
use nix::sys::signal::Signal::SIGTERM;

use crate::{ATOLL, fails, succeeds};

pub(crate) fn process(kind: &str, folder: &Path, listen: &str) -> Command {
    let mut command = Command::new(ATOLL);
    command.current_dir(folder).args([kind, "--name", kind, "--volume=volume"]);
    command.args(["--listen", listen, "--metrics=127.0.0.1:0"]);
    command
}

/// Starts a process that ends when its handle is dropped.
pub(crate) fn spawn(command: Command) -> tokio::process::Child {
    tokio::process::Command::from(command).stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap()
}

#[test]
fn without_passwords_a_process_listens_on_loopback_only() {
    let folder = tempfile::tempdir().unwrap();
    fails(&mut process("node", folder.path(), ":0"), "give --client-passwords");
    let missing = ["--client-passwords=none", "--peer-passwords=none"];
    fails(process("node", folder.path(), "127.0.0.1:0").args(missing), "none/password");
    let half = "--peer-passwords=none";
    fails(process("node", folder.path(), "127.0.0.1:0").arg(half), "or --allow-anyone");
}

#[test]
fn a_process_refuses_another_volume_than_the_one_it_was_promised() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = process("node", folder.path(), "127.0.0.1:0");
    fails(node.arg("--volume-id=00000000000000aa"), "is not the volume 00000000000000aa");
    assert_eq!(fs::read_dir(folder.path().join("volume")).unwrap().count(), 0);
}

#[tokio::test]
async fn clients_and_peers_each_need_their_own_password() {
    let (folder, ports) = (tempfile::tempdir().unwrap(), PortBlock::claim().unwrap());
    for caller in ["client", "peer"] {
        fs::create_dir(folder.path().join(caller)).unwrap();
        fs::write(folder.path().join(caller).join("password"), format!("{caller}-word\n")).unwrap();
    }
    let endpoint = format!("127.0.0.1:{}", ports.first);
    let _processes =
        [("node", endpoint.as_str()), ("coordinator", "127.0.0.1:0")].map(|(kind, listen)| {
            let mut command = tokio::process::Command::from(process(kind, folder.path(), listen));
            command.args(["--client-passwords=client", "--peer-passwords=peer"]);
            command.stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap()
        });
    let connect = async || Client::builder(&endpoint).password("client-word").connect().await.ok();
    until("the node listens", connect).await.unwrap().put("k", "v").await.unwrap();

    let get = |password: &str| {
        let mut command = Command::new(ATOLL);
        command.args(["get", "k", "--endpoint", &endpoint]).env("ATOLL_PASSWORD", password);
        command
    };
    assert_eq!(succeeds(&mut get("client-word")), "v");
    fails(&mut get(""), "needs a password; set ATOLL_PASSWORD");
    fails(&mut get("peer-word"), "the password is wrong");

    for (password, expected) in
        [("peer-word", None), ("client-word", Some(tonic::Code::Unauthenticated))]
    {
        let mut request = tonic::Request::new(InspectRequest::default());
        password.parse::<Password>().unwrap().attach(&mut request);
        let channel = Dialer::default().channel(&endpoint, std::time::Duration::from_secs(10));
        let answer = ProcessClient::new(channel.unwrap()).inspect(request).await;
        assert_eq!(answer.err().map(|status| status.code()), expected);
    }
}

#[tokio::test]
async fn a_node_is_unready_from_sigterm_on_and_still_serves() {
    let (folder, ports) = (tempfile::tempdir().unwrap(), PortBlock::claim().unwrap());
    let [grpc, metrics, resp] = [0, 1, 2].map(|port| format!("127.0.0.1:{}", ports.first + port));
    let mut node = Command::new(ATOLL);
    node.current_dir(&folder).args(["node", "--name=node", "--volume=volume", "--linger=60s"]);
    node.args(["--listen", &grpc, "--metrics", &metrics, "--resp", &resp]);
    let [node, _coordinator] =
        [node, process("coordinator", folder.path(), "127.0.0.1:0")].map(spawn);
    let readiness = async || http_get(&metrics, "/readyz").await.ok().map(|(status, _)| status);
    until("it is ready", async || readiness().await.filter(|status| *status == 200)).await.unwrap();

    signal(node.id().unwrap(), SIGTERM).unwrap();
    until("it is unready", async || readiness().await.filter(|status| *status == 503))
        .await
        .unwrap();
    let reply = RedisConnection::open(&resp).unwrap().run("SET k v").unwrap();
    assert_eq!(reply, RedisReply::Status("OK".into()));
}
