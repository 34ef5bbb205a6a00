//! What the gateway keeps.
//!
//! The [`Ledger`] is durable before any answer that depends on it. [`History`] is read on every
//! guarded request, and is saved in the background. The [`DecisionLog`] is the append-only log of
//! decisions.

pub(crate) mod backup;
pub(crate) mod database;
pub(crate) mod decision_log;
pub(crate) mod folder;
pub(crate) mod history;
pub(crate) mod lease;
pub(crate) mod ledger;
pub(crate) mod postgres;
mod progress;
pub(crate) mod sql;
mod sqlite;

pub(crate) use self::decision_log::DecisionLog;
pub(crate) use self::history::History;
pub(crate) use self::ledger::{Ledger, Tx};
use crate::domain::risk::profile::FormatError;
use crate::domain::token::vault::SealError;

/// None of these means "not found". Their texts are for the operator, and hold no secret.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store did not answer in time")]
    Timeout,
    #[error("the store has more work waiting than it can do in time")]
    Busy,
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error("the store holds something unreadable: {0}")]
    Damaged(String),
    #[error(
        "the {name} has schema version {found}, and this release knows versions up to {known}; upgrade Stepgate"
    )]
    Newer {
        name: &'static str,
        found: i64,
        known: i64,
    },
    #[error(
        "the master key does not open this installation; set STEPGATE_MASTER_KEY to the key that it was made with"
    )]
    WrongKey,
    #[error("{0}")]
    Moved(&'static str),
    #[error(
        "the history is full; raise --history-users or --history-in-memory, or the maxmemory of its Redis"
    )]
    HistoryFull,
}

impl StoreError {
    /// Whether a route's `on_outage` applies. It never does to what a flood of requests can bring about.
    pub(crate) fn is_outage(&self) -> bool {
        !matches!(self, Self::Busy | Self::HistoryFull)
    }
}

impl From<SealError> for StoreError {
    fn from(error: SealError) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<FormatError> for StoreError {
    fn from(error: FormatError) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<serde_json::Error> for StoreError {
    /// The parser's own text could quote a secret from the record.
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(format!(
            "a record does not parse at column {}",
            error.column()
        ))
    }
}

/// Whether an error, or one of its causes, is that no file descriptor is left. Clients can use them
/// all up, so this must not count as an outage of the store.
fn is_out_of_files(error: &(dyn std::error::Error + 'static)) -> bool {
    use rustix::io::Errno;

    std::iter::successors(Some(error), |error| error.source())
        .filter_map(|cause| Errno::from_io_error(cause.downcast_ref()?))
        .any(|errno| errno == Errno::MFILE || errno == Errno::NFILE)
}
