//! What Linux knows of a process, and where it lets one run.

use std::collections::HashMap;
use std::fs;
use std::process::Command;

/// `/proc/PID/stat` counts in hundredths of a second.
const TICK_MICROS: f64 = 10_000.0;

/// The processor time that some processes have used so far.
pub(crate) struct Clock {
    /// Exact, but a thread that ends takes its time with it.
    by_thread: HashMap<String, f64>,
    user: f64,
    kernel: f64,
}

/// In microseconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Spent {
    pub(crate) total: f64,
    pub(crate) user: f64,
    pub(crate) kernel: f64,
}

impl Clock {
    pub(crate) fn read(processes: &[u32]) -> Self {
        let mut clock = Self {
            by_thread: HashMap::new(),
            user: 0.0,
            kernel: 0.0,
        };
        for id in processes {
            for thread in fs::read_dir(format!("/proc/{id}/task")).unwrap().flatten() {
                let Ok(stat) = fs::read_to_string(thread.path().join("schedstat")) else {
                    continue;
                };
                let nanos: f64 = stat.split(' ').next().unwrap().parse().unwrap();
                clock.by_thread.insert(
                    thread.file_name().to_string_lossy().into_owned(),
                    nanos / 1000.0,
                );
            }
            let stat = fs::read_to_string(format!("/proc/{id}/stat")).unwrap();
            let after_name: Vec<_> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
            clock.user += after_name[11].parse::<f64>().unwrap() * TICK_MICROS;
            clock.kernel += after_name[12].parse::<f64>().unwrap() * TICK_MICROS;
        }
        clock
    }

    pub(crate) fn since(&self, earlier: &Self) -> Spent {
        let (user, kernel) = (self.user - earlier.user, self.kernel - earlier.kernel);
        let exact: f64 = self
            .by_thread
            .iter()
            .map(|(id, now)| now - earlier.by_thread.get(id).unwrap_or(&0.0))
            .sum();
        // Beyond their rounding, the ticks can only be ahead by the time of threads that have ended.
        let total = if user + kernel > exact + 4.0 * TICK_MICROS {
            user + kernel
        } else {
            exact
        };
        Spent {
            total,
            user,
            kernel,
        }
    }
}

pub(crate) fn resident_megabytes(id: u32) -> f64 {
    status(id, "VmRSS:").parse::<f64>().unwrap() * 1024.0 / 1e6
}

fn status(id: u32, name: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next())
        .unwrap()
        .to_owned()
}

/// While this lives, the main thread and whatever it starts run on one core.
pub(crate) struct Pinned {
    before: String,
}

impl Pinned {
    pub(crate) fn to(core: &str) -> Self {
        let before = status(std::process::id(), "Cpus_allowed_list:");
        adjust(
            "taskset",
            &["--cpu-list", "--pid", core, &std::process::id().to_string()],
        );
        Self { before }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        adjust(
            "taskset",
            &[
                "--cpu-list",
                "--pid",
                &self.before,
                &std::process::id().to_string(),
            ],
        );
    }
}

/// Raises the limit on open files as far as it goes, for this process and those that it starts.
pub(crate) fn allow_all_files() {
    let limits = fs::read_to_string("/proc/self/limits").unwrap();
    let most = limits
        .lines()
        .find_map(|line| {
            line.strip_prefix("Max open files")?
                .split_whitespace()
                .nth(1)
        })
        .unwrap();
    adjust(
        "prlimit",
        &[
            &format!("--nofile={most}"),
            "--pid",
            &std::process::id().to_string(),
        ],
    );
}

fn adjust(program: &str, args: &[&str]) {
    let output = Command::new(program)
        .args(args)
        .output()
        .expect("util-linux is needed");
    assert!(
        output.status.success(),
        "{program}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}
