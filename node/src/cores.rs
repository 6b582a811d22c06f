//! How much CPU a process may use.

use std::fs;
use std::path::Path;
use std::time::Duration;

/// The cores of the machine, or the quota of the process's cgroup if that is less. The standard
/// library heeds a quota too, but rounds it to whole cores.
pub(crate) fn available() -> f64 {
    let whole = std::thread::available_parallelism().map_or(1, usize::from) as f64;
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    quota("/sys/fs/cgroup".as_ref(), &groups).filter(|cores| *cores < whole + 1.0).unwrap_or(whole)
}

/// The CPU time that a node reports as its load. Only one thread at a time can be in the sequencer,
/// so a node whose sequencer is always busy is full, however many of its cores are idle.
pub(crate) fn load_seconds(process_seconds: f64, sequencer: Duration, cores: f64) -> f64 {
    process_seconds.max(sequencer.as_secs_f64() * cores)
}

/// The smallest quota of the process's groups and those above them. A container sees its own group
/// as the root, whatever path `groups` gives.
fn quota(root: &Path, groups: &str) -> Option<f64> {
    let folders = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let mount = match controllers {
            "" => root.to_owned(),
            _ if controllers.split(',').any(|name| name == "cpu") => root.join("cpu"),
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        Some(groups.map(move |group| mount.join(group)))
    });
    folders.flatten().filter_map(|folder| quota_in(&folder)).min_by(f64::total_cmp)
}

fn quota_in(folder: &Path) -> Option<f64> {
    let read = |name| fs::read_to_string(folder.join(name)).ok();
    let version_1 = || Some(read("cpu.cfs_quota_us")? + &read("cpu.cfs_period_us")?);
    let text = read("cpu.max").or_else(version_1)?;
    // No quota is `max` in version 2, and -1 in version 1.
    let mut numbers = text.split_whitespace().map(|number| number.parse::<u64>().ok());
    Some(numbers.next()?? as f64 / numbers.next()?? as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quota_with(groups: &str, files: &[(&str, &str)]) -> Option<f64> {
        let root = tempfile::tempdir().unwrap();
        for (name, content) in files {
            let file = root.path().join(name);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, content).unwrap();
        }
        quota(root.path(), groups)
    }

    #[test]
    fn a_busy_sequencer_fills_a_node_with_idle_cores() {
        assert_eq!(load_seconds(3.0, Duration::from_secs(1), 16.0), 16.0);
        assert_eq!(load_seconds(3.0, Duration::from_millis(100), 16.0), 3.0);
    }

    #[test]
    fn a_quota_counts_with_its_fraction_in_both_versions() {
        assert_eq!(quota_with("0::/\n", &[("cpu.max", "20000 100000\n")]), Some(0.2));
        assert_eq!(quota_with("0::/\n", &[("cpu.max", "max 100000\n")]), None);
        let nested = [("pod/cpu.max", "150000 100000\n"), ("pod/c/cpu.max", "max 100000\n")];
        assert_eq!(quota_with("0::/pod/c\n", &nested), Some(1.5));

        let groups = "5:memory:/pod/c\n3:cpu,cpuacct:/pod/c\n";
        let files =
            |quota| [("cpu/cpu.cfs_quota_us", quota), ("cpu/cpu.cfs_period_us", "100000\n")];
        assert_eq!(quota_with(groups, &files("80000\n")), Some(0.8));
        assert_eq!(quota_with(groups, &files("-1\n")), None);
    }
}
