//! The history on Redis.

mod faults;
mod groups;
mod relay;
mod sharing;
mod starting;

use std::fs;

use crate::services::Redis;
use crate::support::{Gateway, HEAD, Message, Mock, until};

const ROUTES: &str = r#"
routes:
  - action: transfer
    match: POST /transfer
    fields: { amount: { type: amount } }
    rules: [{ name: daily, when: 'sum(fields.amount, "24h") > 1000', then: deny }]
  - { action: export, match: GET /export, at_least: high }
  - { action: closed, match: POST /closed, on_outage: deny, rules: [{ name: none, when: 'false', score: 1 }] }
  - action: open
    match: POST /open
    on_outage: rules
    fields: { amount: { type: amount } }
    rules: [{ name: large, when: fields.amount > 1000, then: deny }]
signals: { unfamiliar: { score: 1 } }
"#;

fn policy() -> String {
    format!("{HEAD}{ROUTES}")
}

fn node(url: &str, app: &Mock) -> Gateway {
    node_with(url, app, &[])
}

fn node_with(url: &str, app: &Mock, flags: &[&str]) -> Gateway {
    Gateway::with(&policy())
        .upstream(&app.url())
        .args(&["--redis", url])
        .args(flags)
        .start()
}

/// Nodes of one installation. Each has a copy of the ledger, which is all that history asks of it.
fn nodes<const N: usize>(url: &str, app: &Mock) -> [Gateway; N] {
    let mut first = Gateway::start(&policy(), app);
    first.stop();
    [(); N].map(|()| {
        let mut node = Gateway::with(&policy())
            .upstream(&app.url())
            .args(&["--redis", url]);
        for name in ["state/ledger.db", "state/ledger.db-wal", "state/master.key"] {
            if let Ok(content) = fs::read(first.path(name)) {
                node = node.file(name, content);
            }
        }
        node.start()
    })
}

fn pay(node: &Gateway, user: &str, amount: u32) -> Message {
    node.client_of(user)
        .post("/transfer", &format!("amount={amount}"))
}

/// Checks that the user's total is just this far from the limit, by using the rest up.
#[track_caller]
fn has_left(node: &Gateway, user: &str, amount: u32) {
    pay(node, user, amount + 1).expect(403);
    pay(node, user, amount).expect(200);
}

#[track_caller]
fn wait_for_health(node: &Gateway, is_up: bool) {
    until("the history's health to change", || {
        node.metric(&["store_up", "history"]) == f64::from(u8::from(is_up))
    });
}

/// The names of the profiles.
fn profiles(redis: &Redis) -> Vec<String> {
    redis
        .command(&["KEYS", "stepgate:*"])
        .lines()
        .filter(|name| name.len() == 44)
        .map(str::to_owned)
        .collect()
}

#[track_caller]
fn wait_for_writes(redis: &Redis) {
    let is_free = |name: &String| redis.command(&["BITCOUNT", name, "1", "8"]) == "0";
    until("every lease to be given back", || {
        profiles(redis).iter().all(is_free)
    });
}
