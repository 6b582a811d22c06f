//! One core for the servers, and one for this program and its clients. Linux only.

use std::process::Command;

use anyhow::{Context, ensure};

pub(crate) struct Cores {
    pub(crate) server: usize,
    client: usize,
}

impl Cores {
    /// Takes the first two that this process may use, and moves it to the client's.
    pub(crate) fn claim() -> anyhow::Result<Self> {
        let list = status_field(std::process::id(), "Cpus_allowed_list")?;
        let mut allowed = Vec::new();
        for range in list.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            allowed.extend(first.parse::<usize>()?..=last.parse()?);
        }
        ensure!(allowed.len() >= 2, "this needs two cores, and may use only core {list}");
        let cores = Self { server: allowed[0], client: allowed[1] };
        pin(&["--all-tasks"], cores.client)?;
        Ok(cores)
    }

    /// What `start` spawns from the main thread inherits the servers' core. Pinning it later would
    /// leave it with threads for the whole machine.
    pub(crate) async fn for_servers<T>(
        &self,
        start: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        pin(&[], self.server)?;
        let started = start.await;
        pin(&[], self.client)?;
        started
    }
}

fn pin(options: &[&str], core: usize) -> anyhow::Result<()> {
    let mut taskset = Command::new("taskset");
    taskset.args(options).args(["--cpu-list", "--pid"]);
    taskset.arg(core.to_string()).arg(std::process::id().to_string());
    let output = taskset.output().context("cannot run taskset")?;
    ensure!(output.status.success(), "taskset: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// One line of what Linux says of a process.
pub(crate) fn status_field(pid: u32, name: &str) -> anyhow::Result<String> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))
        .with_context(|| format!("cannot look at process {pid}"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(value.with_context(|| format!("process {pid} has no {name}"))?.trim().into())
}
