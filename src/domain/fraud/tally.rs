//! Counts of what becomes of guarded requests, for the overview.

use crate::domain::hold::{Hold, Kind, State};
use crate::domain::risk::Reason;
use crate::util::clock::Time;

/// A held request is counted again when it ends, as passed, abandoned or failed.
pub(crate) const OUTCOMES: [&str; 6] =
    ["allowed", "held", "denied", "passed", "abandoned", "failed"];

/// Every name in it comes from the policy, which bounds how many there are.
pub(crate) struct Tally {
    pub(crate) app: String,
    pub(crate) action: String,
    pub(crate) rule: String,
    pub(crate) fate: &'static str,
    pub(crate) amount: i64,
}

impl Tally {
    pub(crate) fn new(
        app: &str,
        action: &str,
        rule: &str,
        fate: &'static str,
        amount: i64,
    ) -> Self {
        Self {
            app: app.to_owned(),
            action: action.to_owned(),
            rule: rule.to_owned(),
            fate,
            amount,
        }
    }

    /// The counts to add when a hold enters its current state.
    pub(crate) fn of_hold(hold: &Hold, now: Time) -> Vec<Self> {
        let about = &hold.about;
        if about.kind == Kind::Account {
            return Vec::new();
        }
        let fate = match hold.state(now) {
            State::Released => "passed",
            State::Cancelled | State::Expired => "abandoned",
            State::Failed => "failed",
            State::Pending | State::InReview | State::Verified | State::OutcomeUnknown => {
                return Vec::new();
            }
        };
        rules(&about.reasons)
            .map(|rule| Self::new(&about.app, &about.action, rule, fate, 1))
            .collect()
    }
}

/// The names under which a request is counted. The empty one stands for the request itself.
pub(crate) fn rules(reasons: &[Reason]) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(reasons.iter().map(|reason| reason.name.as_str()))
}
