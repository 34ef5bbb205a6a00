//! The policy in force.

use serde_json::{Value, json};

use super::call::{self, Call, Reply};
use crate::policy::App;
use crate::policy::route::{Route, Rule, Then};

pub(super) fn get(call: &Call) -> Reply {
    let snapshot = call.shared.policy.load();
    let status = call.shared.status.policy.lock().clone();
    let apps = snapshot
        .apps
        .iter()
        .filter(|app| call.operator.sees(&app.name))
        .map(|app| outline(app));
    // The error may quote any app's file, so a caller who is limited to some apps does not see it.
    let redact = |message| {
        if call.operator.apps.is_none() {
            message
        } else {
            "a policy file has mistakes".to_owned()
        }
    };
    call::ok(&json!({
        "version": snapshot.version,
        "apps": apps.collect::<Vec<_>>(),
        "loaded_at": status.loaded.to_string(),
        "error": status.fault.map(|(message, since)| json!({"message": redact(message), "since": since.to_string()})),
    }))
}

/// What an app's policy does. It is made from the compiled policy, since the file may hold secrets.
fn outline(app: &App) -> Value {
    let rule = |rule: &Rule| {
        let then = rule.then.map(|then| match then {
            Then::Review => "review",
            Then::VerifyAndReview => "verify_and_review",
            Then::Deny => "deny",
        });
        json!({"name": rule.name, "score": rule.score, "then": then, "event": rule.event})
    };
    let route = |route: &Route| {
        let at_least = app
            .tiers
            .iter()
            .find(|tier| Some(tier.score) == route.at_least)
            .map(|tier| &tier.name);
        let rules: Vec<_> = route.rules.iter().map(rule).collect();
        json!({"action": route.action, "shadow": route.is_shadow, "at_least": at_least, "rules": rules})
    };
    let tiers = app.tiers.iter().map(|tier| {
        json!({"name": tier.name, "score": tier.score, "verify": tier.verify, "fresh_for": tier.fresh_for.as_secs()})
    });
    let signals = app
        .signals
        .on
        .iter()
        .map(|on| json!({"name": on.signal.name(), "score": on.score}));
    json!({
        "app": app.name,
        "version": app.version,
        "public_url": app.issuer(),
        "mode": if app.is_shadow { "shadow" } else { "enforce" },
        "tiers": tiers.collect::<Vec<_>>(),
        "signals": signals.collect::<Vec<_>>(),
        "routes": app.routes.iter().map(route).collect::<Vec<_>>(),
    })
}
