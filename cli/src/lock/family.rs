//! A child process, with all processes that descend from it.

use std::collections::HashMap;
use std::io;
use std::process::{Command, ExitCode};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{Instant, timeout};

/// How often it looks for processes that a kill has missed, since they were just being started.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// On Linux this process adopts the family's orphans, so none can leave it, not even a daemon.
pub(super) struct Family {
    head: Pid,
    ending: Option<Ending>,
    /// The children that this process had before. A shell leaves it those of `> >(tee log)`.
    strangers: Vec<Pid>,
    child_ended: unix::Signal,
}

/// How a process has ended, as a shell reports it.
#[derive(Clone, Copy)]
pub(super) struct Ending(u8);

impl Ending {
    pub(super) fn code(self) -> ExitCode {
        self.0.into()
    }
}

impl Family {
    pub(super) fn start(command: &mut Command) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_child_subreaper(true)?;
        let child_ended = unix::signal(SignalKind::child())?;
        let strangers = match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Err(Errno::ECHILD) => Vec::new(),
            _ => children_by_parent().remove(&Pid::this()).unwrap_or_default(),
        };
        let head = Pid::from_raw(command.spawn()?.id() as i32);
        Ok(Self { head, ending: None, strangers, child_ended })
    }

    /// The child that was started.
    pub(super) fn head(&self) -> Pid {
        self.head
    }

    /// Waits until the head has ended.
    pub(super) async fn wait(&mut self) -> Ending {
        loop {
            self.reap();
            if let Some(ending) = self.ending {
                return ending;
            }
            self.child_ended.recv().await;
        }
    }

    /// Sends SIGTERM to all that still run, and after `grace` SIGKILL, and waits until none is left.
    /// Returns whether there were any.
    pub(super) async fn end(&mut self, grace: Duration) -> bool {
        let (kill_at, were_any) = (Instant::now() + grace, self.is_alive());
        if were_any {
            self.signal(Signal::SIGTERM);
        }
        while self.is_alive() {
            let left = kill_at.saturating_duration_since(Instant::now());
            if left.is_zero() {
                self.signal(Signal::SIGKILL);
            }
            let pause = if left.is_zero() { LOOK_AGAIN } else { left.min(LOOK_AGAIN) };
            let _ = timeout(pause, self.child_ended.recv()).await;
        }
        // Where orphans cannot be adopted, their process group is all that they are known by.
        if cfg!(not(target_os = "linux")) {
            let _ = killpg(self.head, Signal::SIGKILL);
        }
        were_any
    }

    fn is_alive(&mut self) -> bool {
        self.reap() && (self.strangers.is_empty() || !self.members().is_empty())
    }

    /// Collects the children that have ended. Returns whether any are left.
    fn reap(&mut self) -> bool {
        loop {
            let (pid, code) = match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::Exited(pid, code)) => (pid, code),
                Ok(WaitStatus::Signaled(pid, signal, _)) => (pid, 128 + signal as i32),
                // `nix` has no names for the real-time signals, and does not say whom one has ended.
                Err(Errno::EINVAL) if kill(self.head, None) == Err(Errno::ESRCH) => (self.head, 1),
                Err(Errno::EINVAL) => continue,
                Err(Errno::ECHILD) => return false,
                _ => return true,
            };
            if pid == self.head {
                self.ending.get_or_insert(Ending(code as u8));
            }
        }
    }

    fn signal(&self, signal: Signal) {
        // The head is known even where the system does not list processes.
        let head = self.ending.is_none().then_some(self.head);
        let others = self.members().into_iter().filter(|pid| Some(*pid) != head);
        for pid in head.into_iter().chain(others) {
            // It fails for one that has just ended, or that runs as another user.
            let _ = kill(pid, signal);
        }
    }

    fn members(&self) -> Vec<Pid> {
        let mut children = children_by_parent();
        let mut members = children.remove(&Pid::this()).unwrap_or_default();
        members.retain(|pid| !self.strangers.contains(pid));
        let mut visited = 0;
        while let Some(&parent) = members.get(visited) {
            members.extend(children.remove(&parent).unwrap_or_default());
            visited += 1;
        }
        members
    }
}

fn children_by_parent() -> HashMap<Pid, Vec<Pid>> {
    let (mut system, mut children) = (System::new(), HashMap::<_, Vec<_>>::new());
    let details = ProcessRefreshKind::nothing().without_tasks();
    system.refresh_processes_specifics(ProcessesToUpdate::All, true, details);
    let as_pid = |pid: sysinfo::Pid| Pid::from_raw(pid.as_u32() as i32);
    for (pid, process) in system.processes() {
        if let Some(parent) = process.parent() {
            children.entry(as_pid(parent)).or_default().push(as_pid(*pid));
        }
    }
    children
}
