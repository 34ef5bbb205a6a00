//! The key pairs that sign `Stepgate-Token`, and their public halves.

use std::cell::RefCell;

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
};
use jsonwebtoken::crypto::{JwtSigner, aws_lc::DEFAULT_PROVIDER};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Claims;
use crate::policy::token::Signing;
use crate::util::clock::Time;
use crate::util::crypto::{self, base64url};

/// The buffer size that fits a typical token.
const TOKEN_CAPACITY: usize = 1000;

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("a signing key is missing or unusable")]
pub(crate) struct KeyError;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Key {
    pub(crate) id: String,
    pub(crate) algorithm: Algorithm,
    pkcs8: Vec<u8>,
    public: Vec<u8>,
    pub(crate) created: Time,
    /// It is published at once, and signs from this time until a later key does.
    pub(crate) signs_from: Time,
    /// Set once it has a successor.
    pub(crate) published_until: Option<Time>,
}

impl Key {
    /// A new key for each algorithm that uses a key pair.
    pub(crate) fn generate(now: Time, signs_from: Time) -> Result<[Self; 2], KeyError> {
        let key = |algorithm, pkcs8: &[u8], public: &[u8]| Self {
            id: hex::encode(crypto::first::<8>(&crypto::sha256(public))),
            algorithm,
            pkcs8: pkcs8.to_vec(),
            public: public.to_vec(),
            created: now,
            signs_from,
            published_until: None,
        };
        let ed25519 = Ed25519KeyPair::generate().map_err(|_| KeyError)?;
        let p256 =
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).map_err(|_| KeyError)?;
        Ok([
            key(
                Algorithm::EdDSA,
                ed25519.to_pkcs8v1().map_err(|_| KeyError)?.as_ref(),
                ed25519.public_key().as_ref(),
            ),
            key(
                Algorithm::ES256,
                p256.to_pkcs8v1().map_err(|_| KeyError)?.as_ref(),
                p256.public_key().as_ref(),
            ),
        ])
    }

    /// Whether its lead time has passed. A key with no lead goes on signing if the clock steps back.
    fn is_past_lead_time(&self, now: Time) -> bool {
        now.distance(self.created) >= self.signs_from.since(self.created)
    }

    pub(crate) fn is_retired(&self, now: Time) -> bool {
        self.published_until.is_some_and(|until| until <= now)
    }

    pub(crate) fn jwk(&self) -> Value {
        let id = &self.id;
        let algorithm = self.algorithm;
        match self
            .public
            .get(1..)
            .and_then(|point| point.split_at_checked(32))
        {
            Some((x, y)) if algorithm == Algorithm::ES256 => {
                json!({"kty": "EC", "crv": "P-256", "x": base64url(x), "y": base64url(y), "kid": id, "alg": algorithm, "use": "sig"})
            }
            _ => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": base64url(&self.public), "kid": id, "alg": algorithm, "use": "sig"})
            }
        }
    }

    fn private(&self) -> EncodingKey {
        match self.algorithm {
            Algorithm::ES256 => EncodingKey::from_ec_der(&self.pkcs8),
            _ => EncodingKey::from_ed_der(&self.pkcs8),
        }
    }
}

/// All keys, the newest first.
#[derive(Default)]
pub(crate) struct Keyring(Vec<Key>);

struct CachedSigner {
    id: String,
    /// The encoded header and its dot.
    header: String,
    signer: Box<dyn JwtSigner>,
}

thread_local! {
    /// Parsing a private key costs as much as signing with it, so each thread keeps its signers.
    static SIGNERS: RefCell<Vec<CachedSigner>> = const { RefCell::new(Vec::new()) };
}

impl Keyring {
    pub(crate) fn new(mut keys: Vec<Key>) -> Self {
        // No key is published for longer than its successor, while `created` can go back with the clock.
        keys.sort_by_key(|key| {
            std::cmp::Reverse((key.published_until.unwrap_or(Time(i64::MAX)), key.created))
        });
        Self(keys)
    }

    pub(crate) fn has_retired_keys(&self, now: Time) -> bool {
        self.0.iter().any(|key| key.is_retired(now))
    }

    pub(crate) fn published(&self, now: Time) -> impl Iterator<Item = &Key> {
        self.0.iter().filter(move |key| !key.is_retired(now))
    }

    /// The key that signs now. If every key is still in its lead, the oldest does.
    pub(crate) fn current(&self, algorithm: Algorithm, now: Time) -> Option<&Key> {
        let mut oldest = None;
        for key in self.published(now).filter(|key| key.algorithm == algorithm) {
            if key.is_past_lead_time(now) {
                return Some(key);
            }
            oldest = Some(key);
        }
        oldest
    }

    pub(crate) fn jwks(&self, signing: &Signing, now: Time) -> Value {
        let keys = self
            .published(now)
            .filter(|key| key.algorithm == signing.algorithm());
        json!({"keys": keys.map(Key::jwk).collect::<Vec<_>>()})
    }

    pub(crate) fn sign(
        &self,
        signing: &Signing,
        claims: &Claims<'_>,
        now: Time,
    ) -> Result<String, KeyError> {
        let algorithm = signing.algorithm();
        if let Signing::Hs256(secret) = signing {
            let key = EncodingKey::from_secret(secret.as_bytes()).map_err(|_| KeyError)?;
            return jsonwebtoken::encode(&Header::new(algorithm), claims, &key)
                .map_err(|_| KeyError);
        }
        let key = self.current(algorithm, now).ok_or(KeyError)?;
        SIGNERS.with_borrow_mut(|signers| {
            if signers.iter().all(|it| it.id != key.id) {
                signers.retain(|it| it.signer.algorithm() != algorithm);
                signers.push(CachedSigner {
                    id: key.id.clone(),
                    header: base64url(
                        json!({"alg": algorithm, "typ": "JWT", "kid": key.id}).to_string(),
                    ) + ".",
                    signer: (DEFAULT_PROVIDER.signer_factory)(&algorithm, &key.private())
                        .map_err(|_| KeyError)?,
                });
            }
            let CachedSigner { header, signer, .. } =
                signers.iter().find(|it| it.id == key.id).ok_or(KeyError)?;
            let mut json = Vec::with_capacity(TOKEN_CAPACITY);
            serde_json::to_writer(&mut json, claims).map_err(|_| KeyError)?;
            let message = String::with_capacity(TOKEN_CAPACITY) + header + &base64url(json);
            let signature = signer.try_sign(message.as_bytes()).map_err(|_| KeyError)?;
            Ok(message + "." + &base64url(signature))
        })
    }
}
