//! `atoll lock`.

use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::{Context, bail};
use atoll_client::{Client, Lock};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::args;
use crate::output::{note, readable};
use crate::serve::stop_signal;

/// How long a command may take to end once the lock is lost.
const GRACE: Duration = Duration::from_secs(1);
/// Time for the call that leaves the queue, which a dropped wait makes in the background.
const FAREWELL: Duration = Duration::from_millis(250);

pub(crate) async fn run(client: &Client, args: args::Lock) -> anyhow::Result<ExitCode> {
    let key = readable(args.key.as_encoded_bytes());
    let mut stop = Box::pin(stop_signal()?);
    let lock = tokio::select! {
        lock = timeout(args.wait.unwrap_or(Duration::MAX), acquire(client, &args)) => lock.unwrap_or(Ok(None))?,
        () = &mut stop => None,
    };
    let Some(lock) = lock else {
        sleep(FAREWELL).await;
        bail!("the lock on `{key}` is held by another; the command has not run");
    };

    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]).env("ATOLL_LOCK_TOKEN", lock.token().to_string());
    let status = match command.spawn() {
        Ok(child) => supervise(child, &lock, stop).await,
        Err(error) => {
            Err(error).with_context(|| format!("cannot run {}", args.command[0].display()))
        }
    };
    if !lock.is_held() {
        bail!(
            "the lock on `{key}` was lost before the command had ended, since it could not be renewed"
        );
    }
    if let Err(error) = lock.release().await {
        note(format_args!("the lock ends with its lease, since it cannot be released: {error}"));
    }
    // As a shell reports it.
    let code = status.map(|status| status.code().or(status.signal().map(|signal| 128 + signal)))?;
    Ok(ExitCode::from(code.unwrap_or(1) as u8))
}

async fn acquire(client: &Client, args: &args::Lock) -> Result<Option<Lock>, atoll_client::Error> {
    let (mut locker, key) = (client.locker().lease(args.lease), args.key.as_encoded_bytes());
    match (args.shared, args.no_wait) {
        (false, false) => locker.lock(key).await.map(Some),
        (true, false) => locker.lock_shared(key).await.map(Some),
        (false, true) => locker.try_lock(key).await,
        (true, true) => locker.try_lock_shared(key).await,
    }
}

/// Waits for the command. A signal is passed on, and the lock is kept until the command has ended.
async fn supervise(
    mut child: Child,
    lock: &Lock,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<ExitStatus> {
    let pid = Pid::from_raw(child.id().context("the command has no process")? as i32);
    // These fail only if it has ended, and it is not reaped before they are sent.
    let pass_on = async {
        stop.await;
        let _ = kill(pid, Signal::SIGTERM);
        std::future::pending().await
    };
    let end_if_lost = async {
        lock.lost().await;
        let _ = kill(pid, Signal::SIGTERM);
        sleep(GRACE).await;
        let _ = kill(pid, Signal::SIGKILL);
        std::future::pending().await
    };
    tokio::select! {
        status = child.wait() => Ok(status?),
        never = pass_on => never,
        never = end_if_lost => never,
    }
}
