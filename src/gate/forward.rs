//! The last step for a request that goes to the app, and the first for its answer.

use http::header::SET_COOKIE;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Response};

use super::Answer;
use super::refusal::Refusal;
use super::visit::Visit;
use crate::domain::token::freshness::Freshness;
use crate::domain::token::{Claims, Validity};
use crate::proxy::{Body, Failure, Fault, Outgoing, headers};
use crate::service::identity::login::Trail;
use crate::util::clock::Time;
use crate::util::crypto::{base64url, sha256};

const USER: HeaderName = HeaderName::from_static("stepgate-user");
const SCORE: HeaderName = HeaderName::from_static("stepgate-score");
const DECISION: HeaderName = HeaderName::from_static("stepgate-decision");
const TOKEN: HeaderName = HeaderName::from_static("stepgate-token");

/// What the app is told about a guarded request.
#[derive(Default)]
pub(super) struct Stamp<'a> {
    pub(super) user: Option<&'a str>,
    pub(super) score: i32,
    pub(super) decision: &'a str,
    pub(super) action: &'a str,
    /// The verification that lets it through, if it needed one.
    pub(super) proof: Option<&'a Freshness>,
    pub(super) provider_verification: Option<&'a str>,
    /// For a release: the hold's id, and the policy that held it.
    pub(super) held: Option<(&'a str, &'a str)>,
}

impl Stamp<'_> {
    pub(super) fn apply(&self, visit: &Visit<'_>, head: &mut Parts, body: &[u8], now: Time) -> Result<(), Refusal> {
        let text = |text: &str| {
            HeaderValue::from_bytes(text.as_bytes()).map_err(|_| Refusal::Internal("a name cannot be sent as a header"))
        };
        if let Some(user) = self.user {
            head.headers.insert(USER, text(user)?);
        }
        head.headers.insert(SCORE, text(itoa::Buffer::new().format(self.score))?);
        head.headers.insert(DECISION, text(self.decision)?);
        let (Some(proof), app) = (self.proof, visit.app()) else { return Ok(()) };
        let (jti, policy) = self.held.unwrap_or((self.decision, &app.version));
        let claims = Claims {
            iss: app.issuer(),
            aud: &app.name,
            sub: self.user.unwrap_or_default(),
            validity: Validity::from(now),
            jti,
            auth_time: proof.time.seconds(),
            acr: &proof.tier,
            amr: &proof.amr,
            action: self.action,
            risk: self.score,
            verification: &proof.verification,
            provider_verification: self.provider_verification,
            policy,
            htm: head.method.as_str(),
            htu: &[visit.site.origin.text.as_str(), head.uri.path()].concat(),
            body_sha256: &base64url(sha256(body)),
            query_sha256: head.uri.query().map(|query| base64url(sha256(query.as_bytes()))),
        };
        let token = visit.node().ledger.known.keys.load().sign(&app.step_up.signing, &claims, now);
        head.headers.insert(TOKEN, headers::value(token.map_err(|_| Refusal::Internal("the token cannot be signed"))?));
        Ok(())
    }
}

pub(super) fn unguarded(visit: &mut Visit<'_>, head: Parts) -> impl Future<Output = Answer> {
    let may_repeat = head.method.is_safe();
    send(visit, head, may_repeat, false)
}

/// Never repeats a request, not even a GET. `is_sign_in` says that a new session cookie in the
/// answer may be anybody's.
pub(super) fn guarded(
    visit: &mut Visit<'_>,
    head: Parts,
    is_sign_in: bool,
) -> impl Future<Output = Result<Response<Body>, Failure>> {
    send(visit, head, false, is_sign_in)
}

/// The request is put together before the future is, which thus holds no copy of it.
fn send<E: From<Failure>>(
    visit: &mut Visit<'_>,
    mut head: Parts,
    may_repeat: bool,
    is_sign_in: bool,
) -> impl Future<Output = Result<Response<Body>, E>> {
    headers::add_forwarded(&mut head.headers, visit.peer, visit.site.origin.is_https || visit.peer.is_tls);
    let start = std::mem::take(&mut visit.read);
    let body = match visit.unread.take() {
        Some(rest) => Outgoing::streamed(start, rest, visit.node().limits.body_timeout),
        None => Outgoing::Whole(start),
    };
    let request = Box::new(Request::from_parts(head, body));
    let trail = trail(visit, &request, is_sign_in);
    async move {
        if visit.is_body_broken {
            return Err(Failure { fault: Fault::Upload, was_written: false }.into());
        }
        match visit.forward().send(request, may_repeat).await {
            Ok(response) if !response.headers().contains_key(SET_COOKIE) => Ok(response),
            sent => Ok(Box::pin(received(visit, sent, trail)).await?),
        }
    }
}

pub(super) fn trail(visit: &Visit<'_>, request: &Request<Outgoing>, is_sign_in: bool) -> Option<Trail> {
    visit.app().identity.login().and_then(|_| Trail::of(request, is_sign_in))
}

/// Counts a fault, or follows what the answer does to the session's cookie.
pub(super) async fn received(
    visit: &Visit<'_>,
    sent: Result<Response<Body>, Failure>,
    trail: Option<Trail>,
) -> Result<Response<Body>, Failure> {
    let app = visit.app();
    let response = sent.inspect_err(|failure| {
        visit.node().metrics.upstream_faults.with([&app.name, failure.fault.token()]).inc();
        if failure.was_written {
            tracing::warn!(app = app.name, "{}", failure.fault);
        }
    })?;
    if let (Some(login), Some(trail)) = (app.identity.login(), trail)
        && let Err(error) = visit.identifier().follow(login, trail, response.headers(), visit.bounds()).await
    {
        // The app has acted, so its answer goes on. The person will be asked to sign in again.
        tracing::warn!(app = app.name, %error, "cannot follow a session's new cookie");
    }
    Ok(response)
}
