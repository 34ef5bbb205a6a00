//! Webhooks that announce new fraud events.

use aws_lc_rs::hmac;
use bytes::Bytes;
use http::Request;
use http::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::event::Event;
use crate::policy::App;
use crate::policy::identity::secure_url;
use crate::policy::item::{Item, Section};
use crate::policy::signals::Severity;
use crate::service::outbox::{Destination, Entry};
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;
use crate::util::text::printable;

const MIN_SECRET: usize = 16;

/// The `alerts` section of one app's policy.
#[derive(Debug, Default)]
pub(crate) struct Alerts(Vec<Hook>);

#[derive(Debug)]
struct Hook {
    name: String,
    url: String,
    key: Option<hmac::Key>,
    is_slack: bool,
    at_least: Severity,
    rules: Option<Vec<String>>,
}

impl Alerts {
    pub(crate) fn read(top: &Section<'_>) -> Self {
        Self(top.entries("alerts").into_iter().filter_map(|(_, item)| Hook::read(item)).collect())
    }

    pub(super) fn queue(&self, tx: &mut Tx<'_>, event: &Event) -> Result<(), StoreError> {
        let wants = |hook: &&Hook| {
            event.severity >= hook.at_least && hook.rules.as_ref().is_none_or(|rules| rules.contains(&event.rule))
        };
        self.0.iter().filter(wants).try_for_each(|hook| {
            tx.add_to_outbox(&Entry {
                app: event.request.app.clone(),
                user: Some(event.request.user.clone()),
                to: Destination::Alert(hook.name.clone()),
                payload: json!({"id": format!("event-{}", event.id), "type": "fraud_event", "event": event.view()}),
            })
        })
    }
}

impl Hook {
    fn read(item: Item<'_>) -> Option<Self> {
        let name = item.key().name();
        let section = item.section(&["url", "secret", "format", "at_least", "rules"])?;
        let url = section.required("url", secure_url);
        let is_slack = section.or("format", false, |item| item.choice(&[("json", false), ("slack", true)]));
        // A Slack URL is itself the secret, and Slack checks no signature.
        let secret = if is_slack { section.get("secret") } else { section.need("secret") };
        let key = secret.and_then(|item| {
            let secret = item.text()?;
            let help = format!("use at least {MIN_SECRET} random characters");
            item.key().require(secret.len() >= MIN_SECRET, "this secret is too short", help)?;
            Some(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
        });
        let at_least = section.or("at_least", Severity::High, |item| item.choice(&Severity::NAMES));
        let rules = section.maybe("rules", |item| item.some(Item::name));
        Some(Self { name: name?, url: url?, key, is_slack, at_least, rules })
    }
}

/// The call that delivers a queued alert. Nothing if the policy no longer has its hook.
pub(crate) fn alert_request(app: &App, name: &str, payload: &Value, now: Time) -> Option<http::Result<Request<Bytes>>> {
    let hook = app.alerts.0.iter().find(|hook| hook.name == name)?;
    let body = if hook.is_slack { for_slack(payload).to_string() } else { payload.to_string() };
    let mut request = Request::post(&hook.url).header(CONTENT_TYPE, "application/json");
    if let Some(key) = &hook.key {
        request = crate::util::http_client::signed(request, key, &body, now);
    }
    Some(request.body(body.into()))
}

/// Plain text only, so that a user's name can be no link, mention or formatting.
fn for_slack(payload: &Value) -> Value {
    let [severity, rule, user, app, action, place, id] =
        ["severity", "rule", "user", "app", "request/action", "request/place", "id"].map(|member| {
            printable(payload.pointer(&format!("/event/{member}")).and_then(Value::as_str).unwrap_or_default(), 120)
        });
    let from = if place.is_empty() { place } else { format!(" from {place}") };
    let text = format!("Fraud event {id} in {app} ({severity}): {rule} on {action} by {user}{from}");
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({
        "text": text,
        "mrkdwn": false,
        "blocks": [{"type": "section", "text": {"type": "plain_text", "text": text, "emoji": false}}],
    })
}
