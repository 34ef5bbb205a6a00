//! `Stepgate-Token`, checked from the published keys without the library that signs it.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ED25519, UnparsedPublicKey};
use aws_lc_rs::{digest, hmac};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::support::{BANK, Request, Rig, transfer};

const SECRET: &str = "a shared secret of more than 32 bytes";

fn keys(rig: &Rig) -> Vec<Value> {
    rig.gateway
        .client()
        .get("/.stepgate/jwks.json")
        .expect(200)
        .json()["keys"]
        .as_array()
        .unwrap()
        .clone()
}

/// The header and the claims, if the signature is good.
fn check(token: &str, keys: &[Value]) -> Option<(Value, Value)> {
    let decode = |text: &str| URL_SAFE_NO_PAD.decode(text).unwrap();
    let (signed, signature) = token
        .rsplit_once('.')
        .map(|(signed, signature)| (signed, decode(signature)))?;
    let (header, claims) = signed.split_once('.')?;
    let [header, claims] =
        [header, claims].map(|part| serde_json::from_slice::<Value>(&decode(part)).unwrap());
    let part = |name: &str| {
        Some(decode(
            keys.iter().find(|key| key["kid"] == header["kid"])?[name].as_str()?,
        ))
    };
    let checked = match header["alg"].as_str()? {
        "EdDSA" => {
            UnparsedPublicKey::new(&ED25519, part("x")?).verify(signed.as_bytes(), &signature)
        }
        "ES256" => UnparsedPublicKey::new(
            &ECDSA_P256_SHA256_FIXED,
            [vec![4], part("x")?, part("y")?].concat(),
        )
        .verify(signed.as_bytes(), &signature),
        _ => hmac::verify(
            &hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()),
            signed.as_bytes(),
            &signature,
        ),
    };
    checked.ok().map(|()| (header, claims))
}

fn token(rig: &mut Rig) -> String {
    rig.releases(Request::get("/export"))
        .header("stepgate-token")
        .unwrap()
        .to_owned()
}

#[test]
fn the_token_says_who_approved_which_bytes() {
    let mut rig = Rig::new(&BANK.replace("0s", "60m"));
    let hash =
        |body: &str| URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, body.as_bytes()));
    let seen = rig.releases(Request::post("/transfer?x=1").form("amount=5000"));
    let (header, claims) = check(seen.header("stepgate-token").unwrap(), &keys(&rig)).unwrap();
    assert_eq!(header["alg"], "EdDSA");
    let expected = json!({
        "iss": "http://app.test", "aud": "bank", "sub": "ann", "acr": "high", "amr": ["otp"], "action": "transfer",
        "risk": 75, "policy": rig.gateway.policy_version(), "htm": "POST", "htu": "http://app.test/transfer",
        "body_sha256": hash("amount=5000"), "query_sha256": hash("x=1"),
    });
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(name, value)| assert_eq!(&claims[name], value, "{name}"));
    let [issued, expires, verified] =
        ["iat", "exp", "auth_time"].map(|name| claims[name].as_i64().unwrap());
    assert!(
        expires - issued == 60 && (0..60).contains(&(issued - verified)),
        "{claims}"
    );
    assert!((0..60).contains(&(jiff::Timestamp::now().as_second() - issued)));

    let fresh = rig.passes(transfer("amount=6000"));
    let (_, later) = check(fresh.header("stepgate-token").unwrap(), &keys(&rig)).unwrap();
    assert_eq!(
        [&later["auth_time"], &later["verification"]],
        [&claims["auth_time"], &claims["verification"]]
    );
    assert!(later["body_sha256"] == hash("amount=6000") && later["jti"] != claims["jti"]);
    let asked = format!(
        "/v1/verifications/{}?max_age=",
        claims["verification"].as_str().unwrap()
    );
    assert_eq!(rig.gateway.admin_get(&format!("{asked}600"))["fresh"], true);
    assert_eq!(rig.gateway.admin_get(&format!("{asked}0"))["fresh"], false);
}

#[test]
fn the_policy_chooses_the_algorithm_and_no_secret_is_published() {
    let mut rig = Rig::new(BANK);
    for (algorithm, more, published) in [
        ("ES256", "", 1),
        ("HS256", &*format!(", secret: {SECRET}"), 0),
        ("EdDSA", "", 1),
    ] {
        rig.gateway
            .reload(&format!("{BANK}token: {{ algorithm: {algorithm}{more} }}"));
        let (token, keys) = (token(&mut rig), keys(&rig));
        assert_eq!(check(&token, &keys).unwrap().0["alg"], algorithm);
        assert!(
            keys.len() == published && keys.iter().all(|key| key["d"].is_null()),
            "{keys:?}"
        );
    }
}

#[test]
fn keys_survive_a_restart_and_rotate_with_an_overlap() {
    let mut rig = Rig::new(BANK);
    let rotate = |rig: &Rig, flags: &[&str]| {
        assert_eq!(
            rig.gateway.run(&[&["keys", "rotate"], flags].concat()).code,
            0
        )
    };
    let signer =
        |rig: &Rig, token: &str| check(token, &keys(rig)).map(|(header, _)| header["kid"].clone());
    let old = token(&mut rig);
    rig.gateway.restart();
    rotate(&rig, &[]);
    let new = token(&mut rig);
    assert_ne!(signer(&rig, &old).unwrap(), signer(&rig, &new).unwrap());

    rotate(&rig, &["--lead", "1h"]);
    let meanwhile = token(&mut rig);
    assert_eq!(
        (signer(&rig, &meanwhile), keys(&rig).len()),
        (signer(&rig, &new), 3)
    );

    rotate(&rig, &["--overlap", "0s"]);
    let last = token(&mut rig);
    assert!(signer(&rig, &new).is_none() && signer(&rig, &last).is_some());
}
