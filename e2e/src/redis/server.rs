//! The `redis-server` or the `kvrocks` on the PATH.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::RedisConnection;
use crate::{PortBlock, signal, until};

/// A real Redis, or a Kvrocks.
pub struct RedisServer {
    process: Child,
    dir: TempDir,
    ports: PortBlock,
}

impl RedisServer {
    /// Starts a Redis with one database and no snapshots, on one core if given, and waits until it
    /// answers.
    pub async fn start(args: &[&str], core: Option<usize>) -> anyhow::Result<Self> {
        let args = [&["--databases", "1", "--save", ""], args].concat();
        Self::run("redis-server", &args, core).await.context("see e2e/redis/install")
    }

    /// The same for Kvrocks.
    pub async fn start_kvrocks(args: &[&str], core: Option<usize>) -> anyhow::Result<Self> {
        Self::run("kvrocks", args, core).await.context("`e2e/install kvrocks=2.14.0` installs it")
    }

    async fn run(program: &str, args: &[&str], core: Option<usize>) -> anyhow::Result<Self> {
        let dir = tempfile::Builder::new().prefix("atoll-redis-").tempdir()?;
        let ports = PortBlock::claim()?;
        let mut command = Command::new(if core.is_some() { "taskset" } else { program });
        if let Some(core) = core {
            command.args(["--cpu-list", &core.to_string(), program]);
        }
        command.args(["--bind", "127.0.0.1", "--port", &ports.first.to_string()]);
        command.arg("--dir").arg(dir.path()).args(args);
        let output = File::create(dir.path().join("output"))?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let process = command.spawn().with_context(|| format!("cannot run {program}"))?;
        let mut server = Self { process, dir, ports };

        let is_ready = until("Redis answers", async || {
            if server.process.try_wait().ok()?.is_some() {
                return Some(false);
            }
            let reply = RedisConnection::open(&server.address()).ok()?.run("PING").ok()?;
            (!reply.to_string().starts_with("LOADING")).then_some(true)
        });
        let is_ready = is_ready.await?;
        let output = fs::read_to_string(server.dir.path().join("output"))?;
        ensure!(is_ready, "{program} ended: {output}");
        Ok(server)
    }

    /// Its `HOST:PORT`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.ports.first)
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        // SIGKILL would leave behind a child that rewrites the log.
        if matches!(self.process.try_wait(), Ok(None))
            && signal(self.pid(), Signal::SIGTERM).is_ok()
        {
            let _ = self.process.wait();
        }
    }
}
