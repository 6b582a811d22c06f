//! One node or coordinator as a child process, over all its starts.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use atoll_api::internal::InspectResponse;
use atoll_api::net::Dialer;
use atoll_api::v1::Loss;
use atoll_api::{Eviction, VolumeLocation};
use atoll_core::stored::SearchKey;
use atoll_placement::{MoveReason, NodeId};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Command;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::ports::Addresses;
use super::{Event, UpError};
use crate::decide::{self, Fit, Health, Observed};
use crate::last_words::last_words;
use crate::peers::Peer;
use crate::resolve::Process;

const INSPECT_INTERVAL: Duration = Duration::from_millis(100);
const INSPECT_TIMEOUT: Duration = Duration::from_millis(500);
/// A process that has not answered for this long is said to hang.
const SILENCE: Duration = Duration::from_secs(2);
/// A little more than a node gives itself.
const FLUSH_LIMIT: Duration = Duration::from_secs(12);
/// A lasting problem is told again this often.
const PROBLEM_INTERVAL: Duration = Duration::from_secs(60);
/// A process that fails this often before it is ever ready has a cause that will not pass.
const HOPELESS_STARTS: u32 = 3;

pub(super) struct Child {
    pub(super) process: Process,
    pub(super) addresses: Addresses,
    command: Command,
    log: PathBuf,
    pub(super) peer: Peer,
    /// Set once it has been told to stop for good.
    is_dismissed: bool,
    state: State,
    failed_starts: u32,
    has_ended_before: bool,
}

enum State {
    Running(Box<Running>),
    Ended { at: Instant, how: String, unreported: Option<NodeId> },
}

struct Running {
    handle: tokio::process::Child,
    /// Where its part of the log begins.
    log_offset: u64,
    /// Its latest answer, unless it did not give one.
    answer: watch::Receiver<Option<InspectResponse>>,
    id: Option<NodeId>,
    answered_at: Option<Instant>,
    has_been_ready: bool,
    told_problem_at: Option<Instant>,
    _inspector: AbortOnDropHandle<()>,
}

impl Child {
    /// `upstream` are the arguments that name its volume, or the way home.
    pub(super) fn start(
        process: Process,
        program: &Path,
        addresses: Addresses,
        upstream: Vec<OsString>,
        environment: Vec<(&str, String)>,
        log: PathBuf,
    ) -> Result<Self, UpError> {
        let file = File::options().create(true).append(true).open(&log);
        let file = file.map_err(|cause| UpError::File { path: log.clone(), cause })?;
        let mut command = Command::new(program);
        command
            .args(process.arguments())
            .args([
                format!("--listen={}", addresses.grpc),
                format!("--metrics={}", addresses.metrics),
            ])
            .args(process.set.is_nodes().then(|| format!("--resp={}", addresses.resp)))
            .args(upstream)
            .envs(environment)
            // The pipe closes when this process ends, however it does.
            .arg("--stop-at-end-of-input")
            // glibc would keep eight heaps for each core, each with free memory of its own.
            .env("MALLOC_ARENA_MAX", "2")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(file)
            // Ctrl-C is for this process alone, or it would see its children die and restart them.
            .process_group(0)
            .kill_on_drop(true);
        let state = State::Ended { at: Instant::now(), how: String::new(), unreported: None };
        let mut child = Self {
            process,
            addresses,
            command,
            log,
            peer: Peer::new(addresses.grpc, &Dialer::default(), None),
            is_dismissed: false,
            state,
            failed_starts: 0,
            has_ended_before: false,
        };
        child.restart();
        Ok(child)
    }

    pub(super) fn restart(&mut self) {
        let log_offset = self.log.metadata().map_or(0, |log| log.len());
        self.state = match self.command.spawn() {
            Ok(handle) => {
                let (answers, answer) = watch::channel(None);
                let _inspector = AbortOnDropHandle::new(tokio::spawn(keep_inspecting(
                    self.peer.clone(),
                    answers,
                )));
                let (id, answered_at, has_been_ready, told_problem_at) = Default::default();
                State::Running(Box::new(Running {
                    handle,
                    log_offset,
                    answer,
                    id,
                    answered_at,
                    has_been_ready,
                    told_problem_at,
                    _inspector,
                }))
            }
            Err(error) => {
                self.failed_starts += 1;
                State::Ended { at: Instant::now(), how: error.to_string(), unreported: None }
            }
        };
    }

    pub(super) fn observe(&mut self, tell: &mut impl FnMut(Event)) -> Observed {
        let name = || self.process.name.clone();
        if let State::Running(running) = &mut self.state {
            let answer = running.answer.borrow().clone();
            if let Some(answer) = &answer {
                (running.id, running.answered_at) = (Some(NodeId(answer.id)), Some(Instant::now()));
                let is_first =
                    answer.ready && !std::mem::replace(&mut running.has_been_ready, true);
                if is_first && self.has_ended_before {
                    tell(Event::Recovered { name: name() });
                }
            }
            let hangs = running.answered_at.is_some_and(|at| at.elapsed() > SILENCE);
            let problem = answer
                .and_then(|answer| answer.problem)
                .or(hangs.then(|| "it runs but does not answer".into()));
            let is_due = running.told_problem_at.is_none_or(|at| at.elapsed() > PROBLEM_INTERVAL);
            if let Some(problem) = problem.filter(|_| is_due) {
                running.told_problem_at = Some(Instant::now());
                tell(Event::Problem { name: name(), problem });
            }
            if let Ok(Some(status)) = running.handle.try_wait() {
                let error = status
                    .code()
                    .and_then(|_| last_error(&self.log, running.log_offset).ok().flatten());
                let how = error.unwrap_or_else(|| status.to_string());
                self.failed_starts =
                    if running.has_been_ready { 0 } else { self.failed_starts + 1 };
                self.has_ended_before = true;
                if !self.is_dismissed {
                    tell(Event::Ended { name: name(), how: how.clone() });
                }
                self.state = State::Ended {
                    at: Instant::now(),
                    how,
                    unreported: running.id.filter(|_| !self.process.set.is_remote()),
                };
            }
        }
        match &self.state {
            State::Running(_) if self.is_dismissed => Observed::Stopping { overdue: false },
            State::Running(running) => {
                let health = if self.is_ready() { Health::Ready } else { Health::Down };
                Observed::Running(decide::Running::new(
                    health,
                    Fit::Current,
                    running.answer.borrow().as_ref(),
                ))
            }
            State::Ended { at, unreported, .. } => Observed::Ended {
                unreported: *unreported,
                since: at.elapsed(),
                failed_starts: self.failed_starts,
            },
        }
    }

