//! Tokens, roles and sessions.

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::{Value, json};

use super::{POLICY, bearer, holder, only_event, pay_mule, rig, rig_with, text};
use crate::support::{Client, Mock, Reply, Request, transfer, until};

#[test]
fn a_token_for_one_app_sees_nothing_of_another() {
    let mut rig = rig();
    pay_mule(&rig, "ann");
    rig.releases(transfer("amount=2000"));
    let mut shop = holder(
        &rig,
        json!({"name": "shop", "role": "owner", "apps": ["shop"]}),
    );
    for path in [
        "holds",
        "attempts",
        "attempts?format=csv",
        "fraud/events",
        "fraud/stats",
        "audit",
        "overview",
        "policy",
    ] {
        assert!(
            rig.gateway
                .owner()
                .get(&format!("/v1/{path}"))
                .text()
                .contains("bank"),
            "{path}"
        );
        assert!(
            !shop
                .get(&format!("/v1/{path}"))
                .expect(200)
                .text()
                .contains("bank"),
            "{path}"
        );
    }
    shop.get("/v1/fraud/events?app=bank").expect(403);
    shop.post_json(
        "/v1/fraud/reviews",
        &json!({"ids": [only_event(&rig, "")["id"]], "action": "dismiss"}),
    )
    .expect(404);
    for (apps, status) in [
        (json!(null), 403),
        (json!(["shop", "bank"]), 403),
        (json!(["shop"]), 200),
    ] {
        shop.post_json(
            "/v1/tokens",
            &json!({"name": "more", "role": "admin", "apps": apps}),
        )
        .expect(status);
    }
}

#[test]
fn a_token_is_shown_once_and_ends_by_time_or_revocation() {
    let rig = rig();
    let made = rig
        .gateway
        .run(&["tokens", "create", "ada", "--app", "bank", "--json"]);
    let token = serde_json::from_str::<Value>(&made.out).unwrap()["token"].clone();
    let mut ada = bearer(&rig, text(&token));
    assert_eq!(
        ada.get("/v1/session").json(),
        json!({"name": "ada", "role": "fraud_analyst", "apps": ["bank"]})
    );
    let shown = [
        rig.gateway.run(&["tokens", "list"]).out,
        rig.gateway.admin_get("/v1/audit").to_string(),
    ];
    assert!(
        shown
            .iter()
            .all(|shown| shown.contains("ada") && !shown.contains(text(&token)))
    );
    assert_eq!(rig.gateway.run(&["tokens", "create", "ada"]).code, 6);
    assert_eq!(rig.gateway.run(&["tokens", "revoke", "ada"]).code, 0);
    ada.get("/v1/session").expect(401);
    let mut brief = holder(
        &rig,
        json!({"name": "ada", "role": "admin", "expires_in": "1s"}),
    );
    until("the token to expire", || {
        brief.get("/v1/session").status == 401
    });
}

#[test]
fn a_session_needs_its_cookie_and_its_csrf_token_and_ends_with_its_token() {
    let rig = rig();
    let mut ada = holder(&rig, json!({"name": "ada", "role": "fraud_analyst"}));
    let mut sign_in = || {
        let csrf = ada.post("/v1/session", "").expect(200).json()["csrf"].clone();
        let mut browser = Client::new(rig.gateway.admin).with("Stepgate-Csrf", text(&csrf));
        browser.get("/v1/holds").expect(401);
        browser.cookies = ada.cookies.clone();
        browser.get("/v1/holds").expect(200);
        browser
    };
    let (mut first, mut second) = (sign_in(), sign_in());
    first
        .clone()
        .with("Stepgate-Csrf", "guess")
        .get("/v1/holds")
        .expect(401);
    first.post("/v1/session", "").expect(401);
    first
        .clone()
        .send(Request::new("DELETE", "/v1/session"))
        .expect(200);
    first.get("/v1/holds").expect(401);
    second.get("/v1/holds").expect(200);
    rig.gateway
        .admin("DELETE", "/v1/tokens/ada", &json!({}))
        .expect(200);
    second.get("/v1/holds").expect(401);
}

#[test]
fn a_company_jwt_has_the_role_that_its_claim_maps_to() {
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
    use base64::Engine;
    let _ = jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER.install_default();
    let [pair, stranger] = [(); 2].map(|()| Ed25519KeyPair::generate().unwrap());
    let x = base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(pair.public_key());
    let keys =
        json!({"keys": [{"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "kid": "k", "x": x}]});
    let provider = Mock::start(move |_| Reply::json(200, &keys));
    let flags = format!(
        "--admin-jwks-url {}/keys --admin-jwt-issuer idp --admin-jwt-audience desk --admin-jwt-role risk=fraud_analyst",
        provider.url()
    );
    let rig = rig_with(POLICY, &flags.split(' ').collect::<Vec<_>>());
    let signed = |pair: &Ed25519KeyPair, claim: &str, value: Value| {
        let mut claims = json!({"iss": "idp", "aud": "desk", "sub": "ada", "roles": ["risk"], "exp": 4_000_000_000u64});
        claims[claim] = value;
        let header = Header {
            kid: Some("k".into()),
            ..Header::new(Algorithm::EdDSA)
        };
        let key = EncodingKey::from_ed_der(pair.to_pkcs8v1().unwrap().as_ref());
        bearer(&rig, &jsonwebtoken::encode(&header, &claims, &key).unwrap()).get("/v1/session")
    };
    let ada = signed(&pair, "sub", json!("ada")).expect(200).json();
    assert_eq!([&ada["name"], &ada["role"]], ["jwt:ada", "fraud_analyst"]);
    signed(&pair, "roles", json!(["owner"])).expect(403);
    signed(&pair, "aud", json!("other")).expect(401);
    signed(&pair, "exp", json!(1000)).expect(401);
    signed(&stranger, "sub", json!("ada")).expect(401);
}
