//! Facts, history and policy in; a decision out.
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
use crate::domain::place::Place;
use crate::inspect::field::FieldValue;
use crate::policy::App;
use crate::policy::route::{Route, SIGN_IN, Then};
use crate::policy::signals::Severity;
use crate::policy::step_up::Tier;
use crate::util::clock::Time;

/// One request, as far as scoring is concerned.
#[derive(Clone, Copy)]
pub(crate) struct Case<'a> {
    pub(crate) app: &'a App,
    /// Every route that the request could be. There is usually one.
    pub(crate) matches: &'a [RouteMatch<'a>],
    pub(crate) now: Time,
    pub(crate) user: &'a str,
    pub(crate) session: u64,
    pub(crate) device: u64,
    pub(crate) address: IpAddr,
    pub(crate) place: &'a Place,
    pub(crate) agent: &'a Agent,
    pub(crate) confirmed_fraud: u32,
    pub(crate) fresh: Option<Fresh>,
    pub(crate) advice: &'a [EngineVerdict],
    pub(crate) population: &'a Population,
}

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

/// What an outside engine made of the request.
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
    /// Set where it is worth a fraud event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) severity: Option<Severity>,
    #[serde(default, skip_serializing_if = "serde_json::Value::is_null")]
    pub(crate) evidence: serde_json::Value,
}

#[derive(Clone, Debug)]
pub(crate) struct Decision<'a> {
    /// The strictest of the case's asks.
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
pub(crate) fn assess<'a>(case: &Case<'a>, profile: &Profile) -> Option<Decision<'a>> {
    let decisions = case
        .matches
        .iter()
        .enumerate()
        .map(|(place, matched)| score::score(case, place, matched, profile));
    decisions.rev().max_by_key(|it| {
        (
            it.has_effect(),
            it.outcome,
            it.tier.map(|tier| tier.score),
            it.score,
        )
    })
}

/// Scores a request and records it, as one step, so that parallel requests cannot slip under a
/// limit. If it passes, it is added to the totals; the receipt can take that back.
///
/// Gives nothing only for a case with no asks.
pub(crate) fn decide<'a>(
    case: &Case<'a>,
    profile: &mut Profile,
) -> Option<(Decision<'a>, Receipt)> {
    let decision = assess(case, profile)?;
    if decision.route.action != SIGN_IN {
        learn::note_request(case, profile);
    }
    if !decision.passes() {
        return Some((decision, Receipt::default()));
    }
    let receipt = learn::add_totals(case, profile);
    if decision.outcome <= Outcome::Fresh {
        learn::trust(case, profile);
    } else {
        shadow::learn_from(case, &decision, profile);
    }
    Some((decision, receipt))
}

/// Checks an approved request against the rules that no approval overrides, and records it as
/// sent. `reviewed` says that an analyst approved it, and `verified` that the person did.
pub(crate) fn settle<'a>(
    case: &Case<'a>,
    profile: &mut Profile,
    verified: bool,
    reviewed: bool,
) -> Result<Receipt, Box<Decision<'a>>> {
    let mildest_block = if reviewed {
        Outcome::Deny
    } else {
        Outcome::Review
    };
    if let Some(decision) =
        assess(case, profile).filter(|it| !it.passes() && it.outcome >= mildest_block)
    {
        return Err(Box::new(decision));
    }
    let receipt = learn::add_totals(case, profile);
    learn::trust(case, profile);
    if verified {
        learn::stepped_up(profile);
    }
    Ok(receipt)
}

/// How each rule of an ask came out, for `explain`: fired, not fired, or unknown.
pub(crate) fn trace(
    case: &Case<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Vec<Option<bool>> {
    score::trace(case, matched, profile)
}

#[cfg(test)]
mod tests;
