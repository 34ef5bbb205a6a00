//! What all the threads of one running gateway share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arc_swap::ArcSwap;
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::clock::Time;
use crate::desk::Desk;
use crate::geo::Atlas;
use crate::identity::jwks::KeySets;
use crate::identity::whoami;
use crate::limits::Limits;
use crate::mail::Mailer;
use crate::metrics::Metrics;
use crate::policy::Snapshot;
use crate::store::{History, Journal, Ledger};
use crate::{biometric, engine};

pub(crate) struct Node {
    pub(crate) policy: Arc<ArcSwap<Snapshot>>,
    pub(crate) policy_status: Mutex<PolicyStatus>,
    pub(crate) atlas: Arc<ArcSwap<Atlas>>,
    pub(crate) ledger: Ledger,
    pub(crate) history: Box<dyn History>,
    pub(crate) journal: Journal,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) mailer: Option<Arc<Mailer>>,
    pub(crate) key_sets: KeySets,
    pub(crate) whoami: whoami::Answers,
    pub(crate) desk: Desk,
    pub(crate) engines: engine::Runtime,
    pub(crate) biometrics: biometric::Runtime,
    pub(crate) limits: Limits,
    pub(crate) trusted: Vec<IpNet>,
    /// Bytes of guarded bodies that are in memory.
    pub(crate) body_bytes: Arc<AtomicUsize>,
    pub(crate) is_draining: AtomicBool,
}

#[derive(Clone, Default)]
pub(crate) struct PolicyStatus {
    pub(crate) loaded: Time,
    /// What is wrong with the files now, one line a mistake, and since when.
    pub(crate) fault: Option<(String, Time)>,
}
