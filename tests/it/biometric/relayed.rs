//! The vendors whose captures go through the gateway.

use serde_json::{Value, json};

use super::{Person, Scene, doubles};
use crate::support::{Message, Reply, Request};

const BUNDLE: &str =
    r#"{ "version":1.50, "flashChallengeNonce": "n1",  "frames": ["\u0041FRAME"], "a": 1 }"#;

fn send(person: &mut Person, media: &str, body: &str) -> Message {
    person
        .client
        .send(Request::post(&format!("/.stepgate/holds/{}/face", person.hold)).typed(media, body))
}

fn send_bundle(person: &mut Person, bundle: &str) -> Message {
    send(
        person,
        "application/json",
        &format!(r#"{{"bundle": {bundle}, "hmacKey": "k"}}"#),
    )
}

fn verdict(liveness: &str, face: &str) -> Value {
    json!({
        "allow": liveness == "live" && face == "match",
        "liveness": {"verdict": liveness},
        "match": {"verdict": face, "similarity": if face == "match" { 0.8 } else { 0.5 }},
        "verification": {"id": "ver_1"},
    })
}

#[test]
fn a_bundle_is_relayed_untouched_and_once() {
    let scene = Scene::new(doubles::quantum, "type: quantum_elixir");
    scene.set_result("next", json!({"data": verdict("live", "match")}));
    let mut ann = scene.enrolled("ann", "/high");
    send_bundle(&mut ann, BUNDLE).expect(409);
    assert_eq!(
        ann.step(&json!({})).expect(200).json()["challenge"]["colours"][1],
        "blue"
    );
    send_bundle(&mut ann, &BUNDLE.replace("n1", "n0")).expect(400);
    assert_eq!(
        send_bundle(&mut ann, BUNDLE).expect(200).json()["state"],
        "verified"
    );
    let relayed = scene.vendor.last();
    assert!(relayed.text().contains(BUNDLE), "{relayed:?}");
    let sent =
        ["customerId", "riskLevel", "trigger", "hmacKey"].map(|key| relayed.json()[key].clone());
    assert_eq!(sent, ["id-ann", "high", "transfer", "k"]);
    send_bundle(&mut ann, BUNDLE).expect(409);
    assert_eq!(scene.release(&mut ann)["provider_verification"], "ver_1");
    assert!(!format!("{}{}", scene.record(&ann), scene.gateway.log()).contains("FRAME"));
}

#[test]
fn each_verdict_on_a_bundle_has_its_own_answer() {
    let scene = Scene::new(doubles::quantum, "type: quantum_elixir");
    let cases = [
        ("spoof", "match", json!("check-spoof"), "failed"),
        ("unclear", "match", json!("check-unclear"), "pending"),
        ("live", "no_match", json!("check-no-match"), "failed"),
        ("live", "grey_zone", Value::Null, "in_review"),
        ("live", "something_new", json!("check-unclear"), "pending"),
    ];
    for (liveness, face, code, state) in cases {
        let mut person = scene.enrolled(&format!("{liveness}-{face}"), "/high");
        scene.set_result("next", verdict(liveness, face));
        person.step(&json!({})).expect(200);
        let answer = send_bundle(&mut person, BUNDLE).json();
        assert_eq!(
            (&answer["code"], &answer["state"]),
            (&code, &json!(state)),
            "{answer}"
        );
    }
    let mut ann = scene.enrolled("ann", "/high");
    ann.step(&json!({})).expect(200);
    scene
        .vendor
        .answer(|_| Reply::json(500, &verdict("live", "match")));
    send_bundle(&mut ann, BUNDLE).expect(503);
    assert_eq!(
        (ann.state(), scene.attempts(&ann)),
        ("pending".into(), vec![])
    );
}

#[test]
fn a_recording_proves_something_only_if_it_was_fully_compared() {
    let scene = Scene::new(doubles::biometry, "type: biometry");
    let cases = [
        ("pass", None, "verified", "passed -"),
        ("fail", None, "failed", "failed refused"),
        ("refer", None, "in_review", "review referred"),
        ("other", None, "pending", "retry unclear"),
        (
            "pass",
            Some("X-Removed-Services"),
            "pending",
            "retry interrupted",
        ),
        (
            "pass",
            Some("X-Auto-Enroll"),
            "failed",
            "failed unexpected_enrolment",
        ),
    ];
    let mut phrases = std::collections::BTreeSet::new();
    for (number, (result, header, state, attempt)) in cases.into_iter().enumerate() {
        let mut person = scene.enrolled(&format!("u{number}"), "/high");
        scene.set_result("next", json!({"result": result, "header": header}));
        let phrase = person.step(&json!({})).expect(200).json()["phrase"]
            .as_str()
            .unwrap()
            .to_owned();
        send(&mut person, "video/x-other", "FILM").expect(400);
        send(&mut person, "video/webm;codecs=vp8", "FILM");
        assert_eq!(
            (person.state(), scene.attempts(&person)),
            (state.into(), vec![attempt.to_owned()])
        );
        let relayed = scene.vendor.last();
        assert_eq!(
            relayed.header("x-user-fullname"),
            Some(&*format!("id-u{number}"))
        );
        assert!(
            relayed.text().contains(&phrase)
                && relayed.text().contains("FILM")
                && phrases.insert(phrase)
        );
    }
    assert_eq!(
        scene.gateway.admin_get("/v1/apps/bank/users/u5")["providers"],
        json!([])
    );
}
