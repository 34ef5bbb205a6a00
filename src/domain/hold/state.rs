//! The states of a hold. [`Hold`](super::Hold) has the transitions between them.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
    Pending,
    InReview,
    Verified,
    Released,
    OutcomeUnknown,
    Failed,
    Cancelled,
    Expired,
}

impl State {
    pub(crate) const ALL: [Self; 8] = [
        Self::Pending,
        Self::InReview,
        Self::Verified,
        Self::Released,
        Self::OutcomeUnknown,
        Self::Failed,
        Self::Cancelled,
        Self::Expired,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::InReview => "in_review",
            Self::Verified => "verified",
            Self::Released => "released",
            Self::OutcomeUnknown => "outcome_unknown",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Expired => "expired",
        }
    }

    /// It may yet be sent.
    pub(crate) fn is_open(self) -> bool {
        matches!(self, Self::Pending | Self::InReview | Self::Verified)
    }
}
