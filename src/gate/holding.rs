//! Makes a hold, and tells the client about it.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, COOKIE, LOCATION, ORIGIN, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde_json::json;

use super::access::Access;
use super::record::Scene;
use super::refusal::Refusal;
use super::select::Selection;
use super::visit::{HOLD, Visit};
use super::{Answer, hold_page, release, remote};
use crate::domain::hold::{Hold, Kind, State, Subject};
use crate::domain::risk::{Decision, Outcome};
use crate::gate::pages;
use crate::policy::step_up::{Holding, Tier};
use crate::proxy::{Body, Failure, Fault, headers, wire};
use crate::service::identity::Assurance;
use crate::service::verify::{Verifier, oidc};
use crate::store::Tx;
use crate::store::ledger::holds::{Message, Usage};
use crate::store::ledger::sessions::CookieHash;
use crate::util::clock::Time;
use crate::util::crypto;
use crate::util::limits::share;

/// The note of a sign-in hold: the cookie to bind at its release.
pub(super) const SESSION_COOKIE: &str = "session_cookie";

/// The request that is being held, or whose answer is.
pub(super) struct Origin {
    method: String,
    target: String,
    /// The htmx page that sent it.
    back: Option<String>,
    is_htmx: bool,
    is_turbo: bool,
}

impl Origin {
    pub(super) fn of(head: &Parts, visit: &Visit<'_>) -> Self {
        let page = head.headers.get("hx-current-url").and_then(|url| url.to_str().ok());
        let is_own = |url: &&str| url.strip_prefix(&visit.site.origin.text).is_some_and(|path| path.starts_with('/'));
        Self {
            method: head.method.to_string(),
            target: head.uri.to_string(),
            back: page.filter(is_own).map(str::to_owned),
            is_htmx: head.headers.contains_key("hx-request"),
            is_turbo: head.headers.contains_key("x-turbo-request-id"),
        }
    }

    fn subject(&self, visit: &Visit<'_>, scene: &Scene, decision: &Decision<'_>) -> Subject {
        let tier = decision.tier.filter(|_| decision.outcome == Outcome::StepUp || decision.verify_first);
        let takes_token =
            |tier: &Tier| (scene.caller.assurance.is_some() && !tier.acr.is_empty()).then(|| oidc::TOKEN.to_owned());
        Subject {
            action: decision.route.action.clone(),
            method: self.method.clone(),
            target: self.target.clone(),
            back: self.back.clone(),
            score: decision.score,
            reasons: decision.reasons.clone(),
            signals: decision.signals,
            tier: decision.tier.map(|tier| tier.name.clone()),
            verify: tier.iter().flat_map(|tier| tier.verify.iter().cloned().chain(takes_token(tier))).collect(),
            is_scripted: visit.audience.has_script,
            require: tier.map_or(0, |tier| tier.require),
            ..scene.subject(visit)
        }
    }
}

pub(super) async fn request(
    visit: &mut Visit<'_>,
    mut head: Parts,
    body: Bytes,
    scene: &Scene,
    selection: &Selection<'_>,
    decision: &Decision<'_>,
) -> Answer {
    let (route, origin) = (decision.route, Origin::of(&head, visit));
    let mut about = origin.subject(visit, scene, decision);
    // The person sees everything that the app might take the request to be, the strictest first.
    let strictest = selection.asks.get(decision.ask).into_iter();
    let others = selection.asks.iter().filter(|ask| ask.route.action != route.action && ask.route.is_described());
    about.description =
        strictest.chain(others).map(|ask| ask.route.describe(&ask.fields)).collect::<Vec<_>>().join("; ");
    about.fields = selection.asks.get(decision.ask).map(|ask| ask.route.typed_fields(&ask.fields)).unwrap_or_default();
    about.self_release = route.self_release;
    about.is_remote = route.wait.is_some() || route.self_release;
    if selection.claimed_user.is_some() {
        let is_known = |profile: &crate::domain::risk::profile::Profile| {
            profile.devices.iter().any(|device| device.id == scene.device.0)
        };
        about.is_known_device = visit.node().history.read(scene.key(visit), is_known).await?;
        (about.kind, about.is_remote, about.self_release) = (Kind::Anonymous, false, false);
    }
    let header = |name| head.headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
    let parts = [
        about.action.as_bytes(),
        about.method.as_bytes(),
        about.target.as_bytes(),
        header(ORIGIN),
        header(CONTENT_TYPE),
        &body,
    ];
    let fingerprint = visit.node().ledger.vault.tag("request", &[&crypto::hash_parts(&parts)]);
    let asking = head.clone();
    if let Some(token) = scene.caller.assurance.as_ref().filter(|token| may_answer_challenge(visit, token))
        && let Some(hold) = answered_challenge(visit, &about, fingerprint, token).await?
    {
        return release::release(visit, &asking, Access { hold, is_owner: true, caller: Ok(scene.caller.clone()) })
            .await;
    }
    headers::add_forwarded(&mut head.headers, visit.peer, visit.site.origin.is_https || visit.peer.is_tls);
    // A release brings its own cookies, unless the gateway is to make it.
    if let Some(cookies) = head.headers.get_mut(COOKIE).filter(|_| !about.self_release) {
        *cookies = HeaderValue::from_static("");
    }
    let head = wire::freeze(head);
    let draft = Draft {
        about,
        fingerprint,
        message: Message { head, body },
        is_review: decision.outcome == Outcome::Review,
        note: None,
    };
    let hold = make(visit, draft).await?;
    let is_unattended =
        hold.about.is_remote && !(visit.audience.is_navigation || visit.audience.has_script || origin.is_htmx);
    if is_unattended && !hold.lacks_methods() {
        remote::announce(visit, &hold).await?;
        return remote::wait(visit, &asking, hold, scene.caller.clone(), route.wait.unwrap_or_default()).await;
    }
    Ok(challenge(visit, hold, &origin))
}

