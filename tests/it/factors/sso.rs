use std::collections::HashMap;

use serde_json::{Value, json};

use super::issuer::{Issuer, now};
use super::page;
use crate::support::{Client, Gateway, Message, Mock, Reply, Request};

fn policy(identity: &str, tier: &str, more: &str) -> String {
    format!(
        "version: 1\napp: bank\npublic_url: http://app.test\nupstream: {{upstream}}\nidentity: {identity}\n\
         tiers:\n  high: {{ score: 75, {tier} }}\n{more}\nroutes:\n  - {{ action: pay, match: POST /pay, at_least: high }}\n  \
         - {{ action: look, match: GET /look }}\n"
    )
}

fn by_jwt(issuer: &Issuer, tier: &str, app: &Mock) -> Gateway {
    let url = issuer.server.url();
    Gateway::start(
        &policy(
            &format!("{{ jwt: {{ jwks_url: {url}/keys, issuer: \"{url}\", audience: bank }} }}"),
            tier,
            "",
        ),
        app,
    )
}

fn bearer(gateway: &Gateway, token: &str) -> Client {
    gateway
        .client()
        .with("Authorization", &format!("Bearer {token}"))
}

/// Goes to the provider and comes back with an ID token that has these claims changed.
fn round_trip(issuer: &Issuer, client: &mut Client, hold: &str, changes: Value) -> Message {
    let url = url::Url::parse(
        client.step(hold, "sso", &json!({})).expect(200).json()["url"]
            .as_str()
            .unwrap(),
    )
    .unwrap();
    let query: HashMap<_, _> = url.query_pairs().collect();
    assert_eq!(
        [
            &query["max_age"],
            &query["code_challenge_method"],
            &query["acr_values"]
        ],
        ["0", "S256", "mfa"]
    );
    let mut claims = json!({"nonce": query["nonce"], "auth_time": now(), "acr": "mfa"});
    claims
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().unwrap().clone());
    let token = issuer.token(&claims);
    issuer.state.lock().id_token = token;
    page(
        client,
        &format!("/.stepgate/oidc/callback?code=c&state={}", query["state"]),
    )
}

#[test]
fn only_a_new_sign_in_of_the_same_user_at_the_provider_passes() {
    let (issuer, app) = (Issuer::start(), Mock::app());
    let provider = format!(
        "providers:\n  sso: {{ type: oidc, issuer: \"{}\", client_id: bank, client_secret: s, acr: mfa }}",
        issuer.server.url()
    );
    let gateway = Gateway::start(
        &policy("{ header: X-Remote-User }", "verify: [sso]", &provider),
        &app,
    );
    let mut ann = gateway.client_of("ann");
    let hold = ann.post("/pay", "").hold();
    let refused = [
        (json!({"auth_time": null}), "did not check you again"),
        (json!({"auth_time": now() - 600}), "did not check you again"),
        (
            json!({"auth_time": now() * 1000}),
            "did not check you again",
        ),
        (json!({"sub": "eve"}), "somebody else"),
        (json!({"acr": "password"}), "not strong enough"),
        (json!({"nonce": "other"}), "could not be trusted"),
        (json!({"aud": "other"}), "could not be trusted"),
    ];
    for (changes, reason) in refused {
        assert!(
            round_trip(&issuer, &mut ann, &hold, changes.clone())
                .expect(403)
                .text()
                .contains(reason),
            "{changes}"
        );
    }
    issuer.state.lock().is_down = true;
    assert_eq!(
        ann.step(&hold, "sso", &json!({})).expect(503).json()["code"],
        "sso-away"
    );
    issuer.state.lock().is_down = false;
    page(
        &mut ann,
        &format!("/.stepgate/oidc/callback?code=c&state={hold}.guess"),
    )
    .expect(303);
    assert_eq!(ann.state(&hold), "pending");

    round_trip(&issuer, &mut ann, &hold, json!({})).expect(303);
    assert!(
        issuer
            .server
            .wait_for("/token")
            .text()
            .contains("code_verifier=")
    );
    ann.release(&hold).expect(200);
    assert_eq!(app.count("/pay"), 1);
}

