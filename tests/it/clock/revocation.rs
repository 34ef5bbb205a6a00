//! A revocation ends what came before it, and nothing that comes after.

use serde_json::json;

use super::{Clock, DAY, HOUR, MINUTE, lasting};
use crate::support::{Client, Gateway, Mock, Stores, until};

fn reset(gateway: &Gateway) {
    gateway
        .admin("POST", "/v1/apps/bank/users/ann/reset", &json!({}))
        .expect(200);
    gateway.enrol("ann");
}

fn is_fresh(ann: &mut Client) -> bool {
    let answer = ann.get("/export");
    assert!([200, 401].contains(&answer.status), "{answer:?}");
    answer.status == 200
}

/// Waits for a whole sweep of the ledger, by letting two holds in turn expire.
fn wait_for_a_sweep(clock: &Clock, gateway: &Gateway, offset: i64) {
    gateway.enrol("bo");
    for round in 1..=2 {
        let expired = gateway.metric(&["holds_total", "expired"]);
        gateway.client_of("bo").get("/export").expect(401);
        clock.set(offset + round * HOUR);
        until("the hold to expire", || {
            gateway.metric(&["holds_total", "expired"]) > expired
        });
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_reset_after_a_step_back_revokes_and_a_later_verification_counts() {
    let (clock, app) = (Clock::new(), Mock::app());
    let gateway = clock.gateway(&lasting(), &app);
    let mut ann = clock.verified(&gateway);
    for round in 1..=2 {
        let id = app.last().header("stepgate-decision").unwrap().to_owned();
        let is_revoked =
            || gateway.admin_get(&format!("/v1/verifications/{id}"))["revoked"] == true;
        clock.set(-round * MINUTE);
        assert!(is_fresh(&mut ann) && !is_revoked());
        reset(&gateway);
        assert!(!is_fresh(&mut ann) && is_revoked());
        ann = clock.verified(&gateway);
    }
    assert!(is_fresh(&mut ann));
}

#[test]
#[ignore = "needs libfaketime"]
fn an_erasure_revokes_after_a_step_back_across_a_restart() {
    let (clock, app) = (Clock::new(), Mock::app());
    let mut gateway = clock.gateway(&lasting(), &app);
    let mut ann = clock.verified(&gateway);
    gateway.stop();
    clock.set(-HOUR);
    gateway.restart();
    assert!(is_fresh(&mut ann));
    gateway
        .admin("DELETE", "/v1/apps/bank/users/ann", &json!({}))
        .expect(200);
    let mut later = clock.verified(&gateway);
    gateway.restart();
    assert_eq!([is_fresh(&mut ann), is_fresh(&mut later)], [false, true]);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_reset_while_the_clock_was_ahead_does_not_revoke_the_future() {
    let (clock, app) = (Clock::new(), Mock::app());
    let gateway = clock.gateway(&lasting(), &app);
    let mut before = clock.verified(&gateway);
    clock.set(365 * DAY);
    reset(&gateway);
    clock.set(0);
    let mut after = clock.verified(&gateway);
    assert_eq!([is_fresh(&mut before), is_fresh(&mut after)], [false, true]);
    reset(&gateway);
    assert!(!is_fresh(&mut after));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_revocation_outlasts_a_step_forward_that_is_corrected() {
    let (clock, app) = (Clock::new(), Mock::app());
    let mut gateway = clock.gateway(&lasting(), &app);
    let mut ann = clock.verified(&gateway);
    reset(&gateway);
    clock.set(40 * DAY);
    wait_for_a_sweep(&clock, &gateway, 40 * DAY);
    clock.set(0);
    assert!(!is_fresh(&mut ann));
    gateway.restart();
    assert!(!is_fresh(&mut ann));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_verification_from_far_in_the_future_is_not_fresh() {
    let (clock, app) = (Clock::new(), Mock::app());
    clock.set(DAY);
    let gateway = clock.gateway(&lasting(), &app);
    let mut ann = clock.verified(&gateway);
    assert!(is_fresh(&mut ann));
    clock.set(0);
    assert!(!is_fresh(&mut ann));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_used_code_stays_used_after_a_step_back() {
    let (clock, app) = (Clock::new(), Mock::app());
    let gateway = clock.gateway(&lasting(), &app);
    let (secret, mut ann) = (gateway.enrol("ann"), gateway.client_of("ann"));
    let [first, second] =
        ["amount=5000", "amount=6000"].map(|form| ann.post("/transfer", form).hold());
    let code = clock.code(&secret);
    ann.totp(&first, &code).expect(200);
    clock.set(-20);
    assert_ne!(ann.totp(&second, &code).status, 200);
    assert_eq!(ann.state(&second), "pending");
}

#[test]
#[ignore = "needs libfaketime, PostgreSQL and Redis"]
fn nodes_whose_clocks_differ_agree_on_what_is_revoked_and_on_who_is_up() {
    let (ahead, behind, app, stores) = (Clock::new(), Clock::new(), Mock::app(), Stores::fresh());
    behind.set(-MINUTE);
    let (one, two) = (
        ahead.node(&stores, &lasting(), &app),
        behind.node(&stores, &lasting(), &app),
    );
    let mut ann = ahead.verified(&one);
    reset(&two);
    assert!(!is_fresh(ann.at(&two)));
    until("the revocation to spread", || !is_fresh(ann.at(&one)));

    reset(&one);
    let mut later = behind.verified(&two);
    assert!(is_fresh(later.at(&two)) && is_fresh(later.at(&one)));

    until("both nodes to be listed as up", || {
        one.owner()
            .get("/v1/nodes")
            .expect(200)
            .text()
            .matches("\"up\"")
            .count()
            == 2
    });
}
