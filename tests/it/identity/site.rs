//! The [app](super::app) behind a gateway, and the pieces of its policies.

use super::app::{App, Habits, USERS, form};
use crate::support::{Client, Gateway, Message, Request};

pub(super) const WHOAMI: &str =
    "whoami: { path: /me.json, session_cookie: sid, user_field: user.login }";

pub(crate) const CREDENTIALS: &str = "credentials:
    - { cookie: remember }
    - { cookie: auth_* }
    - { header: X-Api-Key, whoami: { path: /me.json, user_field: user.login } }
    - { header: Authorization, whoami: { path: /me.json, user_field: user.login } }
    - { param: key, whoami: { path: /me.json, user_field: user.login } }
    - { path_param: jsessionid }";

pub(super) const REDIRECT: &str = "success: { status: 302, location: /home }";

/// Every sign-in needs a step-up.
pub(super) const STEP_UP: &str = "step_up: true, at_least: high";

/// `identity.login`, with these keys as well.
pub(super) fn login_with(keys: &[&str]) -> String {
    format!(
        "login: {{ match: POST /login, user_field: user, password_field: password, \
         session_cookie: sid, logout: POST /logout, {} }}",
        keys.join(", ")
    )
}

pub(crate) fn login() -> String {
    login_with(&[REDIRECT])
}

/// A policy with these keys under `identity`, in which every payment needs a step-up.
pub(crate) fn policy(identity: &[&str]) -> String {
    format!(
        "version: 1
app: bank
public_url: http://app.test
upstream: {{upstream}}
identity:
  {}
tiers:
  high: {{ score: 75, verify: [totp], fresh_for: 0s }}
routes:
  - {{ action: pay, match: POST /pay, at_least: high }}
",
        identity.join("\n  ")
    )
}

pub(super) fn pay() -> Request {
    Request::post("/pay").form("amount=5")
}

/// The client, with another's cookie of this name in place of its own.
pub(super) fn with_cookie(client: &Client, name: &str, other: &Client) -> Client {
    let mut mixed = client.clone();
    let value = other.cookies[name].clone();
    mixed.cookies.insert(name.to_owned(), value);
    mixed
}

/// The client, with no cookie of the app's but those whose names start with `prefix`.
pub(super) fn keeping(client: &Client, prefix: &str) -> Client {
    let mut kept = client.clone();
    kept.cookies
        .retain(|name, _| name.starts_with(prefix) || name.starts_with("stepgate_"));
    kept
}

pub(super) struct Site {
    pub(super) app: App,
    pub(super) gateway: Gateway,
}

impl Site {
    #[track_caller]
    pub(super) fn new(habits: Habits, identity: &[&str]) -> Self {
        Self::under(habits, &policy(identity))
    }

    #[track_caller]
    pub(super) fn under(habits: Habits, policy: &str) -> Self {
        let app = App::start(habits);
        let gateway = Gateway::start(policy, &app.mock);
        for user in USERS {
            gateway.enrol(user);
        }
        Self { app, gateway }
    }

    /// A browser that has opened the sign-in form.
    #[track_caller]
    pub(super) fn visitor(&self) -> Client {
        let mut browser = self.gateway.client();
        browser.get("/login").expect(200);
        browser
    }

    /// A browser that has signed in, and asked to stay so.
    #[track_caller]
    pub(super) fn signed_in(&self, user: &str) -> Client {
        let mut browser = self.visitor();
        let form = form(user) + "&stay=1";
        browser.post("/login", &form).expect(302);
        browser
    }

    /// The same, from before there was a gateway.
    #[track_caller]
    pub(super) fn signed_in_earlier(&self, user: &str) -> Client {
        let mut browser = self.app.direct().with("Host", "app.test");
        let form = form(user) + "&stay=1";
        browser.post("/login", &form).expect(302);
        browser.at(&self.gateway).clone()
    }

    /// Whose step-up an answer asks for.
    #[track_caller]
    pub(super) fn asked(&self, held: &Message) -> String {
        let hold = self
            .gateway
            .admin_get(&format!("/v1/holds/{}", held.hold()));
        hold["user"].as_str().unwrap().to_owned()
    }

    /// The request is held for this user, and after the step-up the app acts for the same.
    #[track_caller]
    pub(super) fn acts_for(&self, user: &str, client: &mut Client, request: Request) {
        let held = client.send(request);
        assert_eq!(self.asked(&held), user);
        self.gateway.pass(client, user, &held).expect(200);
        assert_eq!(self.app.take_acts(), [user]);
    }

    #[track_caller]
    pub(super) fn knows(&self, user: &str, client: &mut Client) {
        self.acts_for(user, client, pay());
    }

    /// Nobody is offered a step-up, and the app does not get the request.
    #[track_caller]
    pub(super) fn refuses(&self, client: &mut Client, request: Request) {
        let before = self.app.mock.count("/pay");
        let answer = client.send(request);
        assert!(matches!(answer.status, 400 | 403), "{answer:?}");
        assert_eq!(self.app.mock.count("/pay"), before);
    }
}
