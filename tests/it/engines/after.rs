//! Engines that are asked between the step-up and the release.

use std::thread;

use serde_json::json;

use super::{ABROAD, OWN, Rig, doubles};
use crate::support::Reply;

fn rig(outcome: &str) -> Rig {
    Rig::own("ask: after", json!({"outcome": outcome, "score": 99}))
}

#[test]
fn it_is_asked_once_however_many_releases_race() {
    let rig = rig("step_up");
    assert_eq!(rig.outcome("bo", "amount=5"), "allow");
    let (ann, hold) = rig.verified("ann", ABROAD);
    assert_eq!(rig.engine.count("/assess"), 0);
    let mut statuses = thread::scope(|scope| {
        [(); 6]
            .map(|()| scope.spawn(|| ann.clone().release(&hold).status))
            .map(|racer| racer.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409, 409, 409]);
    let asked: Vec<_> = rig
        .engine
        .requests_to("/assess")
        .iter()
        .map(|it| it.json())
        .collect();
    assert_eq!((asked.len(), rig.app.count("/transfer")), (1, 2));
    assert_eq!(
        [&asked[0]["stage"], &asked[0]["data"]["payment"]["amount"]],
        [&json!("after"), &json!(5)]
    );
}

#[test]
fn a_block_ends_the_hold() {
    let rig = rig("deny");
    let (mut ann, hold) = rig.verified("ann", ABROAD);
    assert!(!ann.release(&hold).expect(403).text().contains("screen"));
    rig.engine.answer(doubles::own(json!({"outcome": "allow"})));
    ann.release(&hold).expect(410);
    assert_eq!(
        (ann.state(&hold).as_str(), rig.app.count("/")),
        ("failed", 0)
    );
    assert_eq!(
        rig.gateway.admin_get(&format!("/v1/holds/{hold}"))["cause"],
        "engine screen: deny, score 99"
    );
}

#[test]
fn a_review_queues_the_hold_once_also_across_a_restart() {
    let mut rig = rig("review");
    let (mut ann, hold) = rig.verified("ann", ABROAD);
    for _ in 0..2 {
        ann.release(&hold).expect(401);
    }
    assert_eq!(
        (ann.state(&hold).as_str(), rig.app.count("/")),
        ("in_review", 0)
    );
    rig.gateway.restart();
    rig.approve(&hold);
    ann.release(&hold).expect(200);
    assert_eq!(
        (rig.engine.count("/assess"), rig.app.count("/transfer")),
        (1, 1)
    );
}

#[test]
fn a_failure_or_an_unclear_amount_goes_to_review() {
    let rig = rig("allow");
    let (mut ann, hold) = rig.verified("ann", "amount=lots&to=abroad");
    ann.release(&hold).expect(401);
    rig.engine.answer(|_| Reply::new(500));
    let (mut bo, other) = rig.verified("bo", ABROAD);
    bo.release(&other).expect(401);
    assert_eq!([ann.state(&hold), bo.state(&other)], ["in_review"; 2]);
    assert_eq!(rig.app.count("/"), 0);
}

#[test]
fn under_retry_a_failure_leaves_the_hold_verified() {
    let rig = Rig::start(&format!("{OWN}\nask: after\non_failure: retry"), |_| {
        Reply::new(500)
    });
    let (mut ann, hold) = rig.verified("ann", ABROAD);
    assert!(
        ann.release(&hold)
            .expect(503)
            .header("retry-after")
            .is_some()
    );
    assert_eq!(
        (ann.state(&hold).as_str(), rig.app.count("/")),
        ("verified", 0)
    );
    // Nor does the step-up let a new request past the engine.
    ann.post("/transfer", "amount=6&to=abroad").expect(401);
    rig.engine.answer(doubles::own(json!({"outcome": "allow"})));
    ann.release(&hold).expect(200);
}

#[test]
fn an_earlier_step_up_is_no_way_round_it() {
    let rig = rig("allow");
    let (mut ann, hold) = rig.verified("ann", ABROAD);
    ann.release(&hold).expect(200);
    ann.post("/transfer", ABROAD).expect(200);
    rig.engine.answer(doubles::own(json!({"outcome": "deny"})));
    ann.post("/transfer", ABROAD).expect(403);
    // One that needs no step-up is not the engine's business.
    ann.post("/transfer", "amount=5").expect(200);
    rig.engine
        .answer(doubles::own(json!({"outcome": "review"})));
    let queued = ann.post("/transfer", ABROAD).hold();
    rig.approve(&queued);
    ann.release(&queued).expect(200);
    assert_eq!(
        (rig.engine.count("/assess"), rig.app.count("/transfer")),
        (4, 4)
    );
}
