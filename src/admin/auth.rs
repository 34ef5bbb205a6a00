//! Who is calling: a bearer token, a JWT from the company, or a console session.

use std::time::Duration;

use http::header::{AUTHORIZATION, ORIGIN, SET_COOKIE};
use http::{HeaderMap, Response};
use serde_json::{Value, json};

use super::Shared;
use super::call::{self, Call, Reply};
use super::change::{self, AuditedReply};
use super::error::Error;
use crate::domain::operator::{self, Company, Credential, Operator, Session};
use crate::inspect::cookie;
use crate::providers::jwks::{Expected, Rejected};
use crate::proxy::{Body, headers};
use crate::store::StoreError;
use crate::util::clock::{HOUR, Time};
use crate::util::crypto;

const COOKIE: &str = "stepgate_console";
const CSRF: &str = "stepgate-csrf";
const SESSION_LIFETIME: Duration = HOUR.saturating_mul(12);

pub(super) async fn authenticate(
    shared: &Shared,
    owner_hash: &str,
    headers: &HeaderMap,
) -> Result<(Operator, Credential), Error> {
    let is_owner = |hash: &str| crypto::same(hash.as_bytes(), owner_hash.as_bytes());
    let credential = match bearer(headers).map(|token| (token, operator::hash(token))) {
        Some((token, hash)) => match &shared.company {
            Some(company) if token.contains('.') && !is_owner(&hash) => {
                verify_jwt(shared, company, token).await?
            }
            _ => Credential::Token(hash),
        },
        None => {
            let hash = session_hash(headers).ok_or(Error::Unauthenticated)?;
            let session = shared
                .ledger
                .read(move |tx| tx.console_session(&hash))
                .await?;
            session
                .filter(|session| Time::now() < session.expires)
                .ok_or(Error::Unauthenticated)?
                .credential
        }
    };
    let operator = match credential.clone() {
        Credential::Company(operator, _) => operator,
        Credential::Token(hash) if is_owner(&hash) => Operator::owner(),
        Credential::Token(hash) => {
            let token = shared.ledger.read(move |tx| tx.admin_token(&hash)).await?;
            token
                .filter(|token| token.is_live(Time::now()))
                .ok_or(Error::Unauthenticated)?
                .holder
        }
    };
    Ok((operator, credential))
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

async fn verify_jwt(shared: &Shared, company: &Company, token: &str) -> Result<Credential, Error> {
    let expected = Expected {
        jwks_url: &company.jwks_url,
        issuer: &company.issuer,
        audience: &company.audience,
    };
    let claims =
        shared
            .key_sets
            .verify(token, &expected)
            .await
            .map_err(|rejected| match rejected {
                Rejected::Unavailable => StoreError::Unavailable(
                    "the identity provider's keys cannot be fetched".to_owned(),
                )
                .into(),
                Rejected::Invalid(_) => Error::Unauthenticated,
            })?;
    let expires = claims
        .get("exp")
        .and_then(Value::as_f64)
        .ok_or(Error::Unauthenticated)?;
    let operator = company
        .operator(&claims)
        .ok_or_else(|| Error::Forbidden("this JWT gives no role".to_owned()))?;
    Ok(Credential::Company(
        operator,
        Time((expires * 1000.0) as i64),
    ))
}

/// A session is named by its cookie and its CSRF token together. Browsers send cookies to every
/// port of a host, and from other sites' forms, so the cookie alone must not authenticate.
fn session_hash(headers: &HeaderMap) -> Option<String> {
    let (_, secret) = cookie::pairs(headers).find(|(name, _)| *name == COOKIE.as_bytes())?;
    Some(hash_of(secret, headers.get(CSRF)?.as_bytes()))
}

fn hash_of(secret: &[u8], csrf: &[u8]) -> String {
    hex::encode(crypto::hash_parts(&[secret, csrf]))
}

pub(super) fn whoami(call: &Call) -> Reply {
    call::ok(
        &json!({"name": call.operator.name, "role": call.operator.role, "apps": call.operator.apps}),
    )
}

pub(super) async fn sign_in(call: &Call) -> AuditedReply {
    // Otherwise a session could renew itself for ever.
    if bearer(&call.headers).is_none() {
        return Err(Error::Unauthenticated);
    }
    let expires = match &call.credential {
        Credential::Company(_, expires) => (Time::now() + SESSION_LIFETIME).min(*expires),
        Credential::Token(_) => Time::now() + SESSION_LIFETIME,
    };
    let secret = crypto::random_id();
    let csrf = crypto::random_id();
    let actor = call.actor.clone();
    let hash = hash_of(secret.as_bytes(), csrf.as_bytes());
    let session = Session {
        credential: call.credential.clone(),
        expires,
    };
    let added = call
        .commit(move |tx| Ok(tx.add_console_session(&hash, &actor, &session)?))
        .await?;
    let response = call::ok(&json!({"csrf": csrf, "expires_at": expires.to_string()}))?;
    added.reply(|()| Ok(with_cookie(call, response, &secret, SESSION_LIFETIME)))
}

pub(super) async fn sign_out(call: &Call) -> AuditedReply {
    let response = with_cookie(call, call::ok(&json!({}))?, "", Duration::ZERO);
    let Some(hash) = session_hash(&call.headers) else {
        return change::unchanged(Ok(response));
    };
    let ended = call
        .commit(move |tx| Ok(tx.end_console_session(&hash)?))
        .await?;
    ended.reply(|()| Ok(response))
}

fn with_cookie(
    call: &Call,
    mut response: Response<Body>,
    value: &str,
    age: Duration,
) -> Response<Body> {
    let is_https = call
        .headers
        .get(ORIGIN)
        .is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let secure = if is_https { "; Secure" } else { "" };
    let line = format!(
        "{COOKIE}={value}; Path=/v1; Max-Age={}; HttpOnly; SameSite=Strict{secure}",
        age.as_secs()
    );
    response
        .headers_mut()
        .insert(SET_COOKIE, headers::value(line));
    response
}
