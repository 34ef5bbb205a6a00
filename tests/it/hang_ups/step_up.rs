//! The steps that are posted to a hold.

use serde_json::{Value, json};

use super::{Trial, check};
use crate::support::{Client, Request, eventually};

fn step(client: Client, hold: &str, name: &str, body: &Value) -> Trial {
    Trial::new(
        client,
        Request::post(&format!("/.stepgate/holds/{hold}/{name}")).json(body),
    )
}

#[test]
fn a_right_code() {
    check(200, |site, user| {
        let (client, hold) = site.held(user);
        step(
            client,
            &hold,
            "totp",
            &json!({"code": site.gateway.code(user)}),
        )
    });
}

#[test]
fn a_wrong_code() {
    check(403, |site, user| {
        let (client, hold) = site.held(user);
        step(client, &hold, "totp", &json!({"code": "wrong"}))
    });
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
fn starting_a_face_check() {
    check(200, |site, user| {
        let (client, hold) = site.held(user);
        step(client, &hold, "face", &json!({}))
    });
}

#[test]
fn coming_back_from_the_identity_provider() {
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