/// The hold may have been made at another tier than this request has reached, so any tier counts.
fn may_answer_challenge(visit: &Visit<'_>, token: &Assurance) -> bool {
    visit.app().tiers.iter().any(|tier| !tier.acr.is_empty() && token.has_acr(&tier.acr))
}

/// An OAuth client answers a challenge by sending its request again with a stepped-up token
/// (RFC 9470). That passes the hold which the first request made.
async fn answered_challenge(
    visit: &Visit<'_>,
    about: &Subject,
    fingerprint: [u8; 16],
    token: &Arc<Assurance>,
) -> Result<Option<Hold>, Refusal> {
    let (verifier, quota, token) = (visit.verifier(), about.quota(), Arc::clone(token));
    let passed = visit.node().ledger.write(move |tx| {
        let (twins, now) = (tx.twin_holds(&quota, &fingerprint)?, tx.now);
        match twins.iter().find(|hold| {
            hold.state(now) == State::Pending && hold.offers(oidc::TOKEN) && verifier.is_stepped_up(hold, &token)
        }) {
            Some(hold) => verifier.check_access_token(tx, &hold.id, &token),
            None => Ok(None),
        }
    });
    Ok(passed.await?)
}

/// Keeps the app's answer to a sign-in, with its cookies, until the person is verified.
pub(super) async fn sign_in(
    visit: &mut Visit<'_>,
    origin: Origin,
    answer: Response<Body>,
    scene: &Scene,
    decision: &Decision<'_>,
    cookie: CookieHash,
) -> Answer {
    let message = keep(visit, answer).await?;
    let about = Subject {
        kind: Kind::SignIn,
        description: format!("Sign in as {}", scene.caller.user),
        ..origin.subject(visit, scene, decision)
    };
    let draft = Draft {
        about,
        fingerprint: crypto::random(),
        message,
        is_review: decision.outcome == Outcome::Review,
        note: Some((SESSION_COOKIE, json!(cookie))),
    };
    let hold = make(visit, draft).await?;
    Ok(challenge(visit, hold, &origin))
}

/// Reads a whole answer of the app's, for storing.
pub(super) async fn keep(visit: &Visit<'_>, answer: Response<Body>) -> Result<Message, Failure> {
    let (head, body) = answer.into_parts();
    let body = Limited::new(body, visit.bounds().bytes).collect();
    let body = tokio::time::timeout(visit.app().upstream.response_timeout, body).await.ok().and_then(Result::ok);
    let body = body.ok_or(Failure { fault: Fault::Incomplete, was_written: true })?.to_bytes();
    Ok(Message { head: wire::freeze_response(&head), body })
}

