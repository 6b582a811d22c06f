//! `atoll lock`.
//!
//! A process that is killed or paused cannot end its command. So there are two, and each ends the
//! command if the other fails. The *holder*, here, renews the lock. Its child, the [`guard`], runs
//! the command, and hears through a pipe until when the lock is held.

mod family;
pub(crate) mod guard;
mod signals;

use std::io::{self, IsTerminal};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail};
use atoll_client::{Client, Lock};
use atoll_placement::Escape;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::Signal;
use nix::unistd::getpgrp;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::time::{sleep, timeout};

use self::family::{Ending, Family};
use self::signals::Signals;
use crate::args;
use crate::output::note;

/// How long before an unrenewed lease ends the command is told to stop, or a quarter of the lease.
const GRACE: Duration = Duration::from_secs(1);
/// Time for the call that leaves the queue, which a dropped wait makes in the background.
const FAREWELL: Duration = Duration::from_millis(250);

pub(crate) async fn run(client: &Client, args: args::Lock) -> anyhow::Result<ExitCode> {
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
            bail!("the lock on `{}` {why}; the command has not run", args.key.escaped());
        }
    };
    let code = supervise(&lock, &args, signals).await;
    // A lock that is lost needs no release, and one that runs out meanwhile needs none either.
    if let Ok(Err(error)) = timeout(lock.time_left(), lock.release()).await {
        note(format_args!("the lock ends with its lease, since it cannot be released: {error}"));
    }
    code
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

/// Runs the command under a guard. When this returns, all of the command's processes have ended.
async fn supervise(
    lock: &Lock,
    args: &args::Lock,
    mut signals: Signals,
) -> anyhow::Result<ExitCode> {
    let (grace, has_terminal) = (GRACE.min(args.lease / 4), io::stdin().is_terminal());
    let (reader, writer) = io::pipe()?;
    fcntl(&reader, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let mut writer = pipe::Sender::from_owned_fd(writer.into())?;

    let mut command = guard::this_program("lock-guard")?;
    command.arg(format!("--pipe={}", reader.as_raw_fd()));
    command.arg(format!("--grace-ms={}", grace.as_millis()));
    // Only the terminal's own process group may read from it.
    command.args(has_terminal.then(|| format!("--group={}", getpgrp())));
    command.arg("--").args(&args.command).env("ATOLL_LOCK_TOKEN", lock.token().to_string());
    // A signal to this process's group must not reach the guard.
    let mut family = Family::start(command.process_group(0)).context("cannot start the guard")?;
    drop(reader);

    let pid = family.head();
    let pass_on = async {
        loop {
            match signals.next().await {
                // The terminal has sent it to the command too.
                Signal::SIGINT | Signal::SIGQUIT if has_terminal => {}
                signal => _ = nix::sys::signal::kill(pid, signal),
            }
        }
    };
    let tell_deadlines = async {
        loop {
            // In this order, a pause between the two can only make the deadline earlier.
            let (now, left) = (SystemTime::now(), lock.time_left());
            // It fails only if the guard has ended.
            let _ = writer.write_u64(guard::encode_deadline(now + left)).await;
            sleep(grace / 4).await;
        }
    };
    let ending = tokio::select! {
        biased;
        ending = family.wait() => Some(ending),
        () = lock.lost() => None,
        never = tell_deadlines => never,
        never = pass_on => never,
    };
    // A guard that exits leaves nothing behind. One that was killed or paused does.
    family.end(grace.min(lock.time_left() / 2)).await;
    ending.map(Ending::code).context(guard::LOST)
}
