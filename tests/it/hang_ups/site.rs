//! A gateway with a sign-in, every kind of step-up, and mocks behind it.

use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::factors::inbox::Inbox;
use crate::support::{Client, Gateway, Message, Mock, Reply, until};

pub(super) const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity:
  login:
    match: POST /login
    user_field: user
    success: { status: 302 }
    session_cookie: SID
    logout: POST /logout
    step_up: true
    rules:
      - { name: new_device, when: "device.new && !user.new", score: 75 }
      - { name: past_fraud, when: user.confirmed_fraud > 0, then: deny }
tiers:
  high: { score: 75, verify: [totp, email, recovery, sso, face], fresh_for: 0s }
attempts: { max: 2 }
providers:
  sso: { type: oidc, issuer: "{upstream}", client_id: bank }
  face: { type: generic, base_url: "{upstream}", api_key: key, webhook_secret: secret }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to: { type: text, default: "" }
    rules:
      - { name: daily_total, when: 'sum(fields.amount, "24h") >= 1000', score: 75 }
      - { name: huge, when: fields.amount >= 50000, then: review }
      - { name: mule, when: fields.to == "mule", event: medium }
      - { name: barred, when: fields.to == "barred", then: deny, event: high }
  - { action: deploy, match: POST /deploy, at_least: high, wait: 1ms }
"#;
/// Marks a user's requests, so that the app can tell whose they are with or without a session.
pub(super) const SENDER: &str = "X-Sender";

pub(super) struct Site {
    pub(super) gateway: Gateway,
    /// Also the identity provider and the face check's vendor.
    pub(super) app: Mock,
    pub(super) inbox: Inbox,
    /// A client's socket, which the app shuts when it is next asked.
    pub(super) to_hang_up: Arc<Mutex<Option<TcpStream>>>,
}

fn answer(request: &Message, own_url: &str) -> Reply {
    let signed_in = || Reply::new(302).header("Location", "/home");
    match request.path() {
        "/login" if request.text().ends_with("password=wrong") => Reply::new(200),
        "/login" if request.text().ends_with("session=keep") => signed_in(),
        "/login" => signed_in().header(
            "Set-Cookie",
            &format!("SID={}-new", request.header(SENDER).unwrap()),
        ),
        "/cookie" => Reply::new(200).body(request.header("cookie").unwrap_or_default()),
        "/checks" => Reply::json(
            201,
            &json!({"id": request.json()["reference"], "url": "https://capture.test/"}),
        ),
        "/token" => Reply::json(400, &json!({"error": "invalid_grant"})),
        "/.well-known/openid-configuration" => {
            let endpoints = json!({
                "issuer": own_url,
                "authorization_endpoint": format!("{own_url}/authorize"),
                "token_endpoint": format!("{own_url}/token"),
                "jwks_uri": format!("{own_url}/keys"),
            });
            Reply::json(200, &endpoints)
        }
        _ => Reply::json(200, &json!({})),
    }
}

impl Site {
    pub(super) fn start() -> Self {
        let (app, inbox) = (Mock::app(), Inbox::start());
        let to_hang_up = Arc::new(Mutex::new(None::<TcpStream>));
        let (client, url) = (Arc::clone(&to_hang_up), app.url());
        app.answer(move |request| {
            let client = client.lock().take();
            if let Some(client) = client {
                let _ = client.shutdown(Shutdown::Both);
                // The gateway gets time to notice. If it is slower, this is one more late hang-up.
                sleep(Duration::from_millis(50));
            }
            answer(request, &url)
        });
        let mail = ["--smtp", &inbox.url(), "--mail-from", "bank@app.test"];
        let gateway = Gateway::with(POLICY)
            .upstream(&app.url())
            .args(&mail)
            .args(&["--page-rate", "1000000", "--half-close-timeout", "0s"])
            .start();
        Self {
            gateway,
            app,
            inbox,
            to_hang_up,
        }
    }

    /// Waits until the public listener has finished with every client, present or gone.
    pub(super) fn wait_until_idle(&self) {
        // Connections are accepted in order, so after this one none is still in the queue.
        self.gateway.client().get("/").expect(200);
        until("the gateway to be idle", || {
            self.gateway.metric(&["stepgate_connections "]) == 0.0
        });
    }

    /// A new browser, with a session that the app has not signed in.
    pub(super) fn browser(&self, user: &str, session: &str) -> Client {
        let mut client = self.gateway.client().with(SENDER, user);
        client
            .cookies
            .insert("SID".into(), format!("{user}-{session}"));
        client
    }

    /// The first browser of a new user, who has an authenticator, an address and a face.
    pub(super) fn signed_in(&self, user: &str) -> Client {
        self.gateway.enrol(user);
        let more = json!({"email": format!("{user}@app.test"), "provider_ids": {"face": user}});
        self.gateway
            .admin("PUT", &format!("/v1/apps/bank/users/{user}"), &more)
            .expect(200);
        let mut client = self.browser(user, "first");
        client
            .post("/login", &format!("user={user}&session=keep"))
            .expect(302);
        client
    }

    /// A new user and their hold.
    pub(super) fn held(&self, user: &str) -> (Client, String) {
        let mut client = self.signed_in(user);
        let hold = client.post("/transfer", "amount=5000").hold();
        (client, hold)
    }

    /// A new user and their fraud event.
    pub(super) fn suspected(&self, user: &str) -> (Client, Value) {
        let mut client = self.signed_in(user);
        client.post("/transfer", "amount=1&to=mule").expect(200);
        let event = self
            .gateway
            .admin_get(&format!("/v1/fraud/events?user={user}"))["items"][0]
            .take();
        (client, event)
    }

    /// Whether the app gets this session's cookie, and whether the gateway knows its user.
    pub(super) fn session(&self, id: &str) -> Value {
        let mut client = self.gateway.client();
        client.cookies.insert("SID".into(), id.into());
        let reaches_app = !client.get("/cookie").expect(200).body.is_empty();
        let is_signed_in = client.get("/.stepgate/approvals").status == 200;
        json!({"reaches_app": reaches_app, "is_signed_in": is_signed_in})
    }
}
