//! The request that delivers an alert, as JSON or in Slack's format.

use bytes::Bytes;
use http::Request;
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};

use crate::policy::alerts::{Alert, AlertFormat};
use crate::util::clock::Time;
use crate::util::http_client;
use crate::util::text::printable;

pub(crate) fn request(alert: &Alert, payload: &Value, now: Time) -> http::Result<Request<Bytes>> {
    let body = match alert.format {
        AlertFormat::Json => payload.to_string(),
        AlertFormat::Slack => for_slack(payload).to_string(),
    };
    let mut request = Request::post(&alert.url).header(CONTENT_TYPE, "application/json");
    if let Some(key) = &alert.key {
        request = http_client::signed(request, key, &body, now);
    }
    request.body(body.into())
}

/// Plain text only, so that a user's name can be no link, mention or formatting.
fn for_slack(payload: &Value) -> Value {
    let [severity, rule, user, app, action, place, id] = [
        "severity",
        "rule",
        "user",
        "app",
        "request/action",
        "request/place",
        "id",
    ]
    .map(|member| {
        printable(
            payload
                .pointer(&format!("/event/{member}"))
                .and_then(Value::as_str)
                .unwrap_or_default(),
            120,
        )
    });
    let from = if place.is_empty() {
        place
    } else {
        format!(" from {place}")
    };
    let text =
        format!("Fraud event {id} in {app} ({severity}): {rule} on {action} by {user}{from}");
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    json!({
        "text": text,
        "mrkdwn": false,
        "blocks": [{"type": "section", "text": {"type": "plain_text", "text": text, "emoji": false}}],
    })
}
