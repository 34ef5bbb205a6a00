//! Outside risk engines.

use crate::hold::Hold;
use crate::policy::App;
use crate::policy::item::Section;
use crate::policy::route::Route;
use crate::store::ledger::attempts::Attempt;
use crate::store::{StoreError, Tx};

/// The `engines` section of one app's policy.
#[derive(Debug, Default)]
pub(crate) struct Engines;

/// What lasts across requests and reloads.
#[derive(Default)]
pub(crate) struct Runtime;

impl Engines {
    pub(crate) fn read(_top: &Section<'_>, _routes: &[&Route]) -> Self {
        Self
    }
}

/// Called in the transaction that records a step-up attempt.
pub(crate) fn attempted(_tx: &mut Tx<'_>, _app: &App, _hold: &Hold, _attempt: &Attempt) -> Result<(), StoreError> {
    Ok(())
}

/// Called in the transaction in which an analyst, or the user, says whether a decision was fraud.
pub(crate) fn judged(_tx: &mut Tx<'_>, _app: &App, _judgement: &Judgement<'_>) -> Result<(), StoreError> {
    Ok(())
}

pub(crate) struct Judgement<'a> {
    pub(crate) decision: &'a str,
    pub(crate) user: &'a str,
    pub(crate) action: &'a str,
    pub(crate) address: Option<std::net::IpAddr>,
    pub(crate) advice: &'a [crate::risk::Advice],
    pub(crate) flag: crate::risk::Flag,
}
