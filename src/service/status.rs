//! How this node is doing, as it tells the admin API and the rest of its cluster.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::policy::Snapshot;
use crate::store::ledger::nodes::Report;
use crate::util::clock::Time;

#[derive(Default)]
pub(crate) struct NodeStatus {
    pub(crate) policy: Mutex<PolicyStatus>,
    is_draining: AtomicBool,
}

#[derive(Clone, Default)]
pub(crate) struct PolicyStatus {
    pub(crate) loaded: Time,
    /// What is wrong with the files now, one line a mistake, and since when.
    pub(crate) fault: Option<(String, Time)>,
}

impl NodeStatus {
    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    pub(crate) fn start_draining(&self) {
        self.is_draining.store(true, Relaxed);
    }

    pub(crate) fn report(&self, policy: &Snapshot) -> Report {
        static NAME: LazyLock<String> = LazyLock::new(|| {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname")
                .or_else(|_| std::env::var("HOSTNAME"));
            format!(
                "{}:{}",
                host.as_deref().unwrap_or("node").trim(),
                std::process::id()
            )
        });
        let status = self.policy.lock();
        Report {
            name: NAME.clone(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            time: Time::now(),
            is_draining: self.is_draining(),
            policy: policy.version.clone(),
            policy_loaded: status.loaded,
            has_policy_error: status.fault.is_some(),
            apps: policy
                .apps
                .iter()
                .map(|app| (app.name.clone(), app.version.clone()))
                .collect(),
        }
    }
}
