//! An identity provider that signs whatever a test tells it to. The browser tests use a real one.

use std::sync::Arc;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::support::{Mock, Reply};

pub(crate) struct Issuer {
    pub(crate) server: Mock,
    pub(super) state: Arc<Mutex<State>>,
}

pub(super) struct State {
    key: Ed25519KeyPair,
    key_number: u32,
    pub(super) id_token: String,
    pub(super) is_down: bool,
}

pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

impl Issuer {
    pub(crate) fn start() -> Self {
        let state = State {
            key: Ed25519KeyPair::generate().unwrap(),
            key_number: 1,
            id_token: String::new(),
            is_down: false,
        };
        let (state, server) = (Arc::new(Mutex::new(state)), Mock::app());
        let (shared, url) = (Arc::clone(&state), server.url());
        server.answer(move |request| {
            let state = shared.lock();
            let own = json!({"kty": "OKP", "crv": "Ed25519", "kid": state.key_number.to_string(), "x": BASE64.encode(state.key.public_key())});
            let unusable = [json!({"kty": "NEW"}), json!({"kty": "RSA", "alg": "RSA-OAEP", "use": "enc", "n": "AQAB", "e": "AQAB"})];
            let body = match request.path() {
                _ if state.is_down => return Reply::new(503),
                "/keys" => json!({"keys": [unusable[0], unusable[1], own]}),
                "/token" => json!({"id_token": state.id_token}),
                _ => json!({
                    "issuer": url,
                    "authorization_endpoint": format!("{url}/authorize"),
                    "token_endpoint": format!("{url}/token"),
                    "jwks_uri": format!("{url}/keys"),
                }),
            };
            Reply::json(200, &body)
        });
        Self { server, state }
    }

    pub(super) fn rotate(&self) {
        let mut state = self.state.lock();
        (state.key, state.key_number) = (Ed25519KeyPair::generate().unwrap(), state.key_number + 1);
    }

    /// A token for `ann`, with these claims changed.
    pub(crate) fn token(&self, changes: &Value) -> String {
        let mut claims = json!({"iss": self.server.url(), "aud": "bank", "sub": "ann", "iat": now(), "exp": now() + 300});
        claims
            .as_object_mut()
            .unwrap()
            .extend(changes.as_object().unwrap().clone());
        let state = self.state.lock();
        let header = json!({"alg": "EdDSA", "kid": state.key_number.to_string()});
        let message = [header, claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        format!(
            "{message}.{}",
            BASE64.encode(state.key.sign(message.as_bytes()))
        )
    }
}
