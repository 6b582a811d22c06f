//! The command of `atoll lock` never outlives its lock, and neither does what it has started.
#![cfg(target_os = "linux")]

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};

use atoll_client::Client;
use atoll_e2e::{Cluster, signal, until};
use futures::future::join_all;
use nix::sys::signal::Signal::{self, SIGKILL, SIGQUIT, SIGSTOP, SIGUSR1, SIGUSR2, SIGVTALRM};
use nix::sys::signal::killpg;
use nix::unistd::Pid;

use crate::{fails, start};

/// Writes the ids of its parent, of itself, and of a daemon that ignores SIGTERM to the file `$0`.
const SCRIPT: &str = r#"
    ulimit -c 0
    (setsid sh -c 'trap "" TERM; echo $1 $2 $$ > "$0"; exec sleep 120' "$0" $PPID $$ &)
    while [ ! -e "$0.done" ]; do sleep 0.05; done"#;

struct Running {
    key: String,
    holder: Child,
    guard: u32,
    command: u32,
    daemon: u32,
}

impl Running {
    async fn start(cluster: &Cluster, key: String) -> Self {
        let (mut lock, file) = (cluster.command(), cluster.dir().join(&key));
        lock.args(["lock", &key, "--lease=10s", "--", "sh", "-c", SCRIPT]).arg(&file);
        let holder = lock.process_group(0).stderr(Stdio::null()).spawn().unwrap();
        let pids = until("the command runs", async || {
            let text = fs::read_to_string(&file).ok()?;
            let pids = text.strip_suffix('\n')?.split(' ').map(|pid| pid.parse::<u32>().unwrap());
            <[u32; 3]>::try_from(Vec::from_iter(pids)).ok()
        });
        let [guard, command, daemon] = pids.await.unwrap();
        Self { key, holder, guard, command, daemon }
    }

    async fn check_ended_before_the_next_holder(mut self, client: &Client) {
        let _next = client.locker().lock(&self.key).await.unwrap();
        assert!(!runs(self.command) && !runs(self.daemon), "{}", self.key);
        self.holder.kill().unwrap();
        self.holder.wait().unwrap();
    }
}

fn runs(pid: u32) -> bool {
    let stat = fs::read_to_string(Path::new("/proc").join(format!("{pid}/stat")));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

#[tokio::test]
async fn no_signal_lets_the_command_run_beside_the_next_holder() {
    let (cluster, client) = start().await;
    let to_holder = [SIGQUIT, SIGUSR1, SIGUSR2, SIGVTALRM, SIGKILL, SIGSTOP].map(|how| (true, how));
    let check = async |(is_to_holder, how): (bool, Signal)| {
        let running = Running::start(&cluster, format!("{how}-{is_to_holder}")).await;
        match is_to_holder {
            true => killpg(Pid::from_raw(running.holder.id() as i32), how).unwrap(),
            false => signal(running.guard, how).unwrap(),
        }
        running.check_ended_before_the_next_holder(&client).await;
    };
    join_all(to_holder.into_iter().chain([(false, SIGKILL)]).map(check)).await;
}

#[tokio::test]
async fn what_a_command_leaves_behind_ends_before_the_lock_is_released() {
    let (cluster, client) = start().await;
    let running = Running::start(&cluster, "job".into()).await;
    fs::write(cluster.dir().join("job.done"), "").unwrap();
    running.check_ended_before_the_next_holder(&client).await;

    fails(cluster.command().args(["lock", "job", "--", "/no/such/file"]), "cannot run /no/such");
    let script = r#"trap 'exit 9' USR1; kill -USR1 $PPID; sleep 60 & wait"#;
    let status = cluster.command().args(["lock", "job", "--", "sh", "-c", script]).status();
    assert_eq!(status.unwrap().code(), Some(9));
}
