//! The process that runs the command of `atoll lock`, and ends it before the lock ends.
//!
//! It needs nothing of the holder for that. If the holder is paused, the last deadline passes. If
//! the holder dies, the pipe closes.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow, ensure};
use atoll_placement::Escape;
use nix::sys::signal::{kill, killpg};
use nix::unistd::{Pid, close, getppid};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::net::unix::pipe;
use tokio::time::{Instant, timeout_at};

use super::family::Family;
use super::signals::Signals;
use crate::args::{LockExec, LockGuard};
use crate::output::note;

pub(super) const LOST: &str =
    "the lock was lost before the command had ended, since it could not be renewed";
const ORPHANED: &str = "`atoll lock` has died, so its command was ended";

pub(crate) async fn run(args: LockGuard) -> anyhow::Result<ExitCode> {
    let (grace, mut signals) = (Duration::from_millis(args.grace_ms.into()), Signals::new()?);
    // Opening it anew is the safe way to own a descriptor. The command gets neither.
    let pipe = pipe::OpenOptions::new().open_receiver(format!("/dev/fd/{}", args.pipe));
    let mut pipe = BufReader::new(pipe.context("cannot open the pipe from `atoll lock`")?);
    close(args.pipe)?;
    let mut deadline = decode_deadline(pipe.read_u64().await.context(ORPHANED)?);
    ensure!(Instant::now() + grace < deadline, "the lock was lost before the command had begun");

    let mut command = this_program("lock-exec")?;
    command.arg(format!("--guard={}", Pid::this())).arg("--").args(&args.command);
    let mut family = Family::start(command.process_group(args.group.unwrap_or(0)))
        .context("cannot start the command")?;

    let pid = family.head();
    let pass_on = async {
        loop {
            let signal = signals.next().await;
            // It fails only if the command has ended.
            let _ = if args.group.is_some() { kill(pid, signal) } else { killpg(pid, signal) };
        }
    };
    let follow_deadlines = async {
        loop {
            match timeout_at(deadline - grace, pipe.read_u64()).await {
                Ok(Ok(next)) => deadline = decode_deadline(next),
                Ok(Err(_)) => return ORPHANED,
                Err(_) => return LOST,
            }
        }
    };
    let outcome = tokio::select! {
        biased;
        ending = family.wait() => Ok(ending.code()),
        why = follow_deadlines => Err(anyhow!(why)),
        never = pass_on => never,
    };
    let left = deadline.saturating_duration_since(Instant::now());
    // The other half is for SIGKILL to take effect on a busy machine.
    if family.end(grace.min(left / 2)).await && outcome.is_ok() {
        note("the command has left processes running; they were ended before the lock");
    }
    outcome
}

/// Becomes the command, which on Linux dies with the guard. That holds also if the holder is killed
/// at the same time.
pub(crate) fn exec(args: LockExec) -> anyhow::Result<ExitCode> {
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
    ensure!(getppid().as_raw() == args.guard, ORPHANED);
    let error = Command::new(&args.command[0]).args(&args.command[1..]).exec();
    Err(error).with_context(|| format!("cannot run {}", args.command[0].escaped()))
}

/// Starts on running a subcommand of this very program, even if its file has been replaced.
pub(super) fn this_program(subcommand: &str) -> io::Result<Command> {
    let mut command = match cfg!(target_os = "linux") {
        true => Command::new("/proc/self/exe"),
        false => Command::new(std::env::current_exe()?),
    };
    command.arg0("atoll").arg(subcommand);
    Ok(command)
}

/// A deadline travels as a time of day, since a duration would go stale in the pipe. It is on that
/// clock only for the way, so setting the clock does not move it.
pub(super) fn encode_deadline(deadline: SystemTime) -> u64 {
    deadline.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn decode_deadline(unix_ms: u64) -> Instant {
    let (now, deadline) = (Instant::now(), UNIX_EPOCH + Duration::from_millis(unix_ms));
    now + deadline.duration_since(SystemTime::now()).unwrap_or_default()
}
