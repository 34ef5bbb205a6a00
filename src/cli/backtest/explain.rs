//! One decision, rule by rule.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;

use super::event::{self, Event};
use super::{Simulator, report};
use crate::domain::place::Place;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{Decision, Outcome, Reason, RouteMatch};
use crate::policy::App;
use crate::policy::route::{Route, Rule, Then};
use crate::store::decision_log::record::Record;
use crate::util::text::printable;

const MAX_SHOWN: usize = 400;

#[derive(Serialize)]
pub(crate) struct Explanation {
    action: String,
    outcome: Outcome,
    score: i32,
    tier: Option<String>,
    /// The outcome is recorded, but the request passes.
    shadow: bool,
    /// Why it was never scored.
    refused: Option<String>,
    policy: String,
    time: String,
    user: String,
    from: String,
    browser: String,
    fields: BTreeMap<String, String>,
    checks: Vec<Check>,
}

#[derive(Serialize)]
struct Check {
    name: String,
    /// `fired`, `no`, or `unknown` for a rule that could not be evaluated.
    result: &'static str,
    /// `None` where it did not count.
    score: Option<i32>,
    when: String,
    evidence: Value,
}

impl Explanation {
    /// `None` for a request that no route guards.
    pub(crate) fn synthetic(
        simulator: &mut Simulator<'_>,
        event: &Event,
        matches: &[RouteMatch<'_>],
    ) -> Option<Self> {
        let app = simulator.app;
        let traces = simulator.trace(event, matches);
        let keep = |it: &Decision<'_>| {
            (
                it.match_index,
                it.outcome,
                it.score,
                it.tier.map(|it| it.name.clone()),
                it.reasons.clone(),
            )
        };
        let (index, outcome, score, tier, reasons) =
            simulator.simulate(event, matches, |decision| decision.map(keep))?;
        let RouteMatch { route, fields } = matches.get(index)?;
        Some(Self {
            action: route.action.clone(),
            outcome,
            score,
            tier,
            shadow: route.is_shadow,
            refused: None,
            policy: app.version.clone(),
            time: event.time.to_string(),
            user: event.user.to_string(),
            from: origin(event.address, &event.place),
            browser: event.agent.name(),
            fields: route.typed_fields(fields),
            checks: checks(Some((app, route)), &reasons, traces.get(index)?),
        })
    }

    /// What did not fire is shown only beside the very policy that decided.
    pub(crate) fn recorded(
        record: &Record<'_>,
        app: Option<&App>,
        fields: BTreeMap<String, String>,
    ) -> Self {
        let has_reason =
            |rule: &&Rule| record.reasons.iter().any(|reason| reason.name == rule.name);
        let policy = app
            .filter(|app| app.version == record.policy && record.refused.is_none())
            .and_then(|app| {
                let fit = |route: &&Route| {
                    std::cmp::Reverse(route.rules.iter().filter(has_reason).count())
                };
                Some((app, event::routes(app, &record.action).min_by_key(fit)?))
            });
        Self {
            action: record.action.to_string(),
            outcome: record.outcome,
            score: record.score,
            tier: record.tier.as_deref().map(str::to_owned),
            shadow: record.shadow,
            refused: record.refused.as_deref().map(str::to_owned),
            policy: record.policy.to_string(),
            time: record.time.to_string(),
            user: record.user.to_string(),
            from: origin(record.ip, &record.place),
            browser: Agent::parse(&record.user_agent, "").name(),
            fields,
            checks: checks(policy, &record.reasons, &[]),
        }
    }

    pub(crate) fn write(&self, to: &mut impl Write) -> io::Result<()> {
        let tier = self
            .tier
            .as_ref()
            .map(|tier| format!(", tier {tier}"))
            .unwrap_or_default();
        let verdict = match &self.refused {
            Some(code) => format!("refused before it was scored ({code})"),
            None => format!("{}, score {}{tier}", self.outcome.name(), self.score),
        };
        let mode = if self.shadow {
            "; in shadow mode, so it passes"
        } else {
            ""
        };
        writeln!(
            to,
            "{}\n",
            printable(&format!("{}: {verdict}{mode}", self.action), MAX_SHOWN)
        )?;
        let shown = |texts: &[&str]| {
            texts
                .iter()
                .map(|text| printable(text, MAX_SHOWN))
                .collect::<Vec<_>>()
        };
        let Self {
            user,
            time,
            from,
            browser,
            policy,
            ..
        } = self;
        let facts = [
            ("user", user),
            ("time", time),
            ("from", from),
            ("browser", browser),
            ("policy", policy),
        ];
        let mut rows: Vec<_> = facts
            .iter()
            .map(|(name, value)| shown(&[name, value]))
            .collect();
        rows.extend(
            self.fields
                .iter()
                .map(|(name, value)| shown(&[&format!("fields.{name}"), value])),
        );
        report::columns(to, &rows, 2)?;
        writeln!(to)?;
        let row = |check: &Check| {
            let points = check
                .score
                .map(|score| format!("{score:+}"))
                .unwrap_or_default();
            let detail = if check.evidence.is_null() {
                check.when.clone()
            } else {
                check.evidence.to_string()
            };
            shown(&[check.result, &points, &check.name, &detail])
        };
        report::columns(to, &self.checks.iter().map(row).collect::<Vec<_>>(), 4)
    }
}

fn origin(address: std::net::IpAddr, place: &Place) -> String {
    format!("{address} {}", place.name()).trim_end().to_owned()
}

/// Every signal and rule of the route, and then any other reason.
fn checks(
    policy: Option<(&App, &Route)>,
    reasons: &[Reason],
    trace: &[Option<bool>],
) -> Vec<Check> {
    let check = |name: &str, when: String, reason: Option<&Reason>, is_unknown: bool| Check {
        name: name.to_owned(),
        result: match reason {
            _ if is_unknown || reason.is_some_and(|reason| reason.doubted) => "unknown",
            Some(_) => "fired",
            None => "no",
        },
        score: reason.map(|reason| reason.score),
        when,
        evidence: reason
            .map(|reason| reason.evidence.clone())
            .unwrap_or_default(),
    };
    let mut rest: Vec<_> = reasons.iter().collect();
    // A rule may have the name of a signal, but only a signal has evidence.
    let mut take = |name: &str, is_signal: bool| {
        let index = rest
            .iter()
            .position(|it| it.name == name && it.evidence.is_null() != is_signal);
        index.map(|index| rest.remove(index))
    };
    let mut all = Vec::new();
    if let Some((app, route)) = policy {
        let signals = app.signals.on.iter().map(|enabled| enabled.signal.name());
        all.extend(signals.map(|name| check(name, String::new(), take(name, true), false)));
        for (index, rule) in route.rules.iter().enumerate() {
            let then = match rule.then {
                Some(Then::Deny) => "; then deny",
                Some(Then::Review) => "; then review",
                Some(Then::VerifyAndReview) => "; then verify_and_review",
                None => "",
            };
            let when = format!("{}{then}", rule.when.text.trim());
            all.push(check(
                &rule.name,
                when,
                take(&rule.name, false),
                trace.get(index) == Some(&None),
            ));
        }
    }
    all.extend(
        rest.into_iter()
            .map(|reason| check(&reason.name, String::new(), Some(reason), false)),
    );
    all
}
