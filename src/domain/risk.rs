//! Risk scoring: turns a request, its user's profile and the policy into a decision.
//!
//! Nothing here does I/O or reads a clock. Its one caller is `service::decide`.

pub(crate) mod agent;
mod detect;
mod inputs;
mod learn;
pub(crate) mod profile;
mod score;
pub(crate) mod series;
pub(crate) mod shadow;
pub(crate) mod unfamiliar;

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use self::agent::Agent;
pub(crate) use self::detect::Departure;
pub(crate) use self::learn::{FailedAttempt, Receipt};
use self::profile::Profile;
use self::unfamiliar::Population;
use crate::domain::credential::CredentialKinds;
use crate::domain::place::Place;
use crate::inspect::field::FieldValue;
use crate::policy::App;
use crate::policy::route::{Route, SIGN_IN, Then};
use crate::policy::signals::Severity;
use crate::policy::step_up::Tier;
use crate::util::clock::Time;

/// Everything that scoring knows about one request.
#[derive(Clone, Copy)]
pub(crate) struct RiskInput<'a> {
    pub(crate) app: &'a App,
    /// Every route that the request may be for. There is usually one.
    pub(crate) matches: &'a [RouteMatch<'a>],
    pub(crate) now: Time,
    pub(crate) user: &'a str,
    pub(crate) session: u64,
    pub(crate) credentials: CredentialKinds,
    pub(crate) device: u64,
    pub(crate) address: IpAddr,
    pub(crate) place: &'a Place,
    pub(crate) agent: &'a Agent,
    pub(crate) confirmed_fraud: u32,
    pub(crate) fresh: Option<Fresh>,
    pub(crate) engine_verdicts: &'a [EngineVerdict],
    pub(crate) population: &'a Population,
}

/// A route that a request matches, with the values of the fields that the route declares.
#[derive(Clone)]
pub(crate) struct RouteMatch<'a> {
    pub(crate) route: &'a Route,
    /// One for each of the route's fields.
    pub(crate) fields: SmallVec<[FieldValue; 2]>,
}

/// An earlier verification that the request presents.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fresh {
    /// The score of the tier that it met.
    pub(crate) tier: i32,
    pub(crate) age: Duration,
    /// The signals that had fired when it was earned, as bits.
    pub(crate) signals: u32,
}

/// An external risk engine's verdict on the request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct EngineVerdict {
    pub(crate) name: String,
    pub(crate) score: i32,
    /// The mildest outcome that the request may now have.
    pub(crate) at_least: Option<Outcome>,
    /// The engine's own words, for the operator.
    pub(crate) detail: String,
    /// The engine's own id for its answer, which feedback quotes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) reference: Option<String>,
}

/// From the mildest to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Outcome {
    Allow,
    /// It needed a step-up, and an earlier one still counts.
    Fresh,
    StepUp,
    Review,
    Deny,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Flag {
    #[default]
    Ok,
    PossiblyFraudulent,
    Fraudulent,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reason {
    pub(crate) name: String,
    pub(crate) score: i32,
    /// The rule could not be evaluated, and counted the stricter way.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) doubted: bool,
    /// Set if this reason raises a fraud event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) severity: Option<Severity>,
    #[serde(default, skip_serializing_if = "serde_json::Value::is_null")]
    pub(crate) evidence: serde_json::Value,
}

#[derive(Clone, Debug)]
pub(crate) struct Decision<'a> {
    /// The index of the route match that had the strictest result.
    pub(crate) match_index: usize,
    pub(crate) route: &'a Route,
    pub(crate) outcome: Outcome,
    pub(crate) score: i32,
    pub(crate) tier: Option<&'a Tier>,
    /// For a review: the person has to pass the tier's step-up first.
    pub(crate) verify_first: bool,
    pub(crate) reasons: Vec<Reason>,
    /// The signals that fired, as bits.
    pub(crate) signals: u32,
    pub(crate) flag: Flag,
}

/// Who has approved a held request.
#[derive(Clone, Copy)]
pub(crate) struct Approval {
    /// The user passed the step-up.
    pub(crate) by_owner: bool,
    pub(crate) by_analyst: bool,
}

/// The result of [`recheck`].
pub(crate) enum Rechecked<'a> {
    /// The request may be sent, and has been added to the totals.
    Passed(Receipt),
    /// A rule that the approval does not override stops it. The profile is unchanged.
    Blocked(Decision<'a>),
}

impl Outcome {
    pub(crate) const ALL: [Self; 5] = [
        Self::Allow,
        Self::Fresh,
        Self::StepUp,
        Self::Review,
        Self::Deny,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Fresh => "fresh",
            Self::StepUp => "step_up",
            Self::Review => "review",
            Self::Deny => "deny",
        }
    }
}

impl From<Then> for Outcome {
    fn from(then: Then) -> Self {
        if then == Then::Deny {
            Self::Deny
        } else {
            Self::Review
        }
    }
}

/// Scores a request without changing anything.
pub(crate) fn assess<'a>(input: &RiskInput<'a>, profile: &Profile) -> Option<Decision<'a>> {
    let decisions = input
        .matches
        .iter()
        .enumerate()
        .map(|(index, matched)| score::score(input, index, matched, profile));
    // Reversed, so that the first match wins a tie.
    decisions.rev().max_by_key(|decision| {
        let tier_score = decision.tier.map(|tier| tier.score);
        (
            decision.has_effect(),
            decision.outcome,
            tier_score,
            decision.score,
        )
    })
}

/// Scores a request and records it, as one step, so that parallel requests cannot slip under a
/// limit. If it passes, it is added to the totals; the receipt can take that back.
///
/// Returns `None` only if the request matches no route.
pub(crate) fn decide<'a>(
    input: &RiskInput<'a>,
    profile: &mut Profile,
) -> Option<(Decision<'a>, Receipt)> {
    let decision = assess(input, profile)?;
    if decision.route.action != SIGN_IN {
        learn::note_request(input, profile);
    }
    if !decision.passes() {
        return Some((decision, Receipt::default()));
    }
    let receipt = learn::add_totals(input, profile);
    if decision.outcome <= Outcome::Fresh {
        learn::trust(input, profile);
    } else {
        shadow::learn_from(input, &decision, profile);
    }
    Some((decision, receipt))
}

/// The check at release: scores an approved request again, against the rules that its approval
/// does not override. If it passes, it is recorded as sent.
pub(crate) fn recheck<'a>(
    input: &RiskInput<'a>,
    profile: &mut Profile,
    approval: Approval,
) -> Rechecked<'a> {
    let mildest_block = if approval.by_analyst {
        Outcome::Deny
    } else {
        Outcome::Review
    };
    if let Some(decision) = assess(input, profile)
        && !decision.passes()
        && decision.outcome >= mildest_block
    {
        return Rechecked::Blocked(decision);
    }
    let receipt = learn::add_totals(input, profile);
    learn::trust(input, profile);
    if approval.by_owner {
        learn::stepped_up(profile);
    }
    Rechecked::Passed(receipt)
}

/// How each rule of a matched route came out, for `explain`: fired, not fired, or unknown.
pub(crate) fn trace(
    input: &RiskInput<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Vec<Option<bool>> {
    score::trace(input, matched, profile)
}

#[cfg(test)]
mod tests;
