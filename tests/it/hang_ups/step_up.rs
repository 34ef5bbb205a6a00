//! The steps that are posted to a hold.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::account::{ACCOUNT, between, unlocked};
use super::site::Site;
use super::{Trial, check};
use crate::factors::issuer::now;
use crate::support::{Client, Request, eventually};

pub(super) fn step(client: Client, hold: &str, name: &str, body: &Value) -> Trial {
    Trial::new(
        client,
        Request::post(&format!("/.stepgate/holds/{hold}/{name}")).json(body),
    )
}

pub(super) fn right_code(site: &Site, user: &str) -> Trial {
    let (client, hold) = site.held(user);
    step(
        client,
        &hold,
        "totp",
        &json!({"code": site.gateway.code(user)}),
    )
}

pub(super) fn wrong_code(site: &Site, user: &str) -> Trial {
    let (client, hold) = site.held(user);
    step(client, &hold, "totp", &json!({"code": "wrong"}))
}

#[test]
fn a_right_code() {
    check(200, right_code);
}

#[test]
fn a_wrong_code() {
    check(403, wrong_code);
}

#[test]
fn the_wrong_code_that_locks_the_user_out() {
    check(403, |site, user| {
        let (mut client, hold) = site.held(user);
        client.totp(&hold, "wrong").expect(403);
        step(client, &hold, "totp", &json!({"code": "wrong"}))
    });
}

#[test]
fn asking_for_a_mailed_code() {
    check(200, |site, user| {
        let (client, hold) = site.held(user);
        step(client, &hold, "email", &json!({}))
    });
}

#[test]
fn a_mailed_code() {
    check(200, |site, user| {
        let (mut client, hold) = site.held(user);
        client.step(&hold, "email", &json!({})).expect(200);
        let mail = eventually("the code", || {
            site.inbox.mails_to(&format!("{user}@app.test")).pop()
        });
        step(
            client,
            &hold,
            "email",
            &json!({"code": mail.split_once("Your code is ").unwrap().1[..6]}),
        )
    });
}

#[test]
fn a_recovery_code() {
    check(200, |site, user| {
        let mut client = unlocked(site, user);
        let page = client
            .post(&format!("{ACCOUNT}/new-codes"), "")
            .expect(200)
            .text();
        let code = between(&page, "<li><code>", '<');
        let hold = client.post("/transfer", "amount=5000").hold();
        step(client, &hold, "recovery", &json!({"code": code}))
    });
}

#[test]
fn a_wrong_recovery_code() {
    check(403, |site, user| {
        let mut client = unlocked(site, user);
        client.post(&format!("{ACCOUNT}/new-codes"), "").expect(200);
        let hold = client.post("/transfer", "amount=5000").hold();
        step(client, &hold, "recovery", &json!({"code": "wrong"}))
    });
}

#[test]
fn an_invitation_code() {
    check(200, |site, user| {
        let mut client = site.signed_in(user);
        let invite = format!("/v1/apps/bank/users/{user}/invite");
        let invited = site.gateway.admin("POST", &invite, &json!({})).expect(200);
        let hold = client.get(ACCOUNT).hold();
        step(
            client,
            &hold,
            "invitation",
            &json!({"code": invited.json()["code"]}),
        )
    });
}

#[test]
fn enrolling_on_the_password() {
    check(200, |site, user| {
        site.set_user(user, &json!({}));
        let mut client = site.first_browser(user);
        let hold = client.get(ACCOUNT).hold();
        step(client, &hold, "password", &json!({}))
    });
}

/// Starts a trip to the identity provider, and gives the request that ends it well.
fn way_back(site: &Site, client: &mut Client, hold: &str, user: &str) -> Request {
    let started = client.step(hold, "sso", &json!({})).expect(200).json();
    let url = url::Url::parse(started["url"].as_str().unwrap()).unwrap();
    let query: HashMap<_, _> = url.query_pairs().collect();
    let claims =
        json!({"iss": site.app.url(), "sub": user, "nonce": query["nonce"], "auth_time": now()});
    let code = site.issuer.token(&claims);
    Request::get(&format!(
        "/.stepgate/oidc/callback?code={code}&state={}",
        query["state"]
    ))
}

/// A new trip shows in that it takes the place of an earlier one.
#[test]
fn leaving_for_the_identity_provider() {
    check(200, |site, user| {
        let (mut client, hold) = site.held(user);
        let earlier = way_back(site, &mut client, &hold, user);
        step(client, &hold, "sso", &json!({})).then(earlier)
    });
}

/// The provider takes a code once, so one that was redeemed for nothing fails the second time.
#[test]
fn coming_back_from_the_identity_provider() {
    check(303, |site, user| {
        let (mut client, hold) = site.held(user);
        let request = way_back(site, &mut client, &hold, user);
        Trial::new(client, request).then_again()
    });
}

#[test]
fn coming_back_from_the_identity_provider_with_a_used_code() {
    check(403, |site, user| {
        let (mut client, hold) = site.held(user);
        let started = client.step(&hold, "sso", &json!({})).expect(200).json();
        let url = url::Url::parse(started["url"].as_str().unwrap()).unwrap();
        let (_, state) = url.query_pairs().find(|(name, _)| name == "state").unwrap();
        Trial::new(
            client,
            Request::get(&format!("/.stepgate/oidc/callback?code=used&state={state}")),
        )
    });
}

#[test]
fn cancelling() {
    check(200, |site, user| {
        let (client, hold) = site.held(user);
        step(client, &hold, "cancel", &json!({}))
    });
}

#[test]
fn saying_that_it_was_somebody_else() {
    check(200, |site, user| {
        let (client, hold) = site.held(user);
        step(client, &hold, "cancel", &json!({"not_me": true}))
    });
}
