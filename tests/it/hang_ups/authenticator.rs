//! A software authenticator with one ES256 passkey, and the part that a browser adds (WebAuthn).

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde_json::{Value, json};

const RP_ID: &str = "app.test";
const PRESENT_AND_VERIFIED: u8 = 0x05;
const HAS_CREDENTIAL: u8 = 0x40;

pub(super) struct Authenticator {
    id: [u8; 16],
    key: EcdsaKeyPair,
}

impl Authenticator {
    pub(super) fn new() -> Self {
        Self {
            id: fastrand::u128(..).to_be_bytes(),
            key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap(),
        }
    }

    pub(super) fn id(&self) -> String {
        BASE64.encode(self.id)
    }

    /// What `navigator.credentials.create` gives for these options.
    pub(super) fn create(&self, options: &Value) -> Value {
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        // In CBOR: {kty: EC2, alg: ES256, crv: P-256, x, y}.
        let key = [
            b"\xa5\x01\x02\x03\x26\x20\x01\x21\x58\x20",
            x,
            b"\x22\x58\x20",
            y,
        ]
        .concat();
        let (model, id_length) = ([0; 16], (self.id.len() as u16).to_be_bytes());
        let start = authenticator_data(PRESENT_AND_VERIFIED | HAS_CREDENTIAL, 0);
        let data = [&start[..], &model, &id_length, &self.id, &key].concat();
        // In CBOR: {fmt: "none", attStmt: {}, authData}.
        let head = b"\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58";
        let attestation = [&head[..], &[data.len() as u8], &data].concat();
        self.credential(&json!({
            "clientDataJSON": BASE64.encode(client_data("webauthn.create", options)),
            "attestationObject": BASE64.encode(attestation),
        }))
    }

    /// What `navigator.credentials.get` gives for these options.
    pub(super) fn get(&self, options: &Value) -> Value {
        let client = client_data("webauthn.get", options);
        let data = authenticator_data(PRESENT_AND_VERIFIED, 1);
        let signed = [&data, digest(&SHA256, client.as_bytes()).as_ref()].concat();
        let signature = self.key.sign(&SystemRandom::new(), &signed).unwrap();
        self.credential(&json!({
            "clientDataJSON": BASE64.encode(client),
            "authenticatorData": BASE64.encode(data),
            "signature": BASE64.encode(signature),
        }))
    }

    fn credential(&self, response: &Value) -> Value {
        json!({"id": self.id(), "rawId": self.id(), "type": "public-key", "response": response, "extensions": {}})
    }
}

fn client_data(kind: &str, options: &Value) -> String {
    let challenge = &options["publicKey"]["challenge"];
    json!({"type": kind, "challenge": challenge, "origin": format!("http://{RP_ID}")}).to_string()
}

fn authenticator_data(flags: u8, count: u32) -> Vec<u8> {
    let rp_id = digest(&SHA256, RP_ID.as_bytes());
    [rp_id.as_ref(), &[flags], &count.to_be_bytes()].concat()
}
