//! Outside risk engines, against doubles on loopback. No test reaches a vendor.

mod after;
mod doubles;
mod failing;
mod feedback;
mod policy;
mod sending;
mod vendors;

use serde_json::{Value, json};

use crate::support::{Client, Gateway, Message, Mock, Reply};

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 15m }
attempts: { max: 2, lockout: 15m }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to: { type: text, default: "" }
      memo: { type: text, default: "" }
    rules:
      - { name: abroad, when: fields.to == "abroad", score: 75 }
  - { action: profile, match: POST /profile }
engines:
"#;

const OWN: &str = "type: http
secret: 0123456789abcdef0123456789abcdef
send: { who: user.name, payment.amount: fields.amount }";

/// A transfer that the policy's own rule steps up.
const ABROAD: &str = "amount=5&to=abroad";

/// A gateway with one engine, named `screen`.
struct Rig {
    app: Mock,
    engine: Mock,
    gateway: Gateway,
}

/// An entry of `engines`. Unless a test is about the deadline, it is far away.
fn entry(name: &str, engine: &Mock, settings: &str) -> String {
    let timeout = if settings.contains("timeout:") {
        ""
    } else {
        "timeout: 20s\n"
    };
    let settings = format!("{timeout}base_url: {}\n{settings}", engine.url());
    format!("  {name}:\n    {}\n", settings.replace('\n', "\n    "))
}

impl Rig {
    fn start(settings: &str, double: impl Fn(&Message) -> Reply + Send + Sync + 'static) -> Self {
        let (app, engine) = (Mock::app(), Mock::start(double));
        let gateway = Gateway::start(
            &format!("{POLICY}{}", entry("screen", &engine, settings)),
            &app,
        );
        Self {
            app,
            engine,
            gateway,
        }
    }

    /// With a team's own engine, which gives one answer to everything.
    fn own(more: &str, answer: Value) -> Self {
        Self::start(&format!("{OWN}\n{more}"), doubles::own(answer))
    }

    fn reload(&self, settings: &str) {
        self.gateway.reload(&format!(
            "{POLICY}{}",
            entry("screen", &self.engine, settings)
        ));
    }

    fn user(&self, name: &str) -> Client {
        self.gateway.enrol(name);
        self.gateway
            .client_of(name)
            .with("X-Forwarded-For", "203.0.113.7")
            .with("User-Agent", "Probe/1")
    }

    /// What becomes of a transfer from a new device of the user.
    #[track_caller]
    fn outcome(&self, user: &str, form: &str) -> &'static str {
        let mut client = self.user(user);
        let answer = client.post("/transfer", form);
        match answer.status {
            200 => "allow",
            403 => "deny",
            _ if client.state(&answer.hold()) == "in_review" => "review",
            _ => "step_up",
        }
    }

    /// Passes the step-up of a transfer, and gives the hold, not yet released.
    #[track_caller]
    fn verified(&self, user: &str, form: &str) -> (Client, String) {
        let mut client = self.user(user);
        let held = client.post("/transfer", form);
        let hold = self.gateway.verify(&mut client, user, &held);
        (client, hold)
    }

    /// Fails the step-up of a transfer until the user is locked out.
    #[track_caller]
    fn lock_out(&self, user: &str, form: &str) {
        let mut client = self.user(user);
        let hold = client.post("/transfer", form).hold();
        for _ in 0..2 {
            assert_ne!(client.totp(&hold, "wrong").status, 200);
        }
    }

    fn approve(&self, hold: &str) {
        self.gateway
            .admin(
                "POST",
                &format!("/v1/holds/{hold}/review"),
                &json!({"action": "approve"}),
            )
            .expect(200);
    }

    fn calls(&self, service: &str, result: &str) -> usize {
        self.gateway.metric(&[
            "outside_calls",
            &format!("\"{service}:screen\""),
            &format!("\"{result}\""),
        ]) as usize
    }

    /// The bodies sent to `prefix`, once the engine has accepted `count` pieces of feedback.
    #[track_caller]
    fn feedback(&self, prefix: &str, count: usize) -> Vec<Value> {
        crate::support::until("feedback", || self.calls("feedback", "ok") >= count);
        self.engine
            .requests_to(prefix)
            .iter()
            .map(Message::json)
            .collect()
    }
}
