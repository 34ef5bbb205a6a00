//! Signing in and out, at an app that keeps the session's id or gives a new one.

use serde_json::json;

use super::site::{POLICY, Site};
use super::{HangUp, Trial, check};
use crate::support::{Client, Request};

fn sign_in(client: Client, user: &str, rest: &str) -> Trial {
    Trial::new(
        client,
        Request::post("/login").form(&format!("user={user}&{rest}")),
    )
}

/// The user's own browser, in a new session, after an analyst has confirmed fraud.
fn after_fraud(site: &Site, user: &str) -> Client {
    let (mut client, event) = site.suspected(user);
    let review = format!("/v1/fraud/events/{}/review", event["id"].as_str().unwrap());
    site.gateway
        .admin("POST", &review, &json!({"action": "confirm_fraud"}))
        .expect(200);
    client
        .cookies
        .insert("SID".into(), format!("{user}-second"));
    client
}

#[test]
fn an_allowed_sign_in_that_keeps_the_session() {
    check(302, |site, user| {
        sign_in(site.browser(user, "first"), user, "session=keep")
    });
}

#[test]
fn an_allowed_sign_in_that_gets_a_new_session() {
    check(302, |site, user| {
        sign_in(site.browser(user, "first"), user, "session=new")
    });
}

#[test]
fn a_wrong_password() {
    check(200, |site, user| {
        site.signed_in(user);
        sign_in(site.browser(user, "second"), user, "password=wrong")
    });
}

pub(super) fn held(site: &Site, user: &str) -> Trial {
    site.signed_in(user);
    sign_in(site.browser(user, "second"), user, "session=keep")
}

#[test]
fn a_held_sign_in() {
    check(401, held);
}

#[test]
fn a_denied_sign_in() {
    check(403, |site, user| {
        sign_in(after_fraud(site, user), user, "session=keep")
    });
}

#[test]
fn hanging_up_on_a_sign_in_that_is_denied_for_past_fraud_leaves_no_session_at_the_app() {
    let site = Site::start();
    // With no other rule, nothing but the confirmed fraud marks the sign-in as risky.
    site.gateway
        .reload(&POLICY.replace("device.new && !user.new", "false"));
    let trial = sign_in(after_fraud(&site, "ann"), "ann", "session=keep");
    HangUp::AtTheApp.send(&site, &trial);
    assert_eq!(site.app.count("/login"), 2);
    // The app has signed the cookie in, whether or not its answer has come back yet.
    let withheld = json!({"reaches_app": false, "is_signed_in": false});
    assert_eq!(site.session("ann-second"), withheld);
    site.wait_until_idle();
    assert_eq!(site.session("ann-second"), withheld);
}

#[test]
fn the_release_of_a_sign_in() {
    check(302, |site, user| {
        site.signed_in(user);
        let mut client = site.browser(user, "second");
        let held = client.post("/login", &format!("user={user}&session=keep"));
        let hold = site.gateway.verify(&mut client, user, &held);
        let request = client.release_request(&hold);
        Trial::new(client, request)
    });
}

#[test]
fn a_sign_out() {
    check(200, |site, user| {
        Trial::new(site.signed_in(user), Request::post("/logout").form(""))
    });
}
