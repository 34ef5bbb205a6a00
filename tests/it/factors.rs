//! Step-up beyond TOTP, short of what needs a browser.

mod account;
mod email;
pub(crate) mod inbox;
pub(crate) mod issuer;
mod remote;
mod script;
mod sign_in;
mod sso;

use serde_json::json;

use self::inbox::Inbox;
use crate::support::{Client, Gateway, Message, Mock, Request};

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
attempts: { max: 3 }
tiers:
  medium: { score: 60, verify: [totp, email, recovery] }
  high: { score: 75, verify: [totp] }
  top: { score: 90, verify: [totp, email], require: 2 }
routes:
  - action: pay
    match: POST /pay
    fields: { to: { type: text } }
    describe: "Pay {to}"
    at_least: medium
  - { action: export, match: GET /export, at_least: high }
  - { action: close, match: POST /close, at_least: top }
  - { action: reset, match: POST /reset, user_field: name, at_least: medium }
"#;

fn with_mail(policy: &str, app: &Mock) -> (Gateway, Inbox) {
    let inbox = Inbox::start();
    let args = [
        "--smtp",
        &inbox.url(),
        "--mail-from",
        "Bank <security@app.test>",
    ];
    (
        Gateway::with(policy)
            .upstream(&app.url())
            .args(&args)
            .start(),
        inbox,
    )
}

fn set_email(gateway: &Gateway, user: &str) {
    gateway
        .admin(
            "PUT",
            &format!("/v1/apps/bank/users/{user}"),
            &json!({"email": format!("{user}@app.test")}),
        )
        .expect(200);
}

fn page(client: &mut Client, target: &str) -> Message {
    client.send(Request::get(target).navigation())
}
