//! Identity from an access token.

use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::Value;

use super::{Basis, Caller, Identifier, Unidentified, only_header};
use crate::domain::factors::oidc::{Assurance, user_claim};
use crate::policy::identity::Jwt;
use crate::providers::jwks::{Expected, Rejected};
use crate::util::clock::Time;
use crate::util::crypto;

impl Identifier<'_> {
    /// Nothing if the request has no token.
    pub(super) async fn by_token(
        self,
        jwt: &Jwt,
        headers: &HeaderMap,
    ) -> Result<Option<Caller>, Unidentified> {
        let line = only_header(headers, jwt.header.as_ref().unwrap_or(&AUTHORIZATION))?;
        let Some(line) = line else {
            return Ok(None);
        };
        let line = str::from_utf8(line).map_err(|_| Unidentified::Unknown)?;
        let token = match line.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim(),
            None if jwt.header.is_some() => line,
            _ => return Err(Unidentified::Unknown),
        };
        let expected = Expected {
            jwks_url: &jwt.jwks_url,
            issuer: &jwt.issuer,
            audience: &jwt.audience,
        };
        let claims = self
            .key_sets
            .verify_shared(token, &expected)
            .await
            .map_err(|rejected| match rejected {
                Rejected::Unavailable => Unidentified::ProviderUnavailable,
                Rejected::Invalid(reason) => Unidentified::InvalidToken(reason),
            })?;
        let user = user_claim(&claims, &jwt.user_claim)
            .and_then(|name| self.app.identity.canonical(&name));
        // Without `sid`, nothing ties a refreshed token to the one before it.
        let session = claims.get("sid").and_then(Value::as_str).unwrap_or(token);
        Ok(Some(Caller {
            basis: Basis::Token,
            credentials: Default::default(),
            user: user
                .ok_or(Unidentified::InvalidToken("it names no user"))?
                .into(),
            session: u64::from_be_bytes(crypto::first(&crypto::sha256(session.as_bytes()))),
            assurance: Some(Arc::new(Assurance::of(&claims, Time::now()))),
        }))
    }
}
