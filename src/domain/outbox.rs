//! The stored form of a call to an outside service that must not be lost.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::util::clock::HOUR;

/// The longest wait between two tries.
pub(crate) const MAX_BACKOFF: Duration = HOUR;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OutboxMessage {
    pub(crate) app: String,
    /// Whom it is about.
    pub(crate) user: Option<String>,
    pub(crate) to: Destination,
    pub(crate) payload: serde_json::Value,
}

/// A name from the app's `alerts` or `engines`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Destination {
    Alert(String),
    Engine(String),
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alert(name) => write!(f, "alert:{name}"),
            Self::Engine(name) => write!(f, "feedback:{name}"),
        }
    }
}
