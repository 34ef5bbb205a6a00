//! Feedback, and the outbox that carries it.

use serde_json::json;

use super::{ABROAD, OWN, POLICY, Rig, doubles, entry};
use crate::support::{Mock, Reply, until};

fn rig(more: &str) -> Rig {
    Rig::own(more, json!({"score": 0, "reference": "case-1"}))
}

#[test]
fn every_attempt_is_reported_with_the_engines_reference() {
    let rig = rig("");
    rig.verified("ann", ABROAD);
    let told = &rig.feedback("/feedback", 1)[0];
    let expected = json!({
        "version": 1, "type": "feedback", "id": told["id"], "time": told["time"], "app": "bank", "action": "transfer",
        "event": "passed", "decision": rig.engine.requests()[0].json()["id"], "reference": "case-1",
        "attempt": {"method": "totp", "result": "passed"}, "user": "ann", "ip": null,
    });
    assert_eq!(*told, expected);
    rig.lock_out("bo", ABROAD);
    let mut events: Vec<_> = rig
        .feedback("/feedback", 3)
        .iter()
        .map(|it| it["event"].to_string())
        .collect();
    events.sort();
    assert_eq!(events, [r#""failed""#, r#""missed""#, r#""passed""#]);
}

#[test]
fn an_event_can_be_left_out() {
    let rig = rig("feedback: { missed: off }");
    rig.lock_out("ann", ABROAD);
    let told = rig.feedback("/feedback", 1);
    assert_eq!((told.len(), &told[0]["event"]), (1, &json!("failed")));
}

#[test]
fn feedback_is_tried_again_under_one_id_and_survives_a_kill() {
    let mut rig = rig("");
    let mut ann = rig.user("ann");
    let held = ann.post("/transfer", ABROAD);
    rig.engine.answer(|_| Reply::new(503));
    rig.gateway.pass(&mut ann, "ann", &held).expect(200);
    until("two tries", || rig.calls("feedback", "retry") >= 2);
    rig.gateway.kill();
    rig.engine.answer(doubles::own(json!({})));
    rig.gateway.restart();
    let tries = rig.feedback("/feedback", 1);
    assert!(
        tries.len() >= 3 && tries.iter().all(|body| *body == tries[0]),
        "{tries:?}"
    );
}

#[test]
fn feedback_that_is_in_flight_at_a_kill_is_sent_when_its_lease_ends() {
    let mut rig = rig("");
    let mut ann = rig.user("ann");
    let held = ann.post("/transfer", ABROAD);
    rig.engine.answer(|_| Reply::hang());
    rig.gateway.verify(&mut ann, "ann", &held);
    let cut_off = rig.engine.wait_for("/feedback").json();
    rig.gateway.kill();
    rig.engine.answer(doubles::own(json!({})));
    rig.gateway.restart();
    assert_eq!(rig.feedback("/feedback", 1), [cut_off.clone(), cut_off]);
}

#[test]
fn waiting_feedback_follows_the_policy_in_force() {
    let rig = rig("");
    let mut ann = rig.user("ann");
    let held = ann.post("/transfer", ABROAD);
    rig.engine.answer(|_| Reply::new(401));
    rig.gateway.verify(&mut ann, "ann", &held);
    rig.engine.wait_for("/feedback");
    let moved = Mock::start(doubles::own(json!({})));
    rig.gateway.reload(&format!(
        "{POLICY}{}",
        entry("screen", &moved, &OWN.replace("user.name", "network.ip"))
    ));
    let told = moved.wait_for("/feedback").json();
    assert_eq!(
        [&told["user"], &told["ip"]],
        [&json!(null), &json!("203.0.113.7")]
    );
}

#[test]
fn a_2xx_that_says_failure_is_not_a_delivery() {
    let settings = "type: silverfort\napp_user_id: a\napp_user_secret: b\nsend: { user_principal_name: user.name }";
    let rig = Rig::start(settings, |_| {
        Reply::json(200, &json!({"risk": "high", "result": "no such user"}))
    });
    rig.verified("ann", "amount=5");
    until("a second try", || {
        rig.engine.count("/v1/public/updateEntityRisk") >= 2
    });
    assert_eq!(rig.calls("feedback", "ok"), 0);
}

#[test]
fn an_analysts_judgement_reaches_the_engine_whenever_it_was_asked() {
    for stage in ["before", "after"] {
        let rig = rig(&format!("ask: {stage}\nfeedback: {{ passed: off }}"));
        let (mut ann, hold) = rig.verified("ann", ABROAD);
        ann.release(&hold).expect(200);
        let decision = rig
            .app
            .last()
            .header("stepgate-decision")
            .unwrap()
            .to_owned();
        rig.gateway.decision(&decision);
        rig.gateway
            .admin(
                "PUT",
                &format!("/v1/decisions/{decision}/flag"),
                &json!({"flag": "fraudulent"}),
            )
            .expect(200);
        let told = &rig.feedback("/feedback", 1)[0];
        assert_eq!(
            [&told["event"], &told["decision"], &told["reference"]],
            ["fraudulent", &decision, "case-1"]
        );
    }
}
