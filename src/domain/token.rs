//! Keys, and all that is made with them: sealed records, cookies and the token for the app.

pub(crate) mod device;
pub(crate) mod freshness;
pub(crate) mod keys;
pub(crate) mod vault;
pub(crate) mod voucher;

use serde::Serialize;

use crate::util::clock::Time;

/// Seconds for which the app may accept a token.
const LIFETIME: i64 = 60;

/// What `Stepgate-Token` says.
#[derive(Serialize)]
pub(crate) struct Claims<'a> {
    pub(crate) iss: &'a str,
    pub(crate) aud: &'a str,
    pub(crate) sub: &'a str,
    #[serde(flatten)]
    pub(crate) validity: Validity,
    pub(crate) jti: &'a str,
    pub(crate) auth_time: i64,
    pub(crate) acr: &'a str,
    pub(crate) amr: &'a [String],
    pub(crate) action: &'a str,
    pub(crate) risk: i32,
    pub(crate) verification: &'a str,
    /// The vendor's own id for a biometric check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) provider_verification: Option<&'a str>,
    pub(crate) policy: &'a str,
    pub(crate) htm: &'a str,
    pub(crate) htu: &'a str,
    pub(crate) body_sha256: &'a str,
    /// `htu` has no query, as in RFC 9449, so this covers it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) query_sha256: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Validity {
    iat: i64,
    exp: i64,
}

impl Validity {
    pub(crate) fn from(now: Time) -> Self {
        Self {
            iat: now.seconds(),
            exp: now.seconds() + LIFETIME,
        }
    }
}
