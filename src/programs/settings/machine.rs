//! How much memory the process may use, and the budget that fits it.

use crate::Config;
use bytesize::ByteSize;
use std::{fs, path::Path, process::Command, sync::OnceLock};
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::machine";

/// The default budget is this fraction of the memory, which leaves room for the relay and the kernel.
const DEFAULT_SHARE: u64 = 4;
/// Under pressure the process grows by up to this many budgets, which the storm checks.
const PEAK_PER_BUDGET: f64 = 1.25;

/// It is chosen once, because a running server's budget cannot change.
pub(crate) fn default_budget() -> usize {
    static BUDGET: OnceLock<usize> = OnceLock::new();
    *BUDGET.get_or_init(|| budget_for(usable_memory()))
}

/// Says what the budget is, and whether the machine can hold it.
pub(crate) fn log_budget(budget: usize, is_set: bool) {
    let (memory, size) = (usable_memory(), ByteSize(budget as u64));
    let of_memory = memory.map_or("an unknown amount".into(), |bytes| ByteSize(bytes).to_string());
    let origin = if is_set { "as set" } else { "by default" };
    info!(target: LOG_TARGET, "the memory budget is {size} {origin}; the process may use {of_memory}");
    if memory.is_some_and(|memory| size.0 as f64 * PEAK_PER_BUDGET > memory as f64) {
        warn!(target: LOG_TARGET, "the machine cannot hold a memory budget of {size}; lower --memory-budget");
    }
}

fn budget_for(memory: Option<u64>) -> usize {
    let largest = Config::default().memory_budget();
    memory.map_or(largest, |bytes| (bytes / DEFAULT_SHARE).min(largest as u64) as usize)
}

fn usable_memory() -> Option<u64> {
    if cfg!(target_os = "macos") {
        let output = Command::new("/usr/sbin/sysctl").args(["-n", "hw.memsize"]).output().ok()?;
        return str::from_utf8(&output.stdout).ok()?.trim().parse().ok();
    }
    linux_memory(Path::new("/"))
}

/// The least of the machine's memory, and the limits of the process's cgroup and of those above it.
fn linux_memory(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let mut limits = Vec::new();
    if let Some(kib) = number_after(&read("proc/meminfo".as_ref()), "MemTotal:") {
        limits.push(kib.saturating_mul(1024));
    }
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (mount, files, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", &["memory.max", "memory.high"][..], group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..], group)
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            // Version 1 gives this for parents that a container cannot see.
            let statistics = read(&Path::new(mount).join(group).join("memory.stat"));
            if let Some(bytes) = number_after(&statistics, "hierarchical_memory_limit ") {
                limits.push(bytes);
            }
            for file in files {
                // Without a limit the file says "max".
                if let Ok(bytes) = read(&Path::new(mount).join(group).join(file)).trim().parse() {
                    limits.push(bytes);
                }
            }
        }
    }
    limits.into_iter().min()
}

fn number_after(text: &str, label: &str) -> Option<u64> {
    text.split_once(label)?.1.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACHINE: (&str, &str) = ("proc/meminfo", "MemTotal:  1048576 kB\nMemFree: 1 kB\n");

    fn budget_in_mib(files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        budget_for(linux_memory(root.path())) >> 20
    }

    #[test]
    fn the_budget_is_a_quarter_of_the_machine_up_to_512_mib() {
        assert_eq!(budget_in_mib(&[MACHINE]), 256);
        assert_eq!(budget_in_mib(&[("proc/meminfo", "MemTotal: 99999999 kB")]), 512);
        assert_eq!(budget_in_mib(&[]), 512);
    }

    #[test]
    fn a_cgroup_or_its_parent_lowers_it() {
        let service = [
            MACHINE,
            ("proc/self/cgroup", "0::/system.slice/gateway.service\n"),
            ("sys/fs/cgroup/system.slice/gateway.service/memory.max", "max\n"),
            ("sys/fs/cgroup/system.slice/memory.max", "268435456\n"),
        ];
        assert_eq!(budget_in_mib(&service), 64);
        // In a container the process's own group is mounted as the root.
        let version_1 = [
            MACHINE,
            ("proc/self/cgroup", "5:cpu:/a\n4:memory:/docker/1f\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "134217728\n"),
        ];
        assert_eq!(budget_in_mib(&version_1), 32);
        let parent =
            ("sys/fs/cgroup/memory/memory.stat", "rss 1\nhierarchical_memory_limit 67108864\n");
        assert_eq!(budget_in_mib(&[&version_1[..], &[parent]].concat()), 16);
    }
}
