//! What is stored about outside risk engines, and how their settings meet the risk model.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::risk::{Outcome, RouteMatch};
use crate::policy::engines::feedback::FeedbackEvent;
use crate::policy::engines::mapping::MinOutcome;
use crate::policy::route::Route;
use crate::util::clock::Time;

/// What became of a request. It is the payload of an outbox message.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Feedback {
    pub(crate) id: String,
    pub(crate) time: Time,
    pub(crate) event: FeedbackEvent,
    pub(crate) app: String,
    pub(crate) action: String,
    pub(crate) decision: String,
    pub(crate) reference: Option<String>,
    pub(crate) attempt: Option<FeedbackAttempt>,
    pub(crate) user: Option<String>,
    pub(crate) address: Option<IpAddr>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FeedbackAttempt {
    pub(crate) method: String,
    /// The name of the attempt's result.
    pub(crate) result: String,
}

impl From<MinOutcome> for Outcome {
    fn from(outcome: MinOutcome) -> Self {
        match outcome {
            MinOutcome::Allow => Self::Allow,
            MinOutcome::StepUp => Self::StepUp,
            MinOutcome::Review => Self::Review,
            MinOutcome::Deny => Self::Deny,
        }
    }
}

/// Lets the policy select the engines for a request's matched routes.
impl AsRef<Route> for RouteMatch<'_> {
    fn as_ref(&self) -> &Route {
        self.route
    }
}
