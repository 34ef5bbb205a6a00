//! What an earlier verification lets through, and what it does not.

use crate::support::{BANK, Request, Rig, transfer, until};

fn policy() -> String {
    BANK.replace("fresh_for: 0s", "fresh_for: 60m")
        + "  - { action: profile, match: POST /profile, at_least: medium }
  - { action: keys, match: GET /keys, at_least: medium, fresh_for: 1s }
  - { action: wipe, match: POST /wipe, at_least: medium, fresh_for: 0s }
signals: { emulator: { score: 10 } }"
}

#[test]
fn a_verification_covers_its_own_tier_and_lower_ones() {
    let mut rig = Rig::new(&policy());
    rig.releases(Request::post("/profile"));
    assert!(
        rig.passes(Request::post("/profile"))
            .header("stepgate-token")
            .is_some()
    );
    rig.releases(Request::get("/export"));
    rig.passes(transfer("amount=5000"));
    rig.passes(Request::post("/profile"));
    assert_eq!(
        rig.passes(transfer("amount=5")).header("stepgate-token"),
        None
    );
    rig.gateway.restart();
    rig.passes(Request::get("/export"));
}

#[test]
fn freshness_yields_to_age_a_new_signal_and_a_deny_rule() {
    let mut rig = Rig::new(&policy());
    rig.releases(Request::get("/export"));
    rig.holds(Request::post("/wipe"));
    until("the route's own limit to pass", || {
        rig.ann.get("/keys").status == 401
    });
    rig.passes(Request::get("/export"));
    rig.refuses(
        transfer("amount=5000&to_account=barred"),
        403,
        "not allowed",
    );
    let headless = || Request::get("/export").header("User-Agent", "HeadlessChrome/120");
    rig.releases(headless());
    rig.passes(headless());
}

#[test]
fn a_freshness_token_is_bound_to_its_user_and_session() {
    let mut rig = Rig::new(&policy());
    rig.gateway.enrol("bob");
    let hold = rig.stops(Request::get("/export"), 401).hold();
    let bare = rig.ann.clone();
    let verified = rig.ann.totp(&hold, &rig.gateway.code("ann")).expect(200);
    assert!(verified.header("set-cookie").unwrap().contains("HttpOnly"));
    let token = verified.header("stepgate-freshness").unwrap();

    bare.clone()
        .with("Stepgate-Freshness", token)
        .post("/profile", "")
        .expect(200);
    let mut altered = token.to_owned();
    altered.replace_range(10..11, if &token[10..11] == "A" { "B" } else { "A" });
    for mut client in [
        bare.clone(),
        bare.with("Stepgate-Freshness", &altered),
        rig.ann.clone().with("X-Remote-User", "bob"),
        rig.gateway
            .client_of("ann")
            .with("Stepgate-Freshness", token),
    ] {
        client.post("/profile", "").expect(401);
    }
}

#[test]
fn a_tier_of_zero_seconds_verifies_each_request() {
    let mut rig = Rig::new(BANK);
    rig.releases(Request::get("/export"));
    rig.holds(Request::get("/export"));
}
