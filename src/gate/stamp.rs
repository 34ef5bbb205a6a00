//! What the app is told about a guarded request.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue};

use super::forward::Destination;
use super::refusal::Refusal;
use crate::domain::token::freshness::Freshness;
use crate::domain::token::{Claims, Validity};
use crate::proxy::headers;
use crate::util::clock::Time;
use crate::util::crypto::{base64url, sha256};
use crate::util::offload::{self, Overloaded};

const USER: HeaderName = HeaderName::from_static("stepgate-user");
const SCORE: HeaderName = HeaderName::from_static("stepgate-score");
const DECISION: HeaderName = HeaderName::from_static("stepgate-decision");
const TOKEN: HeaderName = HeaderName::from_static("stepgate-token");

pub(super) struct Stamp<'a> {
    pub(super) user: Option<&'a str>,
    pub(super) score: i32,
    pub(super) decision: &'a str,
    pub(super) action: &'a str,
    /// For a request that needed a verification. It gets a token.
    pub(super) verified: Option<Verified<'a>>,
}

pub(super) struct Verified<'a> {
    pub(super) verification: &'a Freshness,
    pub(super) provider_verification: Option<&'a str>,
    /// The hold's id, or else the decision's.
    pub(super) token_id: &'a str,
    /// The version that scored the request.
    pub(super) policy: &'a str,
    /// From [`digest`].
    pub(super) body_sha256: String,
}

pub(super) async fn digest(body: &Bytes) -> Result<String, Overloaded> {
    let body = body.clone();
    offload::run(body.len(), move || base64url(sha256(&body))).await
}

impl Stamp<'_> {
    pub(super) fn apply(
        &self,
        to: Destination<'_>,
        head: &mut Parts,
        now: Time,
    ) -> Result<(), Refusal> {
        if let Some(user) = self.user {
            head.headers.insert(USER, header_value(user)?);
        }
        head.headers
            .insert(SCORE, header_value(itoa::Buffer::new().format(self.score))?);
        head.headers.insert(DECISION, header_value(self.decision)?);
        if let Some(verified) = &self.verified {
            let token = self.token(verified, to, head, now)?;
            head.headers.insert(TOKEN, headers::value(token));
        }
        Ok(())
    }

    fn token(
        &self,
        verified: &Verified<'_>,
        to: Destination<'_>,
        head: &Parts,
        now: Time,
    ) -> Result<String, Refusal> {
        let app = to.app();
        let verification = verified.verification;
        let claims = Claims {
            iss: app.issuer(),
            aud: &app.name,
            sub: self.user.unwrap_or_default(),
            validity: Validity::from(now),
            jti: verified.token_id,
            auth_time: verification.time.seconds(),
            acr: &verification.tier,
            amr: &verification.amr,
            action: self.action,
            risk: self.score,
            verification: &verification.verification,
            provider_verification: verified.provider_verification,
            policy: verified.policy,
            htm: head.method.as_str(),
            htu: &[to.site.origin.text.as_str(), head.uri.path()].concat(),
            body_sha256: &verified.body_sha256,
            query_sha256: head
                .uri
                .query()
                .map(|query| base64url(sha256(query.as_bytes()))),
        };
        let signed = to.services().signer.sign(app, &claims, now);
        signed.map_err(|_| Refusal::Internal("the token cannot be signed"))
    }
}

fn header_value(text: &str) -> Result<HeaderValue, Refusal> {
    HeaderValue::from_bytes(text.as_bytes())
        .map_err(|_| Refusal::Internal("a name cannot be sent as a header"))
}
