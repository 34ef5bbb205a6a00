//! Biometric checks and enrolments.
//!
//! No page shows that a capture has been claimed or a webhook noted. So each request is sent once
//! more, which goes wrong if the first stopped half-way.

use serde_json::{Value, json};

use super::account::unlocked;
use super::site::Site;
use super::step_up::step;
use super::{Trial, check, users};
use crate::biometric::doubles::HOOK_SECRET;
use crate::biometric::{event, now, scored, signed};
use crate::support::{Client, Message, Request};

/// A new user who is known to this provider, and their hold.
fn held(site: &Site, user: &str, provider: &str) -> (Client, String) {
    let mut client = site.signed_in(user);
    site.set_user(user, &json!({"provider_ids": {provider: user}}));
    let hold = client.post("/transfer", "amount=5000").hold();
    (client, hold)
}

/// A new user with no face, on the open account page.
fn faceless(site: &Site, user: &str) -> Client {
    let client = unlocked(site, user);
    site.set_user(user, &json!({"provider_ids": {"face": null}}));
    client
}

fn enrol(provider: &str) -> Request {
    Request::post(&format!("/.stepgate/providers/{provider}/enrol"))
}

fn consent(provider: &str) -> Request {
    enrol(provider).json(&json!({"consent": true}))
}

/// The vendor's id for the hosted check that this answer starts.
fn session(started: Message) -> String {
    let started = started.expect(200).json();
    let url = started["url"].as_str().unwrap();
    url.rsplit('/').next().unwrap().to_owned()
}

fn set_result(site: &Site, session: &str, result: Value) {
    site.vendors
        .lock()
        .results
        .insert(session.to_owned(), result);
}

/// A check that has ended at the vendor, of which the gateway has not heard.
fn checked(site: &Site, user: &str, result: Value) -> (Client, String) {
    let (mut client, hold) = site.held(user);
    let session = session(client.step(&hold, "face", &json!({})));
    set_result(site, &session, result);
    (client, session)
}

/// As [`checked`], for an enrolment.
fn enrolled(site: &Site, user: &str) -> (Client, String) {
    let mut client = faceless(site, user);
    let session = session(client.send(consent("face")));
    let result = json!({"status": "done", "quality": "good", "liveness": 99, "method": "passive", "subject": user});
    set_result(site, &session, result);
    (client, session)
}

/// The user's client sends it, since the state is seen through that. The route reads no cookie.
fn webhook((client, session): (Client, String)) -> Trial {
    Trial::new(client, signed(&event(&session), now(), HOOK_SECRET)).then_again()
}

fn way_back(site: &Site, (client, session): (Client, String)) -> Trial {
    let url = site.vendors.lock().asked[&session]["return_url"].clone();
    let path = url
        .as_str()
        .unwrap()
        .strip_prefix("http://app.test")
        .unwrap();
    Trial::new(client, Request::get(path).navigation()).then_again()
}

/// Each costs money, and a second start is given the first one's.
#[track_caller]
fn assert_one_session_each(site: &Site) {
    assert_eq!(site.vendors.lock().asked.len(), users().len());
}

fn recording(site: &Site, user: &str, result: &str) -> Trial {
    let (mut client, hold) = held(site, user, "film");
    client.step(&hold, "film", &json!({})).expect(200);
    set_result(site, "next", json!({"result": result}));
    let request = Request::post(&format!("/.stepgate/holds/{hold}/film"));
    Trial::new(client, request.typed("video/mp4", "FILM")).then_again()
}

#[test]
fn starting_a_face_check() {
    assert_one_session_each(&check(200, |site, user| {
        let (client, hold) = site.held(user);
        step(client, &hold, "face", &json!({})).then_again()
    }));
}

#[test]
fn coming_back_from_a_face_check() {
    check(303, |site, user| {
        way_back(site, checked(site, user, scored(99, 0.9)))
    });
}

#[test]
fn the_webhook_of_a_pass() {
    check(200, |site, user| {
        webhook(checked(site, user, scored(99, 0.9)))
    });
}

#[test]
fn the_webhook_of_a_spoof() {
    check(200, |site, user| {
        webhook(checked(site, user, scored(5, 0.9)))
    });
}

#[test]
fn a_webhook_with_the_checks_own_secret() {
    check(200, |site, user| {
        let (mut client, hold) = held(site, user, "selfie");
        let session = session(client.step(&hold, "selfie", &json!({})));
        let result = json!({"sessionId": session, "status": "SUCCESS", "puid": user});
        set_result(site, &session, result.clone());
        let headers = site.vendors.lock().asked[&session]["callback"]["headers"].clone();
        let request = Request::post("/.stepgate/webhooks/selfie")
            .header("Authorization", headers["authorization"].as_str().unwrap());
        Trial::new(client, request.json(&result)).then_again()
    });
}

#[test]
fn a_recording_that_passes() {
    check(200, |site, user| recording(site, user, "pass"));
}

#[test]
fn a_recording_that_fails() {
    check(403, |site, user| recording(site, user, "fail"));
}

#[test]
fn a_bundle_of_frames() {
    check(200, |site, user| {
        let (mut client, hold) = held(site, user, "flash");
        client.step(&hold, "flash", &json!({})).expect(200);
        let verdict = json!({"allow": true, "liveness": {"verdict": "live"}, "match": {"verdict": "match", "similarity": 0.8}});
        set_result(site, "next", json!({"data": verdict}));
        let bundle = json!({"flashChallengeNonce": "n1", "frames": ["FRAME"]});
        step(client, &hold, "flash", &json!({"bundle": bundle})).then_again()
    });
}

#[test]
fn starting_an_enrolment() {
    assert_one_session_each(&check(200, |site, user| {
        Trial::new(faceless(site, user), consent("face")).then_again()
    }));
}

#[test]
fn coming_back_from_an_enrolment() {
    check(303, |site, user| way_back(site, enrolled(site, user)));
}

#[test]
fn the_webhook_of_an_enrolment() {
    check(200, |site, user| webhook(enrolled(site, user)));
}

#[test]
fn a_recording_that_enrols() {
    check(200, |site, user| {
        let mut client = faceless(site, user);
        client.send(consent("film")).expect(200);
        set_result(
            site,
            "next",
            json!({"result": "pass", "header": "X-Auto-Enroll"}),
        );
        Trial::new(client, enrol("film").typed("video/mp4", "FILM")).then_again()
    });
}

#[test]
fn removing_a_face() {
    check(303, |site, user| {
        let request = Request::post("/.stepgate/providers/face/remove").form("");
        Trial::new(unlocked(site, user), request)
    });
}
