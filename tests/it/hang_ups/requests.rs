//! Guarded requests, and their release.

use serde_json::json;

use super::{Trial, check};
use crate::support::{Request, transfer};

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

#[test]
fn a_release() {
    check(200, |site, user| {
        let (mut client, hold) = site.held(user);
        client.totp(&hold, &site.gateway.code(user)).expect(200);
        let request = client.release_request(&hold);
        Trial::new(client, request)
    });
}

#[test]
fn a_release_by_the_pages_form_after_a_review() {
    check(200, |site, user| {
        let mut client = site.signed_in(user);
        let hold = client.post("/transfer", "amount=50000").hold();
        site.gateway
            .admin(
                "POST",
                &format!("/v1/holds/{hold}/review"),
                &json!({"action": "approve"}),
            )
            .expect(200);
        Trial::new(client, transfer(&format!("stepgate_hold={hold}")))
    });
}
