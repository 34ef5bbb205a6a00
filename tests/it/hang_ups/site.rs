//! A gateway with a sign-in, every kind of step-up, and mocks behind it.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread::sleep;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::MOMENT;
use crate::biometric::doubles::{self, Double, Sessions};
use crate::factors::inbox::Inbox;
use crate::factors::issuer::Issuer;
use crate::support::{Client, Gateway, Message, Mock, PATIENCE, Reply, until};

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
    unknown_session: keep
    logout: POST /logout
    step_up: true
    rules:
      - { name: new_device, when: "device.new && !user.new", score: 75 }
      - { name: past_fraud, when: user.confirmed_fraud > 0, then: deny }
tiers:
  high: { score: 75, verify: [passkey, totp, email, recovery, sso, face, selfie, film, flash], fresh_for: 0s }
attempts: { max: 2 }
enrolment: { on_password_until: 2999-01-01 }
providers:
  sso: { type: oidc, issuer: "{upstream}", client_id: bank }
  # This rate limit leaves no calls for polling, which would settle the checks of those who never asked.
  face: { type: generic, base_url: "{upstream}", api_key: sk_test_key, rate_limit: 2, webhook_secret: hook-secret }
  selfie: { type: privateid, base_url: "{upstream}", api_key: sk_test_key, rate_limit: 2 }
  film: { type: biometry, base_url: "{upstream}", api_key: sk_test_key }
  flash: { type: quantum_elixir, base_url: "{upstream}", api_key: sk_test_key }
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
  - { action: statement, match: GET /statement, at_least: high }
  - { action: wire, match: POST /wire, release: gateway, rules: [{ name: all, when: 'true', then: review }] }
"#;
/// Marks a user's requests, so that the app can tell whose they are with or without a session.
pub(super) const SENDER: &str = "X-Sender";

const LEDGER: &str = "state/ledger.db";

type Leaver = Box<dyn FnOnce() + Send>;

pub(super) struct Site {
    pub(super) gateway: Gateway,
    /// Also the identity provider and the face checks' vendors.
    pub(super) app: Mock,
    pub(super) inbox: Inbox,
    /// Signs the identity provider's tokens, and serves its keys.
    pub(super) issuer: Issuer,
    pub(super) vendors: Arc<Mutex<Sessions>>,
    /// Makes a client hang up. The app calls it when it is next asked.
    pub(super) to_hang_up: Arc<Mutex<Option<Leaver>>>,
}

fn vendor(path: &str) -> Option<Double> {
    Some(match path.split('/').nth(1)? {
        "checks" => doubles::generic,
        "v2" => doubles::privateid,
        "api-gateway" => doubles::biometry,
        "api" => doubles::quantum,
        _ => return None,
    })
}

/// A code is the ID token that it stands for, and is good once.
fn redeem(request: &Message, used: &mut HashSet<String>) -> Reply {
    let (_, code) = url::form_urlencoded::parse(&request.body)
        .find(|(name, _)| name == "code")
        .unwrap();
    if used.insert(code.to_string()) {
        Reply::json(200, &json!({"id_token": code}))
    } else {
        Reply::json(400, &json!({"error": "invalid_grant"}))
    }
}

fn answer(request: &Message, own_url: &str, issuer_url: &str) -> Reply {
    let signed_in = || Reply::new(302).header("Location", "/home");
    match request.path() {
        "/login" if request.text().ends_with("password=wrong") => Reply::new(200),
        "/login" if request.text().ends_with("session=keep") => signed_in(),
        "/login" => signed_in().header(
            "Set-Cookie",
            &format!("SID={}-new", request.header(SENDER).unwrap()),
        ),
        "/cookie" => Reply::new(200).body(request.header("cookie").unwrap_or_default()),
        "/.well-known/openid-configuration" => {
            let endpoints = json!({
                "issuer": own_url,
                "authorization_endpoint": format!("{own_url}/authorize"),
                "token_endpoint": format!("{own_url}/token"),
                "jwks_uri": format!("{issuer_url}/keys"),
            });
            Reply::json(200, &endpoints)
        }
        _ => Reply::json(200, &json!({})),
    }
}

impl Site {
    pub(super) fn start() -> Self {
        let (app, inbox, issuer) = (Mock::app(), Inbox::start(), Issuer::start());
        let (to_hang_up, vendors) = (Arc::new(Mutex::new(None::<Leaver>)), Arc::default());
        let (leaver, sessions) = (Arc::clone(&to_hang_up), Arc::clone(&vendors));
        let (url, issuer_url) = (app.url(), issuer.server.url());
        let used_codes = Mutex::new(HashSet::from(["used".to_owned()]));
        app.answer(move |request| {
            let leave = leaver.lock().take();
            if let Some(leave) = leave {
                leave();
                sleep(MOMENT);
            }
            match vendor(request.path()) {
                Some(double) => doubles::serve(double, &sessions)(request),
                None if request.path() == "/token" => redeem(request, &mut used_codes.lock()),
                None => answer(request, &url, &issuer_url),
            }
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
            issuer,
            vendors,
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

    pub(super) fn ledger(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.gateway.path(LEDGER)).unwrap()
    }

    /// Keeps the gateway from writing until the result is dropped. A cluster's ledger is left alone.
    pub(super) fn lock_ledger(&self) -> Option<rusqlite::Connection> {
        let ledger = self.gateway.path(LEDGER).exists().then(|| self.ledger())?;
        ledger.busy_timeout(PATIENCE).unwrap();
        ledger.execute_batch("BEGIN IMMEDIATE").unwrap();
        Some(ledger)
    }

    pub(super) fn set_user(&self, user: &str, changes: &Value) {
        self.gateway
            .admin("PUT", &format!("/v1/apps/bank/users/{user}"), changes)
            .expect(200);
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
        self.set_user(user, &more);
        self.first_browser(user)
    }

    /// Signs a user in for the first time.
    pub(super) fn first_browser(&self, user: &str) -> Client {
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
