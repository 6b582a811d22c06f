//! A limit on the CPU time of a process, as a container has. It needs root, and Linux's cgroups.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

/// A process that has used its share waits for the next period, so that has to be short.
const PERIOD_US: u32 = 10_000;

/// The process is free again once this is dropped.
pub(crate) struct Quota {
    group: PathBuf,
    pid: u32,
}

impl Quota {
    /// Holds a process to a share of one core.
    pub(crate) fn set(pid: u32, cores: f64) -> anyhow::Result<Self> {
        let quota_us = (cores * f64::from(PERIOD_US)) as u32;
        let (root, mut settings) = match Path::new("/sys/fs/cgroup/cpu").is_dir() {
            true => (
                "/sys/fs/cgroup/cpu",
                vec![
                    ("cpu.cfs_period_us", PERIOD_US.to_string()),
                    ("cpu.cfs_quota_us", quota_us.to_string()),
                ],
            ),
            false => ("/sys/fs/cgroup", vec![("cpu.max", format!("{quota_us} {PERIOD_US}"))]),
        };
        settings.push(("cgroup.procs", pid.to_string()));
        let quota = Self { group: Path::new(root).join(format!("atoll-bench-{pid}")), pid };
        let failed =
            || format!("cannot set up the cgroup {}; this needs root", quota.group.display());
        fs::create_dir(&quota.group).with_context(failed)?;
        for (file, value) in settings {
            fs::write(quota.group.join(file), value).with_context(failed)?;
        }
        Ok(quota)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        let _ = fs::write(self.group.with_file_name("cgroup.procs"), self.pid.to_string());
        let _ = fs::remove_dir(&self.group);
    }
}
