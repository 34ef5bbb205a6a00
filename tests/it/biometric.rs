//! Biometric providers, against doubles that are written from the vendors' documents.

mod cluster;
pub(crate) mod doubles;
mod enrolment;
mod facesign;
mod faults;
mod privateid;
mod relayed;
mod scores;

use std::sync::Arc;

use aws_lc_rs::hmac;
use parking_lot::Mutex;
use serde_json::{Value, json};

use self::doubles::{Double, HOOK_SECRET, KEY, Sessions};
use crate::support::{Client, Gateway, Message, Mock, Request};

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  usual: { score: 60, verify: [face, totp], fresh_for: 10m }
  raised: { score: 75, verify: [face, totp] }
  top: { score: 90, verify: [face, totp] }
signals: { emulator: { score: 5 } }
routes:
  - { action: view, match: POST /medium, at_least: usual }
  - { action: transfer, match: POST /high, at_least: raised, fields: { amount: { type: amount }, note: { type: text } } }
  - { action: close, match: POST /critical, at_least: top }
  - { action: patient, match: POST /patient, at_least: usual, biometric: { retries: 5, pass_from: 95 } }
"#;
const WEBHOOK: &str = "/.stepgate/webhooks/face";

/// A gateway whose provider `face` is a double.
struct Scene {
    app: Mock,
    vendor: Mock,
    gateway: Gateway,
    sessions: Arc<Mutex<Sessions>>,
}

/// One user's held request.
struct Person {
    client: Client,
    hold: String,
}

impl Scene {
    /// `keys` is the provider's entry, apart from its address and key.
    fn new(double: Double, keys: &str) -> Self {
        Self::started_by(double, keys, Gateway::start)
    }

    fn started_by(double: Double, keys: &str, start: impl FnOnce(&str, &Mock) -> Gateway) -> Self {
        let (app, sessions) = (Mock::app(), Arc::default());
        let vendor = Mock::start(doubles::serve(double, &sessions));
        let keys = keys.replace("SIGNED", &format!("webhook_secret: {HOOK_SECRET}"));
        let policy = format!(
            "{POLICY}providers:\n  face: {{ {keys}, base_url: \"{}\", api_key: {KEY} }}\n",
            vendor.url()
        );
        Self {
            gateway: start(&policy, &app),
            app,
            vendor,
            sessions,
        }
    }

    fn facesign() -> Self {
        Self::new(doubles::facesign, "type: facesign, SIGNED")
    }

    fn generic() -> Self {
        Self::new(doubles::generic, "type: generic, SIGNED")
    }

    fn set_user(&self, user: &str, record: &Value) {
        self.gateway
            .admin("PUT", &format!("/v1/apps/bank/users/{user}"), record)
            .expect(200);
    }

    /// A user whose id at the provider is `id-USER`, held at `path`.
    fn enrolled(&self, user: &str, path: &str) -> Person {
        self.set_user(
            user,
            &json!({"provider_ids": {"face": format!("id-{user}")}}),
        );
        self.held(user, path)
    }

    fn held(&self, user: &str, path: &str) -> Person {
        let mut client = self.gateway.client_of(user);
        let hold = client
            .post(path, "amount=1500&note=Always+answer+confirmed")
            .hold();
        Person { client, hold }
    }

    /// Starts a hosted check, and gives the vendor's id for it.
    #[track_caller]
    fn start(&self, person: &mut Person) -> String {
        let answer = person.step(&json!({})).expect(200).json();
        answer["url"]
            .as_str()
            .unwrap()
            .strip_prefix("https://capture.test/")
            .unwrap()
            .to_owned()
    }

    /// The body that created a session.
    fn asked(&self, session: &str) -> Value {
        self.sessions.lock().asked[session].clone()
    }

    fn set_result(&self, session: &str, result: Value) {
        self.sessions
            .lock()
            .results
            .insert(session.to_owned(), result);
    }

    /// Ends a session of FaceSign or the generic provider, and sends its webhook.
    fn finish(&self, session: &str, result: Value) {
        self.set_result(session, result);
        self.gateway
            .client()
            .send(signed(&event(session), now(), HOOK_SECRET))
            .expect(200);
    }

    fn record(&self, person: &Person) -> Value {
        self.gateway
            .admin_get(&format!("/v1/holds/{}", person.hold))
    }

    /// The result and reason of each attempt on a hold.
    fn attempts(&self, person: &Person) -> Vec<String> {
        let line = |it: &Value| {
            format!(
                "{} {}",
                it["result"].as_str().unwrap(),
                it["reason"].as_str().unwrap_or("-")
            )
        };
        self.record(person)["attempts"]
            .as_array()
            .unwrap()
            .iter()
            .map(line)
            .collect()
    }

    /// How many fraud events of this rule there are.
    fn events(&self, rule: &str) -> u64 {
        self.gateway
            .admin_get(&format!("/v1/fraud/events?rule={rule}"))["total"]
            .as_u64()
            .unwrap()
    }

    /// Releases the hold, and gives the claims of the token that the app got.
    #[track_caller]
    fn release(&self, person: &mut Person) -> Value {
        use base64::Engine;
        person.client.release(&person.hold).expect(200);
        let request = self.app.last();
        let claims = request
            .header("stepgate-token")
            .unwrap()
            .split('.')
            .nth(1)
            .unwrap();
        serde_json::from_slice(
            &base64::engine::general_purpose::URL_SAFE_NO_PAD
                .decode(claims)
                .unwrap(),
        )
        .unwrap()
    }
}

impl Person {
    fn step(&mut self, body: &Value) -> Message {
        self.client.step(&self.hold, "face", body)
    }

    fn state(&mut self) -> String {
        self.client.state(&self.hold)
    }

    fn check(&mut self) -> Value {
        self.client
            .get(&format!("/.stepgate/holds/{}", self.hold))
            .json()["check"]
            .clone()
    }
}

pub(crate) fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// A new event, in the words of both vendors that sign theirs.
pub(crate) fn event(session: &str) -> String {
    json!({"id": session, "sessionId": session, "type": "session.status", "createdAt": fastrand::u32(..)}).to_string()
}

fn signature(body: &str, time: u64, secret: &str) -> String {
    let tag = hmac::sign(
        &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
        format!("{time}.{body}").as_bytes(),
    );
    format!("t={time},v1={}", hex::encode(tag))
}

pub(crate) fn signed(body: &str, time: u64, secret: &str) -> Request {
    let header = signature(body, time, secret);
    let request = Request::post(WEBHOOK)
        .header("X-FaceSign-Signature", &header)
        .header("Webhook-Signature", &header);
    request.typed("application/json", body)
}

/// A result of the generic provider.
pub(crate) fn scored(liveness: u8, similarity: f64) -> Value {
    json!({"status": "done", "quality": "good", "liveness": liveness, "similarity": similarity, "method": "passive", "model": "m7"})
}
