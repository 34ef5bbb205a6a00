//! The fraud desk, through the admin API and the command line.

mod access;
mod alerts;
mod audit;
mod commands;
mod events;
mod openapi;
mod reviews;

use serde_json::{Value, json};

use crate::places;
use crate::support::{Client, Gateway, Message, Mock, Request, Rig, transfer};

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 60m }
attempts: { max: 2 }
signals: { impossible_travel: { score: 80 } }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: huge, when: fields.amount >= 50000, then: review }
      - { name: mule, when: fields.to == "mule", score: 1, event: medium }
      - { name: barred, when: fields.to == "barred", then: deny, event: critical }
      - { name: past_fraud, when: user.confirmed_fraud > 0 && fields.to == "new", then: deny }
"#;

fn rig() -> Rig {
    rig_with(POLICY, &[])
}

/// It also serves the app `shop`.
fn rig_with(policy: &str, args: &[&str]) -> Rig {
    let app = Mock::app();
    let shop = POLICY
        .replace("app: bank", "app: shop")
        .replace("app.test", "shop.test")
        .replace("{upstream}", &app.url());
    let builder = Gateway::with(policy)
        .upstream(&app.url())
        .file("policies/shop.yaml", shop);
    let builder = builder
        .file("places.mmdb", places::database(places::SAMPLE))
        .args(&["--geoip", "places.mmdb"]);
    Rig::of(builder.args(args).start(), app)
}

fn from(address: &str, form: &str) -> Request {
    transfer(form).header("X-Forwarded-For", address)
}

/// Makes an event of the rule `mule`, and gives its decision's id.
fn pay_mule(rig: &Rig, user: &str) -> String {
    rig.gateway
        .client_of(user)
        .post("/transfer", "amount=1&to=mule")
        .expect(200);
    rig.app
        .last()
        .header("stepgate-decision")
        .unwrap()
        .to_owned()
}

#[track_caller]
fn items(rig: &Rig, path: &str) -> Vec<Value> {
    rig.gateway.admin_get(path)["items"]
        .as_array()
        .unwrap()
        .clone()
}

#[track_caller]
fn only_event(rig: &Rig, query: &str) -> Value {
    let [event] = items(rig, &format!("/v1/fraud/events?{query}"))
        .try_into()
        .unwrap();
    event
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn review(rig: &Rig, event: &Value, action: &str) -> Message {
    let path = format!("/v1/fraud/events/{}/review", text(&event["id"]));
    rig.gateway
        .admin("POST", &path, &json!({"action": action, "note": "=seen"}))
}

fn bearer(rig: &Rig, token: &str) -> Client {
    Client::new(rig.gateway.admin).with("Authorization", &format!("Bearer {token}"))
}

/// A client with a new named token.
fn holder(rig: &Rig, wanted: Value) -> Client {
    bearer(
        rig,
        text(
            &rig.gateway
                .admin("POST", "/v1/tokens", &wanted)
                .expect(200)
                .json()["token"],
        ),
    )
}
