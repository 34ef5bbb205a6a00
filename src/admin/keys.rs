//! Signing keys, and the policy in force.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::call::{self, Call, Error, Reply};
use crate::clock::{DAY, Time, parse_duration};

pub(super) fn list(call: &Call<'_>) -> Reply {
    let (keyring, now) = (call.node.ledger.known.keys.load(), Time::now());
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

pub(super) async fn rotate(call: &Call<'_>) -> Reply {
    let Rotation { lead, overlap } = call.json()?;
    let read = |name, text: Option<String>, default| {
        text.map_or(Ok(default), |text| parse_duration(&text)).map_err(|help| Error::invalid(name, help))
    };
    let (lead, overlap) = (read("lead", lead, Duration::ZERO)?, read("overlap", overlap, DAY)?);
    call.node.ledger.write(move |tx| tx.rotate_keys(lead, overlap)).await?;
    list(call)
}

pub(super) fn policy(call: &Call<'_>) -> Reply {
    let (snapshot, status) = (call.node.policy.load(), call.node.policy_status.lock().clone());
    let apps =
        snapshot.apps.iter().map(|app| json!({"app": app.name, "version": app.version, "public_url": app.issuer()}));
    call::ok(&json!({
        "version": snapshot.version,
        "apps": apps.collect::<Vec<_>>(),
        "loaded_at": status.loaded.to_string(),
        "error": status.fault.map(|(message, since)| json!({"message": message, "since": since.to_string()})),
    }))
}