pub(super) struct Draft {
    pub(super) about: Subject,
    pub(super) fingerprint: [u8; 16],
    pub(super) message: Message,
    pub(super) is_review: bool,
    pub(super) note: Option<(&'static str, serde_json::Value)>,
}

/// Stores the hold, or finds the one that the same request already has.
pub(super) async fn make(visit: &mut Visit<'_>, draft: Draft) -> Result<Hold, Refusal> {
    let node = visit.node();
    let (verifier, max_in_all, is_new_device) = (visit.verifier(), node.limits.max_held_bytes, visit.is_new_device());
    let device = draft.about.device;
    let hold = node.ledger.write(move |tx| draft.store(tx, &verifier, max_in_all, is_new_device)).await?;
    // The twin's own cookie is never handed out, and another would shut this client out of it.
    if is_new_device && hold.about.device != device {
        visit.leave_unnamed();
    }
    Ok(hold)
}

impl Draft {
    fn store(
        self,
        tx: &mut Tx<'_>,
        verifier: &Verifier,
        max_in_all: usize,
        is_new_device: bool,
    ) -> Result<Hold, Refusal> {
        const FIRST_VISIT: &str = "first_visit";
        let Self { about, fingerprint, message, is_review, note } = self;
        let rules = verifier.app.step_up.hold;
        if let Some(wait) = verifier.lockout(tx, &about)? {
            return Err(Refusal::Locked(wait));
        }
        let quota = about.quota();
        let now = tx.now;
        let is_twin = |hold: &Hold| {
            let (own, is_same_session) = (&hold.about, hold.about.session == about.session);
            // A stolen session cookie must not lead to the hold that its owner is about to verify.
            let is_same_device = is_same_session && own.device == about.device;
            // A client that keeps no cookie of ours, or a double click before the first is set.
            let is_same_stranger = is_new_device
                && about.kind == Kind::Request
                && hold.notes.contains_key(FIRST_VISIT)
                && (is_same_session || own.session == own.device.0)
                && (own.address, &own.agent) == (about.address, &about.agent);
            let is_waiting = hold.state(now) != State::Verified || about.is_remote || about.kind == Kind::Account;
            is_waiting && (is_same_device || is_same_stranger)
        };
        if let Some(mut twin) = tx.twin_holds(&quota, &fingerprint)?.into_iter().find(is_twin) {
            verifier.offer(tx, &mut twin)?;
            return Ok(twin);
        }
        // Anyone can make an anonymous hold, from any number of devices.
        let room = if about.kind == Kind::Anonymous { max_in_all / 2 } else { max_in_all };
        require_room(&tx.usage(&quota)?, message.size(), rules, room)?;
        let mut hold =
            Hold::new(crypto::random_id(), about, tx.now, rules.expires, is_review.then_some(rules.review_expires));
        hold.notes.extend(note.map(|(name, note)| (name.to_owned(), note)));
        hold.notes.extend(is_new_device.then(|| (FIRST_VISIT.to_owned(), json!(true))));
        verifier.offer(tx, &mut hold)?;
        // Someone who can add a method keeps the hold, and comes back to it.
        let can_enrol = hold.about.kind.allows_enrolment();
        if hold.lacks_methods() && !(can_enrol && verifier.account_subject(tx, &hold.about)?.is_some()) {
            return Err(Refusal::NoFactor);
        }
        tx.add_hold(&hold, &quota, &fingerprint, &message)?;
        Ok(hold)
    }
}

fn require_room(usage: &Usage, size: usize, rules: Holding, room: usize) -> Result<(), Refusal> {
    if usage.holds >= rules.max_per_user {
        Err(Refusal::TooManyHolds(rules.max_per_user, ", by hold.max_per_user"))
    } else if usage.bytes + size > rules.max_bytes_per_user {
        Err(Refusal::TooManyHolds(rules.max_bytes_per_user, " bytes, by hold.max_bytes_per_user"))
    } else if usage.bytes_in_all + size > share(room, size) {
        Err(Refusal::Overloaded("there is no room for more held requests (--max-held-bytes)"))
    } else {
        Ok(())
    }
}

fn challenge(visit: &Visit<'_>, hold: Hold, origin: &Origin) -> Response<Body> {
    let (audience, path) = (&visit.audience, hold.path());
    let mut response = match () {
        () if audience.is_navigation && hold.lacks_methods() => hold_page::needs_factor(visit, hold),
        // Turbo shows nothing for a 401, but follows a redirect and then loads our page in full.
        () if audience.is_navigation || (origin.is_turbo && !audience.has_script) => see_other(&path),
        () => unverified(visit, &hold),
    };
    if origin.is_htmx && !audience.has_script {
        response.headers_mut().insert("hx-redirect", headers::value(path));
    }
    response
}

/// The 401 that names a hold, or the 403 if its owner has to add a method first.
pub(super) fn unverified(visit: &Visit<'_>, hold: &Hold) -> Response<Body> {
    let (status, code, detail) = match hold.state(Time::now()) {
        State::InReview => {
            (StatusCode::UNAUTHORIZED, "in-review", "this request is waiting for a review; nothing has been sent")
        }
        _ if hold.lacks_methods() => (
            StatusCode::FORBIDDEN,
            "no-factor",
            "this request needs a way to confirm who you are; enrol one at the hold's URL",
        ),
        _ => (
            StatusCode::UNAUTHORIZED,
            "step-up-required",
            "confirm who you are, then send the request again with the Stepgate-Hold header",
        ),
    };
    let mut response = pages::problem(
        status,
        code,
        detail,
        json!({"hold": hold_page::view(visit, hold), "method": hold.about.method}),
    );
    let tier = hold.about.tier.as_deref().and_then(|name| visit.app().tier(name));
    // This sends a client to its authorization server, so it comes only where a new token would do.
    let bearer = tier.filter(|_| code == "step-up-required" && hold.offers(oidc::TOKEN)).map(|tier| {
        format!(
            "Bearer error=\"insufficient_user_authentication\", acr_values=\"{}\", max_age=\"0\"",
            tier.acr.join(" ")
        )
    });
    let own = format!("Stepgate realm=\"{}\", hold=\"{}\"", visit.app().name, hold.id);
    response.headers_mut().extend(bearer.into_iter().chain([own]).map(|line| (WWW_AUTHENTICATE, headers::value(line))));
    response.headers_mut().insert(HOLD, headers::value(hold.id.clone()));
    response
}

pub(super) fn see_other(location: &str) -> Response<Body> {
    let mut response = pages::respond(StatusCode::SEE_OTHER, "text/plain", "");
    response.headers_mut().insert(LOCATION, headers::value(location.to_owned()));
    response
}
