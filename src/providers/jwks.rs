//! Checks other parties' JWTs against the keys that they publish.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{AlgorithmFamily, DecodingKey, Validation};
use parking_lot::Mutex;
use serde_json::Value;

use crate::domain::factors::oidc::Claims;
use crate::util::clock::{MINUTE, Time, Timer};
use crate::util::{crypto, http_client};

const TIMEOUT: Duration = Duration::from_secs(5);
/// A set is fetched again at this age, so that a withdrawn key stops counting.
const MAX_AGE: Duration = Duration::from_secs(600);
/// Tokens with made-up key ids must not turn into a flood of fetches.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(5);
const MAX_SETS: usize = 256;
const MAX_TOKENS: usize = 20_000;
const MAX_TOKEN_BYTES: usize = 16 << 10;

/// Each with its id.
type Keys = Arc<[(Option<String>, DecodingKey)]>;

/// A token that has passed. It is checked again after a minute, in case its key has been withdrawn.
struct VerifiedToken {
    claims: Arc<Claims>,
    expires: Time,
    at: Instant,
}

pub(crate) struct Expected<'a> {
    pub(crate) jwks_url: &'a str,
    pub(crate) issuer: &'a str,
    pub(crate) audience: &'a [String],
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Rejected {
    /// There are no keys to check it with.
    Unavailable,
    Invalid(&'static str),
}

#[derive(Default)]
pub(crate) struct KeySets {
    sets: Mutex<HashMap<String, Arc<KeySet>>>,
    /// A client sends the same token many times, and a signature check costs two requests' time.
    checked: Mutex<HashMap<[u8; 32], VerifiedToken>>,
}

#[derive(Default)]
struct KeySet {
    /// The last good keys.
    keys: Mutex<Keys>,
    fetched: Timer,
    /// Runs from the last fetch that was made for an unknown key.
    searched: Timer,
    failed: Timer,
    fetching: tokio::sync::Mutex<()>,
}

impl KeySets {
    /// The claims of a token whose signature, issuer, audience and lifetime are all right.
    pub(crate) async fn verify(
        &self,
        token: &str,
        expected: &Expected<'_>,
    ) -> Result<Claims, Rejected> {
        self.verify_shared(token, expected)
            .await
            .map(Arc::unwrap_or_clone)
    }

    pub(crate) async fn verify_shared(
        &self,
        token: &str,
        expected: &Expected<'_>,
    ) -> Result<Arc<Claims>, Rejected> {
        let now = Time::now();
        let audience = expected.audience.join(" ");
        let cache_key = crypto::hash_parts(
            &[token, expected.jwks_url, expected.issuer, &audience].map(str::as_bytes),
        );
        if let Some(checked) = self.checked.lock().get(&cache_key)
            && checked.expires > now
            && checked.at.elapsed() < MINUTE
        {
            return Ok(Arc::clone(&checked.claims));
        }
        let claims = Arc::new(self.check(token, expected).await?);
        let expires = Time(
            claims
                .get("exp")
                .and_then(Value::as_i64)
                .unwrap_or(0)
                .saturating_mul(1000),
        );
        let mut checked = self.checked.lock();
        if checked.len() >= MAX_TOKENS {
            checked.clear();
        }
        checked.insert(
            cache_key,
            VerifiedToken {
                claims: Arc::clone(&claims),
                expires,
                at: Instant::now(),
            },
        );
        Ok(claims)
    }

    async fn check(&self, token: &str, expected: &Expected<'_>) -> Result<Claims, Rejected> {
        let header = match jsonwebtoken::decode_header(token) {
            Ok(header) if token.len() <= MAX_TOKEN_BYTES => header,
            _ => return Err(Rejected::Invalid("it is not a signed JWT")),
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[expected.issuer]);
        validation.set_audience(expected.audience);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.leeway = 5;
        validation.validate_nbf = true;

        let keys = self
            .set(expected.jwks_url)
            .keys(expected.jwks_url, header.kid.as_deref())
            .await?;
        let mut reason = "none of the issuer's keys signed it";
        for (_, key) in keys
            .iter()
            .filter(|(id, _)| header.kid.is_none() || *id == header.kid)
        {
            match jsonwebtoken::decode(token, key, &validation).map_err(|error| error.into_kind()) {
                Ok(data) => return Ok(data.claims),
                Err(ErrorKind::ExpiredSignature) => reason = "it has expired",
                Err(ErrorKind::ImmatureSignature) => reason = "it is not valid yet",
                Err(ErrorKind::InvalidIssuer) => reason = "it is from another issuer",
                Err(ErrorKind::InvalidAudience) => reason = "it is for another audience",
                Err(ErrorKind::MissingRequiredClaim(_)) => {
                    reason = "it lacks `exp`, `iss` or `aud`"
                }
                Err(_) => {}
            }
        }
        Err(Rejected::Invalid(reason))
    }

    fn set(&self, url: &str) -> Arc<KeySet> {
        let mut sets = self.sets.lock();
        if sets.len() >= MAX_SETS && !sets.contains_key(url) {
            sets.clear();
        }
        Arc::clone(sets.entry(url.to_owned()).or_default())
    }
}

impl KeySet {
    /// The keys, fetched again first if they are old or lack `id`. A failed fetch keeps the last.
    async fn keys(&self, url: &str, id: Option<&str>) -> Result<Keys, Rejected> {
        let snapshot = || {
            let keys = self.keys.lock().clone();
            let has_key = keys
                .iter()
                .any(|(known, _)| id.is_none() || known.as_deref() == id);
            (keys, has_key, self.fetched.is_due(MAX_AGE))
        };
        let _fetching = match snapshot() {
            (keys, true, false) => return Ok(keys),
            // If another task is already fetching, the old keys serve until it is done.
            (keys, true, true) => match self.fetching.try_lock() {
                Ok(fetching) => fetching,
                Err(_) => return Ok(keys),
            },
            (_, false, _) => tokio::time::timeout(TIMEOUT * 2, self.fetching.lock())
                .await
                .map_err(|_| Rejected::Unavailable)?,
        };
        let (_, has_key, is_old) = snapshot();
        if self.failed.is_due(MIN_FETCH_INTERVAL)
            && (is_old || (!has_key && self.searched.is_due(MIN_FETCH_INTERVAL)))
        {
            if !is_old {
                self.searched.restart();
            }
            match fetch(url).await {
                Ok(keys) => {
                    *self.keys.lock() = keys;
                    self.fetched.restart();
                }
                Err(error) => {
                    tracing::warn!(url, "cannot fetch a key set: {error}");
                    self.failed.restart();
                }
            }
        }
        match snapshot() {
            (_, false, _) if !self.failed.is_due(MIN_FETCH_INTERVAL) => Err(Rejected::Unavailable),
            (keys, ..) => Ok(keys),
        }
    }
}

/// Keys are read one by one, so that a kind that we do not know spoils nothing.
async fn fetch(url: &str) -> Result<Keys, String> {
    let answer = http_client::call(http::Request::get(url).body(Bytes::new()), TIMEOUT)
        .await
        .map_err(|error| error.to_string())?;
    let set: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    let listed = match set.get("keys").and_then(Value::as_array) {
        Some(listed) if answer.status().is_success() => listed,
        _ => return Err(format!("the answer ({}) is not a key set", answer.status())),
    };
    let usable = listed.iter().take(64).filter_map(|jwk| {
        let text = |name| jwk.get(name).and_then(Value::as_str);
        let signs = text("use").is_none_or(|it| it == "sig")
            && text("alg").is_none_or(|it| !it.contains(['-', '_']));
        let key = DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(jwk.clone()).ok()?).ok()?;
        // Anyone could sign with an HMAC key that is published.
        (signs && key.family() != AlgorithmFamily::Hmac)
            .then(|| (text("kid").map(str::to_owned), key))
    });
    let keys: Keys = usable.collect();
    if keys.is_empty() {
        return Err("it has no usable signing key".to_owned());
    }
    Ok(keys)
}
