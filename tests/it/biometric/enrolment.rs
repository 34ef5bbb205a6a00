use serde_json::{Value, json};

use super::privateid::{self, call_back, success};
use super::{Scene, doubles};
use crate::support::{Client, Request};

const ENROL: &str = "/.stepgate/providers/face/enrol";

/// A device of `ann`, and the hold that guards her account page.
fn at_the_door(scene: &Scene) -> (Client, String) {
    scene.gateway.enrol("ann");
    let mut ann = scene.gateway.client_of("ann");
    let hold = ann
        .send(Request::get("/.stepgate/account").navigation())
        .hold();
    (ann, hold)
}

fn providers(scene: &Scene) -> Value {
    scene.gateway.admin_get("/v1/apps/bank/users/ann")["providers"].clone()
}

#[test]
fn enrolment_needs_another_factor_and_consent() {
    let scene = privateid::scene();
    let (mut ann, hold) = at_the_door(&scene);
    ann.post_json(ENROL, &json!({"consent": true})).expect(403);
    ann.totp(&hold, &scene.gateway.code("ann")).expect(200);
    assert_eq!(
        ann.post_json(ENROL, &json!({})).expect(400).json()["code"],
        "no-consent"
    );
    assert_eq!(
        ann.post(ENROL, "consent=true")
            .expect(303)
            .header("location"),
        Some("https://capture.test/s1")
    );
    assert_eq!(scene.asked("s1")["type"], "ENROLL");
    call_back(&scene, "s1", &success("s1", "new-face")).expect(200);

    let mut held = scene.held("ann", "/high");
    let session = scene.start(&mut held);
    call_back(&scene, &session, &success(&session, "new-face")).expect(200);
    scene.release(&mut held);

    held.client
        .post("/.stepgate/providers/face/remove", "")
        .expect(403);
    ann.post("/.stepgate/providers/face/remove", "").expect(303);
    assert_eq!(providers(&scene), json!([]));
}

#[test]
fn an_enrolment_that_ends_after_the_page_was_closed_adds_nothing() {
    let scene = privateid::scene();
    let (mut ann, hold) = at_the_door(&scene);
    ann.totp(&hold, &scene.gateway.code("ann")).expect(200);
    ann.post(ENROL, "consent=true").expect(303);
    ann.post("/.stepgate/account/close", "").expect(303);
    call_back(&scene, "s1", &success("s1", "new-face")).expect(200);
    assert_eq!(providers(&scene), json!([]));
}

#[test]
fn a_recording_enrols_only_if_the_vendor_says_that_it_did() {
    let scene = Scene::new(doubles::biometry, "type: biometry");
    let (mut ann, hold) = at_the_door(&scene);
    ann.totp(&hold, &scene.gateway.code("ann")).expect(200);
    for (header, status, enrolled) in [
        (None, 403, json!([])),
        (Some("X-Auto-Enroll"), 200, json!(["face"])),
    ] {
        scene.set_result("next", json!({"result": "pass", "header": header}));
        assert!(
            ann.post(ENROL, "consent=true")
                .expect(200)
                .text()
                .contains(&format!("data-capture=\"{ENROL}\""))
        );
        ann.send(Request::post(ENROL).typed("video/mp4", "FILM"))
            .expect(status);
        assert_eq!(providers(&scene), enrolled);
    }
}
