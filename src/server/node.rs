//! What all the threads of one running gateway share.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use arc_swap::ArcSwap;
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::policy::Snapshot;
use crate::providers::geoip::Atlas;
use crate::providers::jwks::KeySets;
use crate::providers::mail::Mailer;
use crate::service::biometric::Biometrics;
use crate::service::engines::Engines;
use crate::service::fraud::Desk;
use crate::service::identity::whoami;
use crate::service::outbox::Outbox;
use crate::store::ledger::nodes::Report;
use crate::store::{History, Journal, Ledger};
use crate::util::clock::Time;
use crate::util::limits::Limits;
use crate::util::metrics::Metrics;

pub(crate) struct Node {
    pub(crate) policy: Arc<ArcSwap<Snapshot>>,
    pub(crate) policy_status: Mutex<PolicyStatus>,
    pub(crate) atlas: Arc<ArcSwap<Atlas>>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) history: Arc<dyn History>,
    pub(crate) journal: Journal,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) mailer: Option<Arc<Mailer>>,
    pub(crate) key_sets: KeySets,
    pub(crate) whoami: whoami::Answers,
    pub(crate) desk: Desk,
    pub(crate) engines: Arc<Engines>,
    pub(crate) biometrics: Arc<Biometrics>,
    pub(crate) outbox: Arc<Outbox>,
    pub(crate) limits: Limits,
    pub(crate) trusted: Vec<IpNet>,
    /// Bytes of guarded bodies that are in memory.
    pub(crate) body_bytes: Arc<AtomicUsize>,
    pub(crate) is_draining: AtomicBool,
}

impl Node {
    pub(crate) fn report(&self) -> Report {
        static NAME: LazyLock<String> = LazyLock::new(|| {
            let host = std::fs::read_to_string("/proc/sys/kernel/hostname").or_else(|_| std::env::var("HOSTNAME"));
            format!("{}:{}", host.as_deref().unwrap_or("node").trim(), std::process::id())
        });
        let (policy, status) = (self.policy.load(), self.policy_status.lock());
        Report {
            name: NAME.clone(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            time: Time::now(),
            is_draining: self.is_draining.load(Relaxed),
            policy: policy.version.clone(),
            policy_loaded: status.loaded,
            has_policy_error: status.fault.is_some(),
            apps: policy.apps.iter().map(|app| (app.name.clone(), app.version.clone())).collect(),
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct PolicyStatus {
    pub(crate) loaded: Time,
    /// What is wrong with the files now, one line a mistake, and since when.
    pub(crate) fault: Option<(String, Time)>,
}
