//! Signing keys, and the policy in force.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::call::{self, Call, Error, Reply};
use super::change::AuditedReply;
use crate::policy::App;
use crate::policy::route::{Route, Rule, Then};
use crate::util::clock::{DAY, Time, parse_duration};

pub(super) fn list(call: &Call) -> Reply {
    let (keyring, now) = (call.shared.ledger.cache.keys.load(), Time::now());
    let keys = keyring.published(now).map(|key| {
        json!({
            "kid": key.id,
            "algorithm": key.algorithm,
            "signing": keyring.current(key.algorithm, now).is_some_and(|current| current.id == key.id),
            "created_at": key.created.to_string(),
            "signs_from": key.signs_from.to_string(),
            "published_until": key.published_until.map(|until| until.to_string()),
        })
    });
    call::list(keys, keyring.published(now).count() as i64)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rotation {
    lead: Option<String>,
    overlap: Option<String>,
}

pub(super) async fn rotate(call: &Call) -> AuditedReply {
    let Rotation { lead, overlap } = call.json()?;
    let read = |name, text: Option<String>, default| {
        text.map_or(Ok(default), |text| parse_duration(&text))
            .map_err(|help| Error::invalid(name, help))
    };
    let (lead, overlap) = (
        read("lead", lead, Duration::ZERO)?,
        read("overlap", overlap, DAY)?,
    );
    let rotated = call
        .commit(move |tx| Ok(tx.rotate_keys(lead, overlap)?))
        .await?;
    rotated.reply(|()| list(call))
}

pub(super) fn policy(call: &Call) -> Reply {
    let (snapshot, status) = (
        call.shared.policy.load(),
        call.shared.status.policy.lock().clone(),
    );
    let apps = snapshot
        .apps
        .iter()
        .filter(|app| call.operator.sees(&app.name))
        .map(|app| outline(app));
    // A mistake may be in any app's file.
    let told = |message| {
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
        "error": status.fault.map(|(message, since)| json!({"message": told(message), "since": since.to_string()})),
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
