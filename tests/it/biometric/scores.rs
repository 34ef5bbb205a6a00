//! The bands, retries and review, through the generic provider.

use serde_json::{Value, json};

use super::{Person, Scene, scored};
use crate::support::reasons;

fn attempt(scene: &Scene, person: &mut Person, result: Value) -> String {
    let session = scene.start(person);
    scene.finish(&session, result);
    person.state()
}

fn blurry() -> Value {
    json!({"status": "done", "quality": "poor", "liveness": 5, "similarity": 0.1})
}

#[test]
fn a_pass_is_recorded_with_its_evidence_and_versions() {
    let scene = Scene::generic();
    let mut ann = scene.enrolled("ann", "/medium");
    assert_eq!(attempt(&scene, &mut ann, blurry()), "pending");
    assert_eq!(attempt(&scene, &mut ann, scored(85, 0.5)), "verified");
    assert_eq!(scene.release(&mut ann)["amr"], json!(["face"]));
    let evidence = &scene.record(&ann)["attempts"][1]["evidence"];
    assert_eq!(
        (
            &evidence["retry_count"],
            &evidence["found"]["liveness"]["score"]
        ),
        (&json!(1), &json!(85.0))
    );
    assert_eq!(
        (&evidence["versions"]["model"], &evidence["fallback"]),
        (&json!("m7"), &json!(["totp"]))
    );

    let mut bob = scene.enrolled("bob", "/patient");
    assert_eq!(attempt(&scene, &mut bob, scored(85, 0.5)), "pending");
    let versions = &scene.record(&bob)["attempts"][0]["evidence"]["versions"];
    let differs = ["thresholds", "retry_policy", "fallback"]
        .map(|part| versions[part] != evidence["versions"][part]);
    assert_eq!(differs, [true, true, false]);
}

#[test]
fn a_new_hold_gives_no_new_retry() {
    let scene = Scene::generic();
    assert_eq!(
        attempt(&scene, &mut scene.enrolled("ann", "/medium"), blurry()),
        "pending"
    );
    let mut again = scene.held("ann", "/high");
    attempt(&scene, &mut again, blurry());
    assert_eq!(again.step(&json!({})).expect(429).json()["code"], "locked");
    assert_eq!(scene.events("lockout"), 1);
}

#[test]
fn a_grey_match_is_retried_and_then_reviewed() {
    let scene = Scene::generic();
    for (user, action, state) in [("ann", "approve", "verified"), ("bob", "reject", "failed")] {
        let mut person = scene.enrolled(user, "/high");
        let expiry = scene.record(&person)["expires_at"]
            .as_str()
            .unwrap()
            .to_owned();
        assert_eq!(
            [0, 1].map(|_| attempt(&scene, &mut person, scored(95, 0.5))),
            ["pending", "in_review"]
        );
        assert!(*scene.record(&person)["expires_at"].as_str().unwrap() > *expiry);
        person.client.release(&person.hold).expect(401);
        scene
            .gateway
            .admin(
                "POST",
                &format!("/v1/holds/{}/review", person.hold),
                &json!({"action": action}),
            )
            .expect(200);
        assert_eq!(person.state(), state);
    }
}

#[test]
fn middling_liveness_on_a_risky_request_gets_a_stronger_challenge() {
    let scene = Scene::generic();
    let mut ann = scene.enrolled("ann", "/high");
    assert_eq!(
        [0, 1].map(|_| attempt(&scene, &mut ann, scored(65, 0.9))),
        ["pending", "in_review"]
    );
    assert_eq!(
        ["s1", "s2"].map(|session| scene.asked(session)["method"].clone()),
        ["passive", "active"]
    );
}

#[test]
fn each_retry_has_its_own_guidance_and_repeated_doubt_is_escalated() {
    let scene = Scene::generic();
    let mut ann = scene.enrolled("ann", "/patient");
    let mut messages = std::collections::BTreeSet::new();
    for events in [0, 0, 1] {
        attempt(&scene, &mut ann, scored(73, 0.9));
        messages.insert(ann.check()["message"].as_str().unwrap().to_owned());
        assert_eq!(scene.events("uncertain_biometrics"), events);
    }
    assert_eq!(messages.len(), 3);
    assert!(
        messages
            .iter()
            .all(|message| !message.contains(|c: char| c.is_ascii_digit())),
        "{messages:?}"
    );
}

#[test]
fn a_result_counts_only_for_the_reference_that_it_was_compared_with() {
    let scene = Scene::generic();
    let mut ann = scene.enrolled("ann", "/medium");
    let session = scene.start(&mut ann);
    scene.set_user("ann", &json!({"provider_ids": {"face": "another"}}));
    scene.finish(&session, scored(99, 0.9));
    assert_eq!(ann.state(), "pending");
    assert_eq!(
        attempt(
            &scene,
            &mut ann,
            json!({"status": "done", "quality": "good", "liveness": 99})
        ),
        "pending"
    );
    assert_eq!(attempt(&scene, &mut ann, scored(20, 0.9)), "failed");
}

#[test]
fn a_virtual_camera_makes_the_emulator_signal_fire_for_that_device() {
    let scene = Scene::generic();
    let (mut ann, mut flagged) = (scene.enrolled("ann", "/medium"), scored(60, 0.9));
    flagged["flags"] = json!(["virtual_camera"]);
    attempt(&scene, &mut ann, flagged);
    ann.hold = ann.client.post("/critical", "").hold();
    let fired = [ann, scene.held("ann", "/critical")]
        .map(|it| reasons(&scene.record(&it)).contains(&"emulator"));
    assert_eq!(fired, [true, false]);
}