#[test]
fn a_token_names_its_user_only_if_all_of_it_is_right() {
    let (issuer, app) = (Issuer::start(), Mock::app());
    let gateway = by_jwt(&issuer, "verify: [totp]", &app);
    bearer(&gateway, &issuer.token(&json!({"sub": "Ann"})))
        .get("/look")
        .expect(200);
    assert_eq!(app.last().header("stepgate-user"), Some("ann"));
    let good = issuer.token(&json!({}));
    let wrong = [
        json!({"exp": now() - 60}),
        json!({"nbf": now() + 600}),
        json!({"aud": "x"}),
        json!({"iss": "x"}),
        json!({"sub": null}),
    ];
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap());
    for token in wrong.iter().map(|changes| issuer.token(changes)).chain([
        unsigned,
        Issuer::start().token(&json!({"iss": issuer.server.url()})),
    ]) {
        bearer(&gateway, &token).get("/look").expect(401);
    }
    let twice = Request::get("/look")
        .header("Authorization", &format!("Bearer {good}"))
        .header("Authorization", "Bearer other");
    gateway.client().send(twice).expect(400);
    assert_eq!(app.count("/look"), 1);
}

#[test]
fn a_new_key_is_fetched_once_and_the_last_good_set_outlasts_an_outage() {
    let (issuer, app) = (Issuer::start(), Mock::app());
    let gateway = by_jwt(&issuer, "verify: [totp]", &app);
    bearer(&gateway, &issuer.token(&json!({})))
        .get("/look")
        .expect(200);
    issuer.rotate();
    let [first, second] = [1, 2].map(|number| issuer.token(&json!({"jti": number})));
    bearer(&gateway, &first).get("/look").expect(200);
    issuer.state.lock().is_down = true;
    issuer.rotate();
    for number in 0..10 {
        assert_ne!(
            bearer(&gateway, &issuer.token(&json!({"jti": number})))
                .get("/look")
                .status,
            200
        );
    }
    bearer(&gateway, &second).get("/look").expect(200);
    assert!(issuer.server.count("/keys") <= 4);
}

#[test]
fn a_stepped_up_token_answers_the_challenge_once() {
    let (issuer, app) = (Issuer::start(), Mock::app());
    let gateway = by_jwt(&issuer, "verify: [totp], acr: [mfa]", &app);
    let pay = |claims: Value| bearer(&gateway, &issuer.token(&claims)).post("/pay", "to=x");
    let challenge = pay(json!({})).expect(401);
    let expected =
        r#"Bearer error="insufficient_user_authentication", acr_values="mfa", max_age="0""#;
    assert_eq!(challenge.headers("www-authenticate")[0], expected);
    pay(json!({"acr": "mfa", "auth_time": now() - 600})).expect(401);
    pay(json!({"acr": "password", "auth_time": now()})).expect(401);
    let stepped_up = json!({"acr": "mfa", "auth_time": now()});
    pay(stepped_up.clone()).expect(200);
    assert!(app.last().header("stepgate-token").is_some());
    pay(stepped_up).expect(401);
    assert_eq!(app.count("/pay"), 1);
}

#[test]
fn a_recent_step_up_in_the_token_is_fresh() {
    let (issuer, app) = (Issuer::start(), Mock::app());
    let gateway = by_jwt(&issuer, "verify: [totp], acr: [mfa], fresh_for: 5m", &app);
    for (age, status) in [(60, 200), (600, 401)] {
        bearer(
            &gateway,
            &issuer.token(&json!({"acr": "mfa", "auth_time": now() - age})),
        )
        .post("/pay", "")
        .expect(status);
    }
}

#[test]
fn whoami_carries_on_an_older_session_and_notices_its_end() {
    let app = Mock::start(|request| match (request.path(), request.header("cookie")) {
        ("/me", Some("sid=old")) => Reply::json(200, &json!({"user": {"name": "Ann"}})),
        ("/me", Some("sid=broken")) => Reply::new(500),
        ("/me", _) => Reply::new(302).header("Location", "/login"),
        _ => Reply::new(200),
    });
    let identity = "{ whoami: { path: /me, session_cookie: sid, user_field: user.name } }";
    let gateway = Gateway::start(&policy(identity, "verify: [totp]", ""), &app);
    gateway.enrol("ann");
    let [mut ann, mut unknown, mut broken] = ["old", "other", "broken"].map(|session| {
        let mut client = gateway.client();
        client.cookies.insert("sid".into(), session.into());
        client
    });
    (0..3).for_each(|_| drop(ann.get("/look").expect(200)));
    assert_eq!(
        (app.count("/me"), app.last().header("stepgate-user")),
        (1, Some("ann"))
    );
    unknown.get("/look").expect(403);
    broken.get("/look").expect(503);

    let held = ann.post("/pay", "");
    let hold = gateway.verify(&mut ann, "ann", &held);
    app.answer(|_| Reply::new(401));
    ann.release(&hold).expect(403);
    assert_eq!(app.count("/pay"), 0);
}
