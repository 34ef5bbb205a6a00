//! What the tests share: a gateway process, a recording server and a client. All of it blocks.
//!
//! ```ignore
//! let app = Mock::app();
//! let gateway = Gateway::start(BANK, &app);
//! gateway.enrol("ann");
//! let mut ann = gateway.client_of("ann");
//! let held = ann.post("/transfer", "amount=5000");
//! gateway.pass(&mut ann, "ann", &held).expect(200);
//! assert_eq!(app.count("/transfer"), 1);
//! ```

mod client;
mod gateway;
mod message;
mod mock;
mod rig;
mod stores;

use std::time::{Duration, Instant};

pub(crate) use self::client::{Client, Request};
pub(crate) use self::gateway::{Gateway, stepgate, totp};
pub(crate) use self::message::Message;
pub(crate) use self::mock::{Mock, Reply};
pub(crate) use self::rig::Rig;
pub(crate) use self::stores::{MASTER_KEY, Stores};

/// How long anything may take on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// The start of a policy whose users are named by a header. Add `routes` and the like to it.
pub(crate) const HEAD: &str = "\
version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  medium: { score: 60, verify: [totp], fresh_for: 0s }
  high: { score: 75, verify: [totp], fresh_for: 0s }
";

/// A whole policy: [`HEAD`], large transfers, and two routes that always step up.
pub(crate) const BANK: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
tiers:
  medium: { score: 60, verify: [totp], fresh_for: 0s }
  high: { score: 75, verify: [totp], fresh_for: 0s }
hold: { max_body: 1MiB }
routes:
  - action: transfer
    match: [POST /transfer, POST /transfer.php]
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    describe: "Send {amount} to {to_account}"
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: barred, when: fields.to_account == "barred", then: deny }
  - { action: export, match: GET /export, at_least: high }
  - { action: close, match: DELETE /account, at_least: high }
"#;

/// Asks until there is an answer. `what` completes "gave up waiting for".
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

#[track_caller]
pub(crate) fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    eventually(what, || is_so().then_some(()));
}

/// A form post to the route `transfer` of [`BANK`].
pub(crate) fn transfer(form: &str) -> Request {
    Request::post("/transfer").form(form)
}

/// The names of the reasons in a hold or a decision record.
pub(crate) fn reasons(record: &serde_json::Value) -> Vec<&str> {
    record["reasons"]
        .as_array()
        .unwrap()
        .iter()
        .map(|reason| reason["name"].as_str().unwrap())
        .collect()
}

/// Runs `work` on `count` threads that start together, and gives their results in order.
pub(crate) fn at_once<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&std::sync::Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let run = |number| {
            scope.spawn(move || {
                start.wait();
                work(number)
            })
        };
        (0..count)
            .map(run)
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}
