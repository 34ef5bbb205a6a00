//! Guarded requests, and their release.

use std::collections::HashMap;

use serde_json::json;

use super::site::{SENDER, Site};
use super::{Trial, check, check_at, users};
use crate::factors::issuer::now;
use crate::support::{Client, HEAD, Request, transfer, until};

fn approve(site: &Site, hold: &str) {
    let review = format!("/v1/holds/{hold}/review");
    site.gateway
        .admin("POST", &review, &json!({"action": "approve"}))
        .expect(200);
}

#[test]
fn an_allowed_request() {
    check(200, |site, user| {
        Trial::new(site.signed_in(user), transfer("amount=5&to=mule"))
    });
}

#[test]
fn a_denied_request() {
    check(403, |site, user| {
        Trial::new(site.signed_in(user), transfer("amount=5&to=barred"))
    });
}

#[test]
fn a_held_request() {
    check(401, |site, user| {
        Trial::new(site.signed_in(user), transfer("amount=5000&to=mule"))
    });
}

#[test]
fn a_request_that_waits_for_another_device() {
    check(401, |site, user| {
        Trial::new(
            site.signed_in(user),
            Request::post("/deploy").form("version=7"),
        )
    });
}

pub(super) fn release(site: &Site, user: &str) -> Trial {
    let (mut client, hold) = site.held(user);
    client.totp(&hold, &site.gateway.code(user)).expect(200);
    let request = client.release_request(&hold);
    Trial::new(client, request)
}

#[test]
fn a_release() {
    check(200, release);
}

#[test]
fn a_release_by_the_pages_form_after_a_review() {
    check(200, |site, user| {
        let mut client = site.signed_in(user);
        let hold = client.post("/transfer", "amount=50000").hold();
        approve(site, &hold);
        Trial::new(client, transfer(&format!("stepgate_hold={hold}")))
    });
}

#[test]
fn a_release_by_the_cookie() {
    check(200, |site, user| {
        let mut client = site.signed_in(user);
        let hold = client.get("/statement").hold();
        let form = format!("stepgate_hold={hold}&code={}", site.gateway.code(user));
        let onward = client
            .post(&format!("/.stepgate/holds/{hold}/totp"), &form)
            .expect(303);
        Trial::new(client, Request::get(onward.header("location").unwrap()))
    });
}

#[test]
fn a_release_by_asking_again_after_a_wait() {
    check(200, |site, user| {
        let mut client = site.signed_in(user);
        let held = client.post("/deploy", "version=7");
        site.gateway.verify(&mut client, user, &held);
        Trial::new(client, Request::post("/deploy").form("version=7"))
    });
}

#[test]
fn collecting_a_kept_answer() {
    // The gateway waits for seconds before it releases, so all holds are made first.
    let site = Site::start();
    let mut held = HashMap::new();
    for user in users() {
        let mut client = site.signed_in(&user);
        let hold = client.post("/wire", "amount=9").hold();
        approve(&site, &hold);
        held.insert(user, (client, hold));
    }
    check_at(site, 200, |_, user| {
        let (mut client, hold) = held[user].clone();
        until("the answer to be kept", || {
            client.get(&format!("/.stepgate/holds/{hold}")).json()["has_answer"] == true
        });
        let request = client.release_request(&hold);
        Trial::new(client, request).then_again()
    });
}

/// A site whose users are named by access tokens, which they can step up by themselves.
fn site_with_tokens() -> Site {
    let site = Site::start();
    let url = site.issuer.server.url();
    let jwt = format!("jwt: {{ jwks_url: {url}/keys, issuer: \"{url}\", audience: bank }}");
    let head = HEAD
        .replace("header: X-Remote-User", &jwt)
        .replace("score: 75,", "score: 75, acr: [mfa],");
    site.gateway.reload(&format!(
        "{head}routes:\n  - {{ action: transfer, match: POST /transfer, at_least: high }}\n"
    ));
    site
}

/// A client that was held, and has got a stronger token since.
fn stepped_up(site: &Site, user: &str) -> (Client, String) {
    let bearer = |claims| format!("Bearer {}", site.issuer.token(&claims));
    let mut client = site.gateway.client().with(SENDER, user);
    client.set("Authorization", &bearer(json!({"sub": user})));
    let hold = client.post("/transfer", "amount=5").hold();
    let stronger = json!({"sub": user, "acr": "mfa", "auth_time": now()});
    client.set("Authorization", &bearer(stronger));
    (client, hold)
}

#[test]
fn a_release_with_a_stepped_up_token() {
    check_at(site_with_tokens(), 200, |site, user| {
        let (client, hold) = stepped_up(site, user);
        let request = client.release_request(&hold);
        Trial::new(client, request)
    });
}

#[test]
fn asking_again_with_a_stepped_up_token() {
    check_at(site_with_tokens(), 200, |site, user| {
        Trial::new(stepped_up(site, user).0, transfer("amount=5"))
    });
}
