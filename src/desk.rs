//! The fraud desk: events, their review, the audit trail and alerts.

use std::sync::Arc;

use crate::hold::Hold;
use crate::node::Node;
use crate::policy::item::Section;
use crate::policy::signals::Severity;
use crate::policy::{App, Snapshot};
use crate::store::journal::record::Record;
use crate::store::ledger::attempts::Attempt;
use crate::store::{StoreError, Tx};

/// The desk's flags of `run`.
#[derive(Clone, clap::Args)]
#[group(id = "desk")]
pub(crate) struct Options {}

/// The `alerts` section of one app's policy.
#[derive(Debug, Default)]
pub(crate) struct Alerts;

impl Alerts {
    pub(crate) fn read(_top: &Section<'_>) -> Self {
        Self
    }
}

pub(crate) struct Desk;

impl Desk {
    pub(crate) fn new(_options: &Options) -> Result<Self, String> {
        Ok(Self)
    }

    /// Called on a worker for every decision and refusal, so it has to be quick.
    pub(crate) fn decided(&self, _record: &Record<'_>) {}

    /// Called at start-up, and on the watcher's thread at each reload.
    pub(crate) fn policy_loaded(&self, _snapshot: &Snapshot) {}
}

/// Starts the desk's background work, on the control thread.
pub(crate) fn start(_node: &Arc<Node>) {}

/// Saves what is only in memory, before the process ends.
pub(crate) async fn finish(_node: &Arc<Node>) {}

/// Called in the transaction that records a step-up attempt.
pub(crate) fn attempted(_tx: &mut Tx<'_>, _attempt: &Attempt) -> Result<(), StoreError> {
    Ok(())
}

/// Called in the transaction that makes a hold or changes its state.
pub(crate) fn hold_changed(_tx: &mut Tx<'_>, _hold: &Hold) -> Result<(), StoreError> {
    Ok(())
}

/// Called in the transaction in which `actor` changes a user's factors. `change` has no secret.
pub(crate) fn factors_changed(
    _tx: &mut Tx<'_>,
    _app: &App,
    _user: &str,
    _actor: &str,
    _change: &str,
) -> Result<(), StoreError> {
    Ok(())
}

/// Raises a fraud event about a hold: `lockout`, `not_me`, `deepfake` and the like.
pub(crate) fn raise(
    _tx: &mut Tx<'_>,
    _app: &App,
    _hold: &Hold,
    _rule: &str,
    _severity: Severity,
    _evidence: serde_json::Value,
) -> Result<(), StoreError> {
    Ok(())
}

/// Called in the transaction that erases a user.
pub(crate) fn erase(_tx: &mut Tx<'_>, _app: &str, _user: &str) -> Result<(), StoreError> {
    Ok(())
}

/// The desk's part of all that is stored about a user.
pub(crate) fn export(_tx: &mut Tx<'_>, _app: &str, _user: &str) -> Result<serde_json::Value, StoreError> {
    Ok(serde_json::Value::Null)
}
