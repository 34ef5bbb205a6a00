//! What can be measured. Each section starts its own processes, and prints its own tables.

mod cluster;
mod growth;
mod latency;
mod memory;
mod soak;
mod throughput;
mod time;

use crate::Settings;
use crate::report::Score;

pub(crate) struct Section {
    pub(crate) name: &'static str,
    /// Those that can be asked for alone.
    pub(crate) rows: &'static [&'static str],
    pub(crate) run: fn(&Settings) -> Vec<Score>,
}

pub(crate) const SECTIONS: &[Section] = &[
    Section {
        name: "time",
        rows: &["get", "form", "json", "fresh", "tls", "download"],
        run: time::run,
    },
    Section {
        name: "latency",
        rows: &[],
        run: latency::run,
    },
    Section {
        name: "memory",
        rows: &[],
        run: memory::run,
    },
    Section {
        name: "cycles",
        rows: &[],
        run: throughput::cycles,
    },
    Section {
        name: "workers",
        rows: &[],
        run: throughput::workers,
    },
    Section {
        name: "growth",
        rows: &["routes", "users", "holds"],
        run: growth::run,
    },
    Section {
        name: "cluster",
        rows: &[],
        run: cluster::run,
    },
    Section {
        name: "soak",
        rows: &[],
        run: soak::run,
    },
];
