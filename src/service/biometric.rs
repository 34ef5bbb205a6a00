//! Runs biometric checks: starts one at a provider, and gets its result into the ledger.
//!
//! ```text
//! start ─ hosted ──► webhook or poll ─► fetch ─┐
//!       └ relayed ─► relay ────────────────────┴► Finding ─► decide ─► verify::biometric
//! ```

mod poll;
mod provider;
mod webhook;

use std::sync::Arc;

use arc_swap::ArcSwap;

pub(crate) use self::provider::ProviderService;
use self::webhook::EarlySessions;
pub(crate) use self::webhook::WebhookError;
use super::HoldError;
use crate::policy::{App, Snapshot};
use crate::providers::mail::Mailer;
use crate::store::{History, Ledger, StoreError};
use crate::util::metrics::Metrics;

pub(crate) struct Biometrics {
    policy: Arc<ArcSwap<Snapshot>>,
    ledger: Arc<Ledger>,
    history: Arc<dyn History>,
    metrics: Arc<Metrics>,
    mailer: Option<Arc<Mailer>>,
    early_sessions: EarlySessions,
}

impl Biometrics {
    pub(crate) fn new(
        policy: Arc<ArcSwap<Snapshot>>,
        ledger: Arc<Ledger>,
        history: Arc<dyn History>,
        metrics: Arc<Metrics>,
        mailer: Option<Arc<Mailer>>,
    ) -> Self {
        Self {
            policy,
            ledger,
            history,
            metrics,
            mailer,
            early_sessions: EarlySessions::default(),
        }
    }

    /// The biometric provider that an app's policy lists under this name.
    pub(crate) fn provider(
        self: &Arc<Self>,
        app: &Arc<App>,
        name: &str,
    ) -> Option<ProviderService> {
        let provider = app.step_up.biometrics.get(name)?.clone();
        Some(ProviderService {
            shared: Arc::clone(self),
            app: Arc::clone(app),
            name: name.to_owned(),
            provider,
        })
    }
}

#[derive(Debug)]
pub(crate) enum BiometricError {
    Hold(HoldError),
    /// The vendor is down, slow, rate-limiting or unintelligible.
    Unavailable,
    /// A capture came with no challenge waiting for it.
    NotStarted,
    Malformed(&'static str),
}

impl From<HoldError> for BiometricError {
    fn from(blocked: HoldError) -> Self {
        Self::Hold(blocked)
    }
}

impl From<StoreError> for BiometricError {
    fn from(error: StoreError) -> Self {
        Self::Hold(error.into())
    }
}
