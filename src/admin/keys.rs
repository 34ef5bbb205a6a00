//! Signing keys.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::call::{self, Call, Reply};
use super::change::AuditedReply;
use super::error::Error;

use crate::util::clock::{DAY, Time, parse_duration};

pub(super) fn list(call: &Call) -> Reply {
    let keyring = call.shared.ledger.cache.keys.load();
    let now = Time::now();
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
    let lead = read("lead", lead, Duration::ZERO)?;
    let overlap = read("overlap", overlap, DAY)?;
    let rotated = call
        .commit(move |tx| Ok(tx.rotate_keys(lead, overlap)?))
        .await?;
    rotated.reply(|()| list(call))
}
