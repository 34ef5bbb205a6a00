//! Adds up signals, rules and engine verdicts for one route, and picks the tier and the outcome.

use smallvec::SmallVec;

use super::inputs::Reading;
use super::profile::Profile;
use super::{Decision, Flag, Outcome, Reason, RiskInput, RouteMatch, detect};
use crate::policy::route::{Route, Rule, Then};
use crate::policy::step_up::Tier;

pub(super) fn score<'a>(
    input: &RiskInput<'a>,
    match_index: usize,
    matched: &RouteMatch<'a>,
    profile: &Profile,
) -> Decision<'a> {
    let route = matched.route;
    let detected = detect::run(input, matched, profile);
    let mut reasons = detected.reasons;
    let mut flag = detected.flag;
    let mut then = None;
    let results = strictest(input, matched, profile, detected.bits);
    for (rule, result) in route.rules.iter().zip(results) {
        if counts(rule, result) {
            then = then.max(rule.then);
            if rule.event.is_some() {
                flag = flag.max(Flag::PossiblyFraudulent);
            }
            reasons.push(Reason {
                doubted: result.is_none(),
                severity: rule.event,
                ..reason(&rule.name, rule.score)
            });
        }
    }
    for verdict in input.engine_verdicts {
        if verdict.score != 0 || verdict.at_least.is_some() {
            reasons.push(Reason {
                evidence: serde_json::json!({"answer": verdict.detail}),
                ..reason(&verdict.name, verdict.score)
            });
        }
    }

    let sum: i32 = reasons.iter().map(|reason| reason.score).sum();
    let score = sum.clamp(0, 100);
    if route.at_least.is_some_and(|least| least > score) {
        reasons.push(reason("at_least", 0));
    }

    // The mildest outcome that the engines and the rules still allow.
    let engine_floor = input
        .engine_verdicts
        .iter()
        .filter_map(|verdict| verdict.at_least)
        .max();
    let floor = engine_floor.max(then.map(Outcome::from));
    let verify_first = then == Some(Then::VerifyAndReview);
    let tier_score = score.max(route.at_least.unwrap_or(0));
    let mut tier = input
        .app
        .tiers
        .iter()
        .rfind(|tier| tier.score <= tier_score);
    let needs_step_up = verify_first || floor == Some(Outcome::StepUp);
    if tier.is_none() && needs_step_up {
        tier = input.app.tiers.first();
    }

    let outcome = match (floor, tier) {
        (Some(floor @ (Outcome::Review | Outcome::Deny)), _) => floor,
        (_, Some(tier)) if is_fresh(input, route, tier, detected.bits) => Outcome::Fresh,
        (_, Some(_)) => Outcome::StepUp,
        // A step-up was asked for, and there is no tier at which to have one.
        (Some(Outcome::StepUp), None) => Outcome::Deny,
        (_, None) => Outcome::Allow,
    };
    Decision {
        match_index,
        route,
        outcome,
        score,
        tier,
        verify_first,
        reasons,
        signals: detected.bits,
        flag,
    }
}

pub(super) fn reason(name: &str, score: i32) -> Reason {
    Reason {
        name: name.to_owned(),
        score,
        doubted: false,
        severity: None,
        evidence: serde_json::Value::Null,
    }
}

pub(super) fn trace(
    input: &RiskInput<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Vec<Option<bool>> {
    let signals = detect::run(input, matched, profile).bits;
    strictest(input, matched, profile, signals).to_vec()
}

/// A rule that cannot be evaluated counts unless all that it would do is lower the score.
fn counts(rule: &Rule, result: Option<bool>) -> bool {
    result.unwrap_or(rule.score >= 0 || rule.then.is_some())
}

/// The rules' results under whichever reading of the fields comes out worst.
fn strictest(
    input: &RiskInput<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
    signals: u32,
) -> SmallVec<[Option<bool>; 8]> {
    let rules = &matched.route.rules;
    let by_reading = Reading::all(input, matched, profile, signals).map(|reading| {
        rules
            .iter()
            .map(|rule| rule.when.holds(&reading))
            .collect::<SmallVec<_>>()
    });
    let strictness = |results: &SmallVec<[Option<bool>; 8]>| {
        let fired = rules
            .iter()
            .zip(results)
            .filter(|(rule, result)| counts(rule, **result));
        fired.fold((None, 0), |(then, score), (rule, _)| {
            (rule.then.max(then), score + rule.score)
        })
    };
    by_reading
        .reduce(|worst, next| {
            if strictness(&next) > strictness(&worst) {
                next
            } else {
                worst
            }
        })
        .unwrap_or_default()
}

/// Whether an earlier verification is strong enough, recent enough, and saw all of these signals.
fn is_fresh(input: &RiskInput<'_>, route: &Route, tier: &Tier, signals: u32) -> bool {
    let lifetime = route
        .fresh_for
        .map_or(tier.fresh_for, |own| own.min(tier.fresh_for));
    input.fresh.is_some_and(|fresh| {
        let new_signals = signals & !fresh.signals;
        fresh.tier >= tier.score && fresh.age < lifetime && new_signals == 0
    })
}
