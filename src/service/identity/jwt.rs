//! Identity from an access token.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::Value;

use super::{Caller, Identifier, Unidentified, only_header};
use crate::policy::identity::Jwt;
use crate::providers::jwks::{Claims, Expected, Rejected, SKEW};
use crate::util::clock::Time;
use crate::util::crypto;

/// What a token says about its holder's last authentication.
#[derive(Clone, Debug)]
pub(crate) struct Assurance {
    /// Missing unless the claim is a time in seconds that has come.
    pub(crate) time: Option<Time>,
    pub(crate) acr: Option<String>,
    pub(crate) amr: Vec<String>,
}

impl Assurance {
    pub(crate) fn of(claims: &Claims, now: Time) -> Self {
        let time = claims.get("auth_time").and_then(Value::as_f64).map(|seconds| Time((seconds * 1000.0) as i64));
        let amr = claims.get("amr").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str);
        Self {
            time: time.filter(|time| *time <= now + SKEW),
            acr: claims.get("acr").and_then(Value::as_str).map(str::to_owned),
            amr: amr.take(8).filter(|method| method.len() <= 32).map(str::to_owned).collect(),
        }
    }

    pub(crate) fn has_acr(&self, accepted: &[String]) -> bool {
        self.acr.as_ref().is_some_and(|acr| accepted.contains(acr))
    }
}

/// A claim that names a user. Some providers' ids are numbers.
pub(crate) fn user_claim(claims: &Claims, name: &str) -> Option<String> {
    let is_unproven = name == "email" && claims.get("email_verified").is_some_and(|it| it == false || it == "false");
    match claims.get(name).filter(|_| !is_unproven)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

impl Identifier<'_> {
    pub(super) async fn by_token(self, jwt: &Jwt, headers: &HeaderMap) -> Result<Caller, Unidentified> {
        let line = only_header(headers, jwt.header.as_ref().unwrap_or(&AUTHORIZATION))?;
        let line = line.and_then(|line| std::str::from_utf8(line).ok()).ok_or(Unidentified::Unknown)?;
        let token = match line.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim(),
            None if jwt.header.is_some() => line,
            _ => return Err(Unidentified::Unknown),
        };
        let expected = Expected { jwks_url: &jwt.jwks_url, issuer: &jwt.issuer, audience: &jwt.audience };
        let claims = self.key_sets.verify_shared(token, &expected).await.map_err(|rejected| match rejected {
            Rejected::Away => Unidentified::ProviderAway,
            Rejected::Invalid(reason) => Unidentified::InvalidToken(reason),
        })?;
        let user = user_claim(&claims, &jwt.user_claim).and_then(|name| self.app.identity.canonical(&name));
        // Without `sid`, nothing ties a refreshed token to the one before it.
        let session = claims.get("sid").and_then(Value::as_str).unwrap_or(token);
        Ok(Caller {
            user: user.ok_or(Unidentified::InvalidToken("it names no user"))?.into(),
            session: u64::from_be_bytes(crypto::first(&crypto::sha256(session.as_bytes()))),
            assurance: Some(Arc::new(Assurance::of(&claims, Time::now()))),
        })
    }
}