    /// How it ended, if it keeps ending before it is ready.
    pub(super) fn cannot_start(&self) -> Option<String> {
        match &self.state {
            State::Ended { how, .. } if self.failed_starts >= HOPELESS_STARTS => Some(how.clone()),
            _ => None,
        }
    }

    pub(super) fn answers(&self) -> bool {
        matches!(&self.state, State::Running(running) if running.answer.borrow().is_some())
    }

    pub(super) fn is_ready(&self) -> bool {
        matches!(&self.state, State::Running(running) if running.answer.borrow().as_ref().is_some_and(|a| a.ready))
    }

    pub(super) fn mark_reported(&mut self) {
        if let State::Ended { unreported, .. } = &mut self.state {
            *unreported = None;
        }
    }

    /// Tells this coordinator that a node has ended. If it does not hear, the node's silence will do.
    pub(super) fn tell_gone(&self, node: NodeId) {
        let coordinator = self.peer.clone();
        tokio::spawn(async move { coordinator.report_gone(node).await });
    }

    pub(super) fn set_drain(&self, reason: Option<MoveReason>) {
        self.tell(async move |node, id| _ = node.set_drain(id, reason).await);
    }

    pub(super) fn set_eviction(&self, eviction: Eviction) {
        self.tell(async move |node, id| _ = node.set_eviction(id, eviction).await);
    }

    pub(super) fn set_search_keys(&self, keys: Vec<SearchKey>) {
        self.tell(async move |node, _| _ = node.set_search_keys(keys).await);
    }

    /// If the node does not hear, the next decision is the same.
    fn tell<F: Future<Output = ()> + Send + 'static>(&self, call: impl FnOnce(Peer, NodeId) -> F) {
        if let State::Running(running) = &self.state
            && let Some(id) = running.id
        {
            tokio::spawn(call(self.peer.clone(), id));
        }
    }

    /// Tells it to stop for good. One that does not answer would not heed that, and is killed.
    pub(super) fn dismiss(&mut self) {
        let signal = if self.answers() { Signal::SIGTERM } else { Signal::SIGKILL };
        if let State::Running(running) = &self.state
            && let Some(pid) = running.handle.id()
        {
            // It fails only if the process has ended already.
            let _ = kill(Pid::from_raw(pid as i32), signal);
        }
        self.is_dismissed = true;
    }

    /// Whether it was dismissed, has ended, and has been reported.
    pub(super) fn is_over(&self) -> bool {
        self.is_dismissed && matches!(self.state, State::Ended { unreported: None, .. })
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.is_dismissed
    }

    pub(super) fn last_loss(&self) -> Option<Loss> {
        let State::Running(running) = &self.state else { return None };
        running.answer.borrow().as_ref().filter(|answer| answer.leader)?.last_loss.clone()
    }

    /// Ends it, once all that it has acknowledged or keeps is on the volume.
    pub(super) async fn stop(&mut self) {
        if let State::Running(running) = &mut self.state {
            if self.process.set.has_keepers() {
                // This closes its input.
                let _ = timeout(FLUSH_LIMIT, running.handle.wait()).await;
            }
            // It fails only if the process has ended already.
            let _ = running.handle.kill().await;
        }
    }
}

pub(super) fn volume_arguments(volume: &VolumeLocation) -> Vec<OsString> {
    match volume {
        VolumeLocation::Folder(folder) => {
            vec![OsString::from_iter(["--volume=".as_ref(), folder.as_os_str()])]
        }
        VolumeLocation::S3(s3) => {
            let region = s3.region.as_ref().map(|region| format!("--s3-region={region}"));
            let endpoint = s3.endpoint.as_ref().map(|endpoint| format!("--s3-endpoint={endpoint}"));
            [format!("--volume={volume}")]
                .into_iter()
                .chain(region)
                .chain(endpoint)
                .map(Into::into)
                .collect()
        }
    }
}

async fn keep_inspecting(process: Peer, answers: watch::Sender<Option<InspectResponse>>) {
    loop {
        let answer = timeout(INSPECT_TIMEOUT, process.inspect(false)).await;
        answers.send_replace(answer.ok().and_then(Result::ok));
        sleep(INSPECT_INTERVAL).await;
    }
}

fn last_error(log: &Path, offset: u64) -> io::Result<Option<String>> {
    const TAIL_BYTES: u64 = 16 << 10;
    let mut file = File::open(log)?;
    file.seek(SeekFrom::Start(offset.max(file.metadata()?.len().saturating_sub(TAIL_BYTES))))?;
    let mut tail = Vec::new();
    file.read_to_end(&mut tail)?;
    Ok(last_words(&String::from_utf8_lossy(&tail)).map(|words| words.error))
}
