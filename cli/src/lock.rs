//! `atoll lock`.

use std::io::{self, IsTerminal};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};
use std::time::Duration;

use anyhow::{Context, bail};
use atoll_client::{Client, Lock};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::{Child, Command};
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{sleep, timeout};

use crate::args;
use crate::output::{note, readable};

/// How long before an unrenewed lease ends the command is told to stop, or a quarter of the lease.
const GRACE: Duration = Duration::from_secs(1);
/// Time for the call that leaves the queue, which a dropped wait makes in the background.
const FAREWELL: Duration = Duration::from_millis(250);

pub(crate) async fn run(client: &Client, args: args::Lock) -> anyhow::Result<ExitCode> {
    let key = readable(args.key.as_encoded_bytes());
    let mut signals = Signals::new()?;
    let asked = tokio::select! {
        lock = timeout(args.wait.unwrap_or(Duration::MAX), acquire(client, &args)) => match lock {
            Ok(lock) => lock?.ok_or("is held by another"),
            Err(_) => Err("was not granted within --wait"),
        },
        _ = signals.next() => Err("had not been granted when the wait was interrupted"),
    };
    let lock = match asked {
        Ok(lock) => lock,
        Err(why) => {
            sleep(FAREWELL).await;
            bail!("the lock on `{key}` {why}; the command has not run");
        }
    };

    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]).env("ATOLL_LOCK_TOKEN", lock.token().to_string());
    // Signals then reach what it starts too. But only the terminal's own group may read from that.
    let has_own_group = !io::stdin().is_terminal();
    if has_own_group {
        command.process_group(0);
    }
    let status = match command.spawn() {
        Ok(child) => {
            supervise(child, has_own_group, &lock, GRACE.min(args.lease / 4), signals).await
        }
        Err(error) => {
            Err(error).with_context(|| format!("cannot run {}", args.command[0].display()))
        }
    };
    let Some(status) = status.transpose() else {
        bail!(
            "the lock on `{key}` was lost before the command had ended, since it could not be renewed"
        );
    };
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
/// Returns `None` if the command had to be ended, which is done before another can hold the lock.
async fn supervise(
    mut child: Child,
    has_own_group: bool,
    lock: &Lock,
    grace: Duration,
    mut signals: Signals,
) -> anyhow::Result<Option<ExitStatus>> {
    let pid = child.id().context("the command has no process")? as i32;
    // It fails only if the command has ended.
    let signal = |signal| _ = kill(Pid::from_raw(if has_own_group { -pid } else { pid }), signal);
    let pass_on = async {
        loop {
            match signals.next().await {
                // The terminal has sent it to the command too.
                Signal::SIGINT if !has_own_group => {}
                received => signal(received),
            }
        }
    };
    let until_nearly_lost = async {
        while let Some(time) = lock.time_left().checked_sub(grace) {
            let _ = timeout(time, lock.lost()).await;
        }
    };
    tokio::select! {
        biased;
        () = until_nearly_lost => {}
        status = child.wait() => return Ok(Some(status?)),
        never = pass_on => never,
    }
    signal(Signal::SIGTERM);
    sleep(lock.time_left().min(grace)).await;
    signal(Signal::SIGKILL);
    child.wait().await?;
    Ok(None)
}

/// The signals that would end this process.
struct Signals([unix::Signal; 3]);

impl Signals {
    fn new() -> io::Result<Self> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [interrupt, terminate, hangup] = kinds.map(unix::signal);
        Ok(Self([interrupt?, terminate?, hangup?]))
    }

    async fn next(&mut self) -> Signal {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => Signal::SIGINT,
            _ = terminate.recv() => Signal::SIGTERM,
            _ = hangup.recv() => Signal::SIGHUP,
        }
    }
}
