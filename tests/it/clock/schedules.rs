//! Work that is due soon does not wait for the clock to catch up.

use serde_json::json;

use super::{Clock, DAY, HOUR, lasting};
use crate::support::{Gateway, Mock, Reply, until};

#[test]
#[ignore = "needs libfaketime"]
fn history_is_still_saved_after_a_step_back() {
    let (clock, app) = (Clock::new(), Mock::app());
    let policy = lasting().replace(
        "fields.amount >= 1000",
        r#"'sum(fields.amount, "24h") > 1000'"#,
    );
    let gateway = clock.gateway(&policy, &app);
    let history = rusqlite::Connection::open(gateway.path("state/history.db")).unwrap();
    let saved = || {
        history.query_row(
            "SELECT COUNT(*) FROM profiles WHERE key <> zeroblob(16)",
            [],
            |row| row.get(0),
        )
    };
    for (count, user) in [(1_i64, "ann"), (2, "bo")] {
        gateway
            .client_of(user)
            .post("/transfer", "amount=5")
            .expect(200);
        until("the save", || saved().ok() == Some(count));
        clock.set(-HOUR);
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn an_alert_is_tried_again_after_a_step_back_also_across_a_restart() {
    let (clock, app, hook) = (Clock::new(), Mock::app(), Mock::start(|_| Reply::new(503)));
    let alerts = format!(
        "alerts: {{ chat: {{ url: {}/chat, format: slack, at_least: low }} }}",
        hook.url()
    );
    let policy = lasting().replace("then: deny", "then: deny, event: high") + &alerts;
    let mut gateway = clock.gateway(&policy, &app);
    gateway
        .client_of("ann")
        .post("/transfer", "amount=1&to_account=barred")
        .expect(403);
    let retries = |gateway: &Gateway| gateway.metric(&["outside_calls_total", "retry"]);
    until("the first try", || retries(&gateway) >= 1.0);
    clock.set(-600);
    let before = hook.count("/chat");
    until("a try after the step", || hook.count("/chat") > before);

    gateway.stop();
    clock.set(-DAY);
    hook.answer(|_| Reply::new(200));
    gateway.restart();
    until("the delivery", || {
        gateway.metric(&["outside_calls_total", "\"ok\""]) == 1.0
    });
}

#[test]
#[ignore = "needs libfaketime"]
fn a_hold_does_not_stay_open_until_the_clock_catches_up() {
    let (clock, app) = (Clock::new(), Mock::app());
    let gateway = clock.gateway(&lasting(), &app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let hold = ann.get("/export").hold();
    clock.set(-DAY);
    until("the hold to expire", || ann.state(&hold) == "expired");
}

#[test]
#[ignore = "needs libfaketime"]
fn the_newest_key_signs_and_a_retired_one_stays_retired() {
    let (clock, app) = (Clock::new(), Mock::app());
    let gateway = clock.gateway(&lasting(), &app);
    let published = || {
        gateway.client().get("/.stepgate/jwks.json").json()["keys"]
            .as_array()
            .unwrap()
            .clone()
    };
    let is_signing = |kid: &serde_json::Value| {
        let keys = gateway.admin_get("/v1/keys")["items"].take();
        keys.as_array()
            .unwrap()
            .iter()
            .any(|key| key["kid"] == *kid && key["signing"] == true)
    };
    let old = published().remove(0);
    clock.set(-HOUR);
    gateway
        .admin("POST", "/v1/keys/rotate", &json!({"overlap": "2h"}))
        .expect(200);
    let new = published().into_iter().find(|key| *key != old).unwrap();
    assert!(is_signing(&new["kid"]));
    clock.set(-2 * HOUR);
    assert!(is_signing(&new["kid"]));

    clock.set(2 * HOUR);
    let ledger = rusqlite::Connection::open(gateway.path("state/ledger.db")).unwrap();
    let stored = || {
        ledger
            .query_row("SELECT COUNT(*) FROM signing_keys", [], |row| {
                row.get::<_, i64>(0)
            })
            .ok()
    };
    until("the old keys to be deleted", || stored() == Some(2));
    clock.set(0);
    until("the old key to stay unpublished", || {
        published() == [new.clone()]
    });
}

#[test]
#[ignore = "needs libfaketime"]
fn decisions_from_both_sides_of_a_step_back_can_be_explained() {
    let (clock, app) = (Clock::new(), Mock::app());
    let gateway = clock.gateway(&lasting(), &app);
    let mut ids = Vec::new();
    for offset in [0, -HOUR / 2] {
        clock.set(offset);
        gateway
            .client_of("ann")
            .post("/transfer", "amount=5")
            .expect(200);
        ids.push(app.last().header("stepgate-decision").unwrap().to_owned());
        gateway.decisions(ids.len());
    }
    for id in ids {
        let ran = gateway.run(&["explain", "--decision", &id]);
        assert_eq!(ran.code, 0, "{ran:?}");
    }
}
