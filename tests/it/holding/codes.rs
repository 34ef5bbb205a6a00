//! Authenticator codes, and the lockout that bounds guessing.

use serde_json::json;

use crate::support::{BANK, Request, Rig, at_once, totp, transfer, until};

/// Too short to be anybody's code by chance.
const WRONG: &str = "12345";

#[test]
fn one_code_verifies_one_hold_in_turn_or_at_once() {
    let mut rig = Rig::new(BANK);
    let holds: Vec<_> = (0..8)
        .map(|n| rig.stops(transfer(&format!("amount=500{n}")), 401).hold())
        .collect();
    let code = rig.gateway.code("ann");
    let answers = at_once(7, |n| rig.ann.clone().totp(&holds[n], &code));
    assert_eq!(
        answers.iter().filter(|answer| answer.status == 200).count(),
        1
    );
    assert_eq!(
        holds
            .iter()
            .filter(|hold| rig.ann.state(hold) == "verified")
            .count(),
        1
    );
    let refused = rig.ann.totp(&holds[7], &code).expect(403);
    assert!(refused.text().contains("wait for the next"), "{refused:?}");
}

#[test]
fn a_code_one_step_off_is_good_and_one_further_off_is_logged_as_skew() {
    let mut rig = Rig::new(BANK);
    let secret = rig.gateway.enrol("ann");
    let hold = rig.stops(transfer("amount=5000"), 401).hold();
    for steps in [-3, 3] {
        rig.ann.totp(&hold, &totp(&secret, steps)).expect(403);
    }
    rig.gateway.wait_for_log("probable clock skew");
    let code = totp(&secret, 1);
    rig.ann
        .totp(&hold, &format!(" {} {}", &code[..3], &code[3..]))
        .expect(200);
    assert!(!rig.gateway.log().contains(&format!("\"{code}\"")));
}

#[test]
fn failures_across_holds_lock_the_user_out_until_an_operator_unlocks() {
    let mut rig = Rig::new(&format!("{BANK}attempts: {{ max: 3, lockout: 15m }}"));
    let verified = rig.verified(transfer("amount=4000"));
    let holds = ["amount=5000", "amount=6000"].map(|form| rig.stops(transfer(form), 401).hold());
    assert_eq!(
        rig.ann.totp(&holds[0], WRONG).expect(403).json()["attempts_left"],
        2
    );
    assert_eq!(
        rig.ann.totp(&holds[1], WRONG).expect(403).json()["attempts_left"],
        1
    );
    rig.gateway.restart();
    rig.ann.totp(&holds[0], WRONG).expect(403);
    let code = rig.gateway.code("ann");
    let wait: u32 = rig
        .ann
        .totp(&holds[1], &code)
        .expect(429)
        .header("retry-after")
        .unwrap()
        .parse()
        .unwrap();
    assert!((800..=900).contains(&wait), "{wait}");
    rig.stops(rig.ann.release_request(&verified), 429);
    rig.gateway.client_of("ann").get("/export").expect(429);
    rig.passes(Request::get("/public"));

    rig.gateway
        .admin("POST", "/v1/apps/bank/users/ann/unlock", &json!({}))
        .expect(200);
    rig.ann.totp(&holds[1], &code).expect(200);
    rig.ann.release(&verified).expect(200);
}

#[test]
fn parallel_guesses_get_no_more_attempts() {
    let mut rig = Rig::new(BANK);
    let hold = rig.stops(transfer("amount=5000"), 401).hold();
    let mut statuses = at_once(20, |_| rig.ann.clone().totp(&hold, WRONG).status);
    statuses.sort();
    assert_eq!(statuses, [&[403; 5][..], &[429; 15]].concat());
}

#[test]
fn a_success_clears_the_count_and_a_lockout_ends_by_itself() {
    let mut rig = Rig::new(&format!("{BANK}attempts: {{ max: 2, lockout: 1s }}"));
    let held = rig.stops(transfer("amount=5000"), 401);
    rig.ann.totp(&held.hold(), WRONG).expect(403);
    rig.gateway.verify(&mut rig.ann, "ann", &held);
    let hold = rig.stops(transfer("amount=6000"), 401).hold();
    for left in [1, 0] {
        assert_eq!(
            rig.ann.totp(&hold, WRONG).expect(403).json()["attempts_left"],
            left
        );
    }
    let code = rig.gateway.code("ann");
    until("the lockout to end", || {
        rig.ann.totp(&hold, &code).status == 200
    });
}
