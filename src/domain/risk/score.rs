//! Adds up signals, rules and advice for one route, and picks the tier and the outcome.

use smallvec::SmallVec;

use super::inputs::Reading;
use super::profile::Profile;
use super::{Case, Decision, Flag, Outcome, Reason, RouteMatch, detect};
use crate::policy::route::{Route, Rule, Then};
use crate::policy::step_up::Tier;

pub(super) fn score<'a>(
    case: &Case<'a>,
    place: usize,
    matched: &RouteMatch<'a>,
    profile: &Profile,
) -> Decision<'a> {
    let route = matched.route;
    let detected = detect::run(case, matched, profile);
    let mut reasons = detected.reasons;
    let mut flag = detected.flag;
    let mut then = None;
    for (rule, truth) in route
        .rules
        .iter()
        .zip(strictest(case, matched, profile, detected.bits))
    {
        if counts(rule, truth) {
            then = then.max(rule.then);
            flag = flag.max(if rule.event.is_some() {
                Flag::PossiblyFraudulent
            } else {
                Flag::Ok
            });
            reasons.push(Reason {
                doubted: truth.is_none(),
                severity: rule.event,
                ..reason(&rule.name, rule.score)
            });
        }
    }
    let advice = case
        .advice
        .iter()
        .filter(|advice| advice.score != 0 || advice.at_least.is_some());
    reasons.extend(advice.map(|it| Reason {
        evidence: serde_json::json!({"answer": it.detail}),
        ..reason(&it.name, it.score)
    }));

    let score = reasons
        .iter()
        .map(|reason| reason.score)
        .sum::<i32>()
        .clamp(0, 100);
    if route.at_least.is_some_and(|least| least > score) {
        reasons.push(reason("at_least", 0));
    }
    let floor = case
        .advice
        .iter()
        .filter_map(|advice| advice.at_least)
        .chain(then.map(Outcome::from))
        .max();
    let verify_first = then == Some(Then::VerifyAndReview);
    let reached = case
        .app
        .tiers
        .iter()
        .rfind(|tier| tier.score <= score.max(route.at_least.unwrap_or(0)));
    let tier = reached.or(case
        .app
        .tiers
        .first()
        .filter(|_| verify_first || floor == Some(Outcome::StepUp)));
    let outcome = match (floor, tier) {
        (Some(floor @ (Outcome::Review | Outcome::Deny)), _) => floor,
        (_, Some(tier)) if is_fresh(case, route, tier, detected.bits) => Outcome::Fresh,
        (_, Some(_)) => Outcome::StepUp,
        // A step-up was asked for, and there is no tier at which to have one.
        (Some(Outcome::StepUp), None) => Outcome::Deny,
        (_, None) => Outcome::Allow,
    };
    Decision {
        match_index: place,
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
    case: &Case<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Vec<Option<bool>> {
    strictest(
        case,
        matched,
        profile,
        detect::run(case, matched, profile).bits,
    )
    .to_vec()
}

/// A rule that cannot be evaluated counts unless all that it would do is lower the score.
fn counts(rule: &Rule, truth: Option<bool>) -> bool {
    truth.unwrap_or(rule.score >= 0 || rule.then.is_some())
}

/// The rules' results under whichever reading of the fields comes out worst.
fn strictest(
    case: &Case<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
    signals: u32,
) -> SmallVec<[Option<bool>; 8]> {
    let rules = &matched.route.rules;
    let results = Reading::all(case, matched, profile, signals).map(|reading| {
        rules
            .iter()
            .map(|rule| rule.when.holds(&reading))
            .collect::<SmallVec<_>>()
    });
    let weigh = |truths: &SmallVec<[Option<bool>; 8]>| {
        let fired = rules
            .iter()
            .zip(truths)
            .filter(|(rule, truth)| counts(rule, **truth));
        fired.fold((None, 0), |(then, score), (rule, _)| {
            (rule.then.max(then), score + rule.score)
        })
    };
    results
        .reduce(|worst, next| {
            if weigh(&next) > weigh(&worst) {
                next
            } else {
                worst
            }
        })
        .unwrap_or_default()
}

fn is_fresh(case: &Case<'_>, route: &Route, tier: &Tier, signals: u32) -> bool {
    let lasts = route
        .fresh_for
        .map_or(tier.fresh_for, |own| own.min(tier.fresh_for));
    case.fresh.is_some_and(|fresh| {
        fresh.tier >= tier.score && fresh.age < lasts && signals & !fresh.signals == 0
    })
}
