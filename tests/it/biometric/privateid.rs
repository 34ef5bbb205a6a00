use serde_json::{Value, json};

use super::{Scene, WEBHOOK, doubles};
use crate::support::{Message, Request, until};

pub(super) fn scene() -> Scene {
    Scene::new(doubles::privateid, "type: privateid")
}

pub(super) fn success(session: &str, person: &str) -> Value {
    json!({"sessionId": session, "status": "SUCCESS", "puid": person, "guid": "g1"})
}

/// Sends `body` with the secret of the session `secret_of`.
pub(super) fn call_back(scene: &Scene, secret_of: &str, body: &Value) -> Message {
    let callback = &scene.asked(secret_of)["callback"];
    assert_eq!(callback["url"], format!("http://app.test{WEBHOOK}"));
    let request = Request::post(WEBHOOK).header(
        "Authorization",
        callback["headers"]["authorization"].as_str().unwrap(),
    );
    scene.gateway.client().send(request.json(body))
}

#[test]
fn success_passes_only_for_this_person_with_nothing_against_it() {
    let scene = scene();
    let advice = |word: &str| json!({"riskEvaluation": {"recommendation": word}});
    let cases = [
        (json!({}), "verified", "passed -"),
        (advice("ALLOW"), "verified", "passed -"),
        (advice("REVIEW"), "in_review", "review referred"),
        (advice("SOMETHING_NEW"), "in_review", "review referred"),
        (advice("BLOCK"), "failed", "failed provider_block"),
        (
            json!({"puid": "id-someone-else"}),
            "failed",
            "failed no_match",
        ),
        (json!({"puid": null}), "failed", "failed no_match"),
        (
            json!({"errors": [{"code": 2, "message": "video"}]}),
            "failed",
            "failed spoof",
        ),
        (
            json!({"status": "FAILED", "puid": null}),
            "pending",
            "retry unclear",
        ),
    ];
    for (number, (change, state, attempt)) in cases.into_iter().enumerate() {
        let mut person = scene.enrolled(&format!("u{number}"), "/high");
        let session = scene.start(&mut person);
        let mut result = success(&session, &format!("id-u{number}"));
        result
            .as_object_mut()
            .unwrap()
            .extend(change.as_object().unwrap().clone());
        scene.set_result(&session, result.clone());
        call_back(&scene, &session, &result).expect(200);
        assert_eq!(
            (person.state(), scene.attempts(&person)),
            (state.into(), vec![attempt.to_owned()]),
            "{change}"
        );
    }
    assert_eq!(scene.events("provider_block"), 1);
}

#[test]
fn a_callback_needs_the_secret_of_its_own_check() {
    let scene = scene();
    let [mut ann, mut bob] = ["ann", "bob"].map(|user| scene.enrolled(user, "/high"));
    let [anns, bobs] = [&mut ann, &mut bob].map(|person| scene.start(person));
    let result = success(&anns, "id-ann");
    let guess = format!(
        "Bearer {}.{}",
        ann.check()["id"].as_str().unwrap(),
        "0".repeat(32)
    );
    for request in [
        Request::post(WEBHOOK),
        Request::post(WEBHOOK).header("Authorization", &guess),
    ] {
        scene
            .gateway
            .client()
            .send(request.json(&result))
            .expect(401);
    }
    call_back(&scene, &bobs, &result).expect(401);
    let back = scene.asked(&anns)["redirectURL"]
        .as_str()
        .unwrap()
        .replace("http://app.test", "");
    ann.client
        .get(&format!("{back}?reason=SUCCESS"))
        .expect(200);
    assert_eq!([ann.state(), bob.state()], ["pending", "pending"]);
    call_back(&scene, &anns, &result).expect(200);
    assert_eq!([ann.state(), bob.state()], ["verified", "pending"]);
}

#[test]
fn the_worse_of_a_callback_and_the_fetched_result_stands() {
    let scene = scene();
    for (user, fetched, told) in [("ann", "id-ann", "id-eve"), ("bob", "id-eve", "id-bob")] {
        let mut person = scene.enrolled(user, "/high");
        let session = scene.start(&mut person);
        scene.set_result(&session, success(&session, fetched));
        call_back(&scene, &session, &success(&session, told)).expect(200);
        assert_eq!(person.state(), "failed");
    }
}

#[test]
fn a_callback_that_comes_before_our_own_record_is_kept() {
    let scene = scene();
    let (gateway, serve) = (
        scene.gateway.address(),
        doubles::serve(doubles::privateid, &scene.sessions),
    );
    scene.vendor.answer(move |request| {
        if request.method == "POST" {
            let secret = request.json()["callback"]["headers"]["authorization"]
                .as_str()
                .unwrap()
                .to_owned();
            let early = Request::post(WEBHOOK)
                .header("Host", "app.test")
                .header("Authorization", &secret);
            crate::support::Client::new(gateway)
                .send(early.json(&success("s1", "id-ann")))
                .expect(200);
        }
        serve(request)
    });
    let mut ann = scene.enrolled("ann", "/high");
    scene.start(&mut ann);
    until("the early callback to count", || ann.state() == "verified");
}

#[test]
fn flags_are_kept_with_their_meanings_and_images_are_not() {
    let scene = scene();
    let mut ann = scene.enrolled("ann", "/high");
    let session = scene.start(&mut ann);
    let mut result = success(&session, "id-ann");
    result["riskEvaluation"] = json!({"score": 61, "recommendation": "REVIEW", "flags": ["VC01"]});
    result["indicators"] = json!({"headless": {"webdriver": false, "plugins": true}});
    result["images"] = json!([{"type": "face", "data": "PIXELS"}]);
    call_back(&scene, &session, &result).expect(200);
    let record = scene.record(&ann);
    let found = &record["attempts"][0]["evidence"]["found"];
    assert_eq!(
        found["flags"][0],
        json!({"code": "VC01", "meaning": "virtual camera", "is_emulator": true})
    );
    assert_eq!(
        (&found["flags"][1]["code"], &found["flags"][2]),
        (&json!("headless.plugins"), &Value::Null)
    );
    assert_eq!(found["details"]["indicators"], result["indicators"]);
    assert!(!format!("{record}{}", scene.gateway.log()).contains("PIXELS"));
}
