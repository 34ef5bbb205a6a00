//! A simulated biometric provider. It speaks the generic contract, and the visitor picks the result.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode};
use serde_json::{Value, json};

use crate::providers::biometric::webhook::signature;
use crate::proxy::Body;
use crate::proxy::response;
use crate::util::clock::Time;
use crate::util::html::escape;
use crate::util::{crypto, http_client};

/// The API key and the webhook secret. It guards nothing, since anyone may pick a pass.
const SECRET: &str = "simulated";
const MAX_CHECKS: usize = 256;
const CHOICES: [(&str, &str, &str); 4] = [
    (
        "pass",
        "Pass",
        "A live face that matches. The request goes through.",
    ),
    (
        "blurry",
        "Blurry",
        "A retry with guidance, and a lockout the second time.",
    ),
    (
        "grey",
        "Grey zone",
        "A weak match: a retry, and a review the second time.",
    ),
    (
        "deepfake",
        "Deepfake",
        "The request fails, and the fraud desk gets an alert.",
    ),
];

/// The demo serves it on a listener of its own, on one thread.
pub(super) struct Simulator {
    own_url: String,
    gateway_url: String,
    checks: RefCell<VecDeque<SimulatedCheck>>,
}

#[derive(Clone)]
struct SimulatedCheck {
    id: String,
    /// The body that started it.
    request_body: Value,
    choice: Option<&'static str>,
}

impl Simulator {
    /// `own_url` is that listener's, and `gateway_url` the bank's public one.
    pub(super) fn new(own_url: &str, gateway_url: &str) -> Self {
        Self {
            own_url: own_url.to_owned(),
            gateway_url: gateway_url.to_owned(),
            checks: RefCell::default(),
        }
    }

    /// Its entry under `providers`, as a one-line YAML map, if it is to be offered.
    pub(super) fn policy_entry(own_url: &str) -> Option<String> {
        Some(format!(
            "{{ type: generic, label: Simulated face check, base_url: \"{own_url}\", api_key: {SECRET}, \
             webhook_secret: {SECRET}, require_identity: false, max_starts: 100 }}"
        ))
    }

    pub(super) async fn handle(&self, request: Request<Bytes>) -> Response<Body> {
        let path: Vec<_> = request.uri().path().split('/').skip(1).collect();
        let has_key = request
            .headers()
            .get(AUTHORIZATION)
            .is_some_and(|key| *key == format!("Bearer {SECRET}"));
        let found = match (request.method().as_str(), path.as_slice()) {
            ("POST", ["checks"]) if has_key => self.create(request.body()),
            ("GET", ["checks", id]) if has_key => self
                .find(id)
                .map(|check| response::json(StatusCode::OK, &check.result())),
            ("GET", ["capture", id]) => self.find(id).map(|check| check.page()),
            ("POST", ["capture", id]) => self.choose(id, request.body()).await,
            ("GET", ["style.css"]) => Some(response::respond(
                StatusCode::OK,
                "text/css",
                include_str!("provider.css"),
            )),
            _ => None,
        };
        found.unwrap_or_else(|| {
            response::respond(
                StatusCode::NOT_FOUND,
                "text/plain",
                "There is no such check.\n",
            )
        })
    }

    fn find(&self, id: &str) -> Option<SimulatedCheck> {
        self.checks
            .borrow()
            .iter()
            .find(|check| check.id == id)
            .cloned()
    }

    fn create(&self, body: &[u8]) -> Option<Response<Body>> {
        let check = SimulatedCheck {
            id: crypto::random_id(),
            request_body: serde_json::from_slice(body).ok()?,
            choice: None,
        };
        let body = json!({"id": check.id, "url": format!("{}/capture/{}", self.own_url, check.id)});
        let mut checks = self.checks.borrow_mut();
        checks.truncate(MAX_CHECKS - 1);
        checks.push_front(check);
        Some(response::json(StatusCode::CREATED, &body))
    }

    async fn choose(&self, id: &str, form: &[u8]) -> Option<Response<Body>> {
        let (choice, ..) = CHOICES
            .into_iter()
            .find(|(name, ..)| form.strip_prefix(b"choice=") == Some(name.as_bytes()))?;
        let check = self
            .checks
            .borrow_mut()
            .iter_mut()
            .find(|check| check.id == id)
            .map(|check| {
                check.choice.get_or_insert(choice);
                check.clone()
            })?;
        // Whatever it was asked, it calls only the demo's own gateway.
        let path = check.url("webhook_url")?.path().to_owned();
        let body = json!({"id": id}).to_string();
        let timestamp = Time::now().seconds().to_string();
        let signature = signature(SECRET, &timestamp, body.as_bytes());
        let webhook = Request::post(format!("{}{path}", self.gateway_url))
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-signature", format!("t={timestamp},v1={signature}"));
        if let Err(error) =
            http_client::call(webhook.body(body.into()), Duration::from_secs(5)).await
        {
            tracing::debug!(%error, "the simulated provider's webhook was lost, so the gateway will poll");
        }
        Some(check.page())
    }
}

impl SimulatedCheck {
    fn url(&self, name: &str) -> Option<url::Url> {
        url::Url::parse(self.request_body.get(name)?.as_str()?)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
    }

    fn result(&self) -> Value {
        let (quality, liveness, similarity, verdict) = match self.choice {
            Some("pass") => ("good", 97, 0.82, None),
            Some("grey") => (
                "good",
                93,
                if self.request_body.get("level") == Some(&json!("medium")) {
                    0.4
                } else {
                    0.5
                },
                None,
            ),
            Some("deepfake") => ("good", 12, 0.78, Some("deepfake")),
            _ => ("poor", 40, 0.2, None),
        };
        json!({
            "id": self.id,
            "reference": self.request_body.get("reference"),
            "status": if self.choice.is_some() { "done" } else { "pending" },
            "quality": quality,
            "liveness": liveness,
            "similarity": similarity,
            "method": self.request_body.get("method"),
            "verdict": verdict,
            "subject": self.request_body.get("user"),
            "model": "simulated",
        })
    }

    fn page(&self) -> Response<Body> {
        let button = |(name, label, effect)| {
            format!(
                r#"<button name="choice" value="{name}"><b>{label}</b> <span>{effect}</span></button>"#
            )
        };
        let main = match (self.choice, self.url("return_url")) {
            (None, _) => format!(
                r#"<p>No camera is used. Pick what a real provider might find.</p><form method="post">{}</form>"#,
                CHOICES.map(button).concat()
            ),
            (Some(_), Some(back)) => {
                format!(
                    r#"<p>The result has been sent.</p><a href="{}">Go back</a>"#,
                    escape(back.as_str())
                )
            }
            (Some(_), None) => "<p>The result has been sent.</p>".to_owned(),
        };
        let html = format!(
            r#"<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Simulated face check</title><link rel="icon" href="data:,"><link rel="stylesheet" href="/style.css">
<section aria-label="Simulated provider"><h2>Simulated provider</h2>{main}</section></html>"#
        );
        let mut response = response::respond(StatusCode::OK, "text/html; charset=utf-8", html);
        let policy =
            HeaderValue::from_static("default-src 'none'; style-src 'self'; img-src data:");
        response
            .headers_mut()
            .insert(CONTENT_SECURITY_POLICY, policy);
        response
    }
}
