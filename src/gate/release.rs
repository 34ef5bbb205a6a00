//! Sends a hold's bytes to the app, at most once.
//!
//! The order is what makes that true. First connect, so that an app that is down costs nothing.
//! Then claim the hold in the ledger, durably. Only then write, and never write again.

use std::rc::Rc;
use std::sync::Arc;

use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response};

use super::access::{self, Access};
use super::forward::{self, Stamp};
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, consult, guard, holding, remote, select};
use crate::clock::Time;
use crate::hold::{self, Hold, Kind, Permit, State};
use crate::identity::{Caller, Unidentified};
use crate::inspect::path;
use crate::policy::identity::Source;
use crate::proxy::{Body, Failure, Outgoing, wire};
use crate::risk::{self, Ask, Case, Outcome, Receipt};
use crate::store::history::Key;
use crate::store::ledger::holds::Message;
use crate::store::ledger::sessions::Session;
use crate::store::{StoreError, Tx};
use crate::verify::{Verifier, oidc};

/// A form on one of our pages starts with this field, which makes its post a release.
const MARKER: &[u8] = b"stepgate_hold=";
const MAX_FORM: usize = 256 << 10;

/// The hold that a body names, if it is one of our forms.
pub(super) fn marked(body: &[u8]) -> Option<&str> {
    std::str::from_utf8(body.strip_prefix(MARKER)?.split(|&byte| byte == b'&').next()?).ok()
}

/// Handles a request that has the hold header or the release cookie. The cookie may be meant for
/// another request, and then the head comes back.
pub(super) async fn attempt(visit: &mut Visit<'_>, head: Parts) -> Result<Answer, Box<Parts>> {
    if let Some(id) = visit.hold_header.clone() {
        return match access::load(visit, &head, id.to_str().unwrap_or_default()).await {
            Ok(access) if is_same_request(&head, &access.hold) => Ok(release(visit, &head, access).await),
            // Clients keep their headers when they follow the redirect that the app answered with.
            Ok(access) if access.hold.state(Time::now()) == State::Released => Err(Box::new(head)),
            access => Ok(access.and(Err(Refusal::WrongTarget))),
        };
    }
    if head.method == Method::POST {
        let body = visit.body(MAX_FORM).await.unwrap_or_default();
        return match marked(&body) {
            Some(id) => Ok(by_form(visit, &head, id).await),
            None => Err(Box::new(head)),
        };
    }
    let id = String::from_utf8_lossy(visit.release_cookie().unwrap_or_default()).into_owned();
    match access::load(visit, &head, &id).await {
        Ok(access) if is_same_request(&head, &access.hold) => {
            visit.set_release_cookie(None);
            Ok(release(visit, &head, access).await)
        }
        _ => Err(Box::new(head)),
    }
}

fn is_same_request(head: &Parts, hold: &Hold) -> bool {
    head.method == hold.about.method.as_str() && is_at_target(head, hold)
}

/// A form can only post, so it releases a hold of any method.
pub(super) async fn by_form(visit: &mut Visit<'_>, head: &Parts, id: &str) -> Answer {
    visit.set_release_cookie(None);
    let access = access::load(visit, head, id).await?;
    if head.method != Method::POST || !is_at_target(head, &access.hold) {
        return Err(Refusal::WrongTarget);
    }
    let back = access.hold.about.back.clone();
    let answer = release(visit, head, access).await?;
    // htmx expected a fragment, which would make a poor page.
    let Some(back) = back.filter(|_| answer.status().is_success()) else { return Ok(answer) };
    let next = answer.headers().get("hx-redirect").and_then(|next| next.to_str().ok());
    let mut redirect = holding::see_other(next.unwrap_or(&back));
    redirect.headers_mut().extend(answer.headers().get_all(SET_COOKIE).iter().map(|line| (SET_COOKIE, line.clone())));
    Ok(redirect)
}

/// A browser tidies a URL that it is sent to, so the tidied target counts too.
fn is_at_target(head: &Parts, hold: &Hold) -> bool {
    let tidy = |target: &str| url::Url::parse(&format!("http://app{target}")).ok();
    let target = head.uri.to_string();
    target == hold.about.target || tidy(&target).is_some_and(|url| Some(url) == tidy(&hold.about.target))
}

pub(super) async fn release(
    visit: &mut Visit<'_>,
    head: &Parts,
    Access { mut hold, is_owner, mut caller }: Access,
) -> Answer {
    if !is_owner || hold.about.kind == Kind::Account {
        return Err(Refusal::NotFound);
    }
    if let Ok(Caller { assurance: Some(token), .. }) = &caller
        && hold.state(Time::now()) == State::Pending
        && hold.offers(oidc::TOKEN)
    {
        let (verifier, id, token) = (visit.verifier(), hold.id.clone(), Arc::clone(token));
        hold = visit.node().ledger.write(move |tx| verifier.check_access_token(tx, &id, &token)).await?.unwrap_or(hold);
    }
    match hold.state(Time::now()) {
        State::Verified => {}
        State::Released if remote::has_answer(&hold) => return remote::collect(visit, &hold).await,
        State::Pending | State::InReview => return Ok(waiting(visit, &hold)),
        state => return Err(Refusal::Ended(state)),
    }
    if hold.about.kind == Kind::Request {
        if matches!(visit.app().identity.source, Source::Whoami(_)) {
            // A cached answer would not know of a sign-out.
            visit.identifier().forget_answer(&head.headers);
            caller = visit.identify(&head.headers, Time::now()).await;
        }
        let has_own_session = visit.app().identity.cookie().is_some();
        caller.and_then(|caller| {
            (caller.session == hold.about.session || !has_own_session).then_some(()).ok_or(Unidentified::Unknown)
        })?;
    }
    // From here on it must run to its end, also if the client hangs up.
    let (gate, site, peer) = (Rc::clone(visit.gate), visit.site.clone(), Rc::clone(visit.peer));
    let (held, current) = (hold.clone(), head.headers.clone());
    let task =
        tokio::task::spawn_local(
            async move { send(&Visit::detached(&gate, &site, &peer), &held, Some(&current)).await },
        );
    match task.await.map_err(|_| Refusal::Internal("the release was cut off"))? {
        Err(Refusal::Ended(State::InReview)) => {
            access::load(visit, head, &hold.id).await.map(|now| waiting(visit, &now.hold))
        }
        answer => answer.inspect(|_| visit.grant_freshness(&hold)),
    }
}

fn waiting(visit: &Visit<'_>, hold: &Hold) -> Response<Body> {
    if visit.audience.is_navigation { holding::see_other(&hold.path()) } else { holding::unverified(visit, hold) }
}

/// Releases a verified hold. `current` are the headers of the request that asks for it; without
/// them, the held credentials are sent and the answer is kept.
pub(super) async fn send(visit: &Visit<'_>, hold: &Hold, current: Option<&HeaderMap>) -> Answer {
    let (node, id) = (visit.node(), hold.id.clone());
    let message = node.ledger.read(move |tx| Ok((tx.message(&id)?, tx.hold(&id)?))).await?;
    let Message { head, body } = match message {
        (Some(message), _) => message,
        (None, hold) => return Err(hold.map_or(Refusal::NotFound, |hold| Refusal::Ended(hold.state(Time::now())))),
    };
    let damaged = || StoreError::Damaged("a held message does not parse".to_owned());
    if hold.about.kind == Kind::SignIn {
        return finish_sign_in(visit, hold, wire::thaw_response(&head, Body::Whole(body)).ok_or_else(damaged)?).await;
    }
    let message = Message { head, body: body.clone() };
    let mut head = wire::thaw(&message.head, body.len()).await.ok_or_else(damaged)?;
    refresh_credentials(visit, &mut head.headers, current);
    // The policy may have changed, so the held bytes are read again under the one in force.
    let matches = visit.app().router.find(&path::readings(head.uri.path(), &head.headers)?);
    let selection = select::read(visit, &head, &body, &matches)?;
    visit.identifier().confirm(&hold.about.user, &selection.named_users).await?;
    consult::after(visit, hold, &selection.asks).await?;
    let connection = match visit.forward().connect().await {
        Ok(connection) => connection,
        Err(fault) => return Ok(forward::received(visit, Err(Failure { fault, was_written: false }), None).await?),
    };

    let (hold, permit) = claim(visit, hold).await?;
    let settled = settle(visit, &hold, &selection.asks).await;
    let stamped = settled.as_ref().ok().map(|_| stamp(visit, &hold, &mut head, &body));
    let (key, receipt) = match (settled, stamped) {
        (Ok(settled), Some(Ok(()))) => settled,
        (Err(stop), _) => return Err(withdraw(visit, hold, permit, message, stop).await),
        (Ok(_), _) => {
            return Err(withdraw(
                visit,
                hold,
                permit,
                message,
                Stop::Later(Refusal::Internal("the token cannot be signed")),
            )
            .await);
        }
    };
    let request = Request::from_parts(head, Outgoing::Whole(body));
    let trail = forward::trail(visit, &request, selection.sign_in.is_some());
    match forward::received(visit, connection.send(request).await, trail).await {
        Ok(answer) => {
            let status = answer.status().as_u16();
            let (answer, kept) = match current {
                Some(_) => (answer, None),
                None => (Response::default(), holding::keep(visit, answer).await.ok()),
            };
            delivered(visit, hold, permit, status, kept).await;
            Ok(answer)
        }
        Err(failure) if failure.was_written => Err(Refusal::CutOff(failure.fault)),
        Err(failure) => {
            guard::refund(visit, key, &receipt).await;
            Err(withdraw(visit, hold, permit, message, Stop::Later(failure.into())).await)
        }
    }
}

/// The app gets the caller's present cookies, and present token, with the held everything else.
fn refresh_credentials(visit: &Visit<'_>, held: &mut HeaderMap, current: Option<&HeaderMap>) {
    let Some(current) = current else { return };
    let token = match &visit.app().identity.source {
        Source::Jwt(jwt) => Some(jwt.header.clone().unwrap_or(AUTHORIZATION)),
        _ => None,
    };
    for name in token.into_iter().chain([COOKIE]) {
        match current.get(&name) {
            Some(value) => held.insert(name, value.clone()),
            None => held.remove(name),
        };
    }
}

async fn claim(visit: &Visit<'_>, hold: &Hold) -> Result<(Hold, Permit), Refusal> {
    let (id, verifier) = (hold.id.clone(), visit.verifier());
    visit.node().ledger.write(move |tx| claim_in(tx, &verifier, &id)).await
}

/// Lockout and sign-out are checked in the same step as the claim, so neither can slip past it.
fn claim_in(tx: &mut Tx<'_>, verifier: &Verifier, id: &str) -> Result<(Hold, Permit), Refusal> {
    let mut hold = tx.hold(id)?.ok_or(Refusal::NotFound)?;
    let permit = hold.claim(tx.now).map_err(Refusal::Ended)?;
    let about = &hold.about;
    if let Some(wait) = verifier.lockout(tx, about)? {
        return Err(Refusal::Locked(wait));
    }
    if about.kind == Kind::Request
        && verifier.app.identity.login().is_some()
        && !tx.is_signed_in(&about.app, &about.user, about.session)?
    {
        return Err(Unidentified::Unknown.into());
    }
    tx.save_hold(&hold)?;
    Ok((hold, permit))
}

/// Why a claimed hold is not sent after all.
enum Stop {
    Deny(String),
    Review(String),
    /// It stays verified.
    Later(Refusal),
}

/// Checks the rules that no approval overrides, and adds the request to its user's totals.
async fn settle(visit: &Visit<'_>, hold: &Hold, asks: &[Ask<'_>]) -> Result<(Key, Receipt), Stop> {
    let (node, about) = (visit.node(), &hold.about);
    let key = Key::of(
        &about.app,
        &if about.kind == Kind::Anonymous { hold::strangers(&about.user) } else { about.user.clone() },
    );
    let case = Case {
        app: visit.app(),
        asks,
        now: Time::now(),
        user: &about.user,
        session: about.session,
        device: about.device.0,
        address: about.address.unwrap_or(visit.peer.address),
        place: &about.place,
        agent: &about.agent,
        confirmed_fraud: node.ledger.known.marks(key).confirmed_fraud,
        fresh: None,
        advice: &about.advice,
        population: node.history.population(),
    };
    let settled =
        node.history.update(key, |profile| risk::settle(&case, profile, hold.is_proven(), hold.review.is_some())).await;
    settled.map_err(|error| Stop::Later(error.into()))?.map(|receipt| (key, receipt)).map_err(|decision| {
        let names: Vec<_> = decision.reasons.iter().map(|reason| reason.name.as_str()).collect();
        let cause = format!("at release: {}", names.join(", "));
        if decision.outcome == Outcome::Deny { Stop::Deny(cause) } else { Stop::Review(cause) }
    })
}

fn stamp(visit: &Visit<'_>, hold: &Hold, head: &mut Parts, body: &[u8]) -> Result<(), Refusal> {
    let (about, proof) = (&hold.about, hold.verification());
    let stamp = Stamp {
        user: Some(&about.user),
        score: about.score,
        decision: &about.decision,
        action: &about.action,
        proof: proof.as_ref(),
        provider_verification: hold.passed.iter().rev().find_map(|passed| passed.reference.as_deref()),
        held: Some((&hold.id, &about.policy)),
    };
    stamp.apply(visit, head, body, Time::now())
}

/// Gives back a claim of which no byte was sent, and says what to tell the client.
async fn withdraw(visit: &Visit<'_>, mut hold: Hold, permit: Permit, message: Message, stop: Stop) -> Refusal {
    let review_time = visit.app().step_up.hold.review_expires;
    let withdrawn = visit.node().ledger.write(move |tx| {
        hold.unsent(permit, tx.now);
        let refusal = match stop {
            // A revocation could not cancel the hold while it was claimed.
            _ if tx.standing(&hold.about.app, &hold.about.user)?.marks.revoked_at >= hold.created => {
                Refusal::Ended(hold.cancel("revoked", tx.now).err().unwrap_or(State::Cancelled))
            }
            Stop::Deny(cause) => hold.fail(&cause, tx.now).map_or_else(Refusal::Ended, |()| Refusal::Denied),
            Stop::Review(cause) => {
                Refusal::Ended(hold.refer(&cause, review_time, tx.now).err().unwrap_or(State::InReview))
            }
            Stop::Later(refusal) => refusal,
        };
        tx.keep_message(&hold.id, &message)?;
        tx.save_hold(&hold).map(|()| refusal)
    });
    withdrawn.await.unwrap_or_else(Refusal::from)
}

/// The app has acted, so its answer goes on even if this cannot be written.
async fn delivered(visit: &Visit<'_>, mut hold: Hold, permit: Permit, status: u16, kept: Option<Message>) {
    let saved = visit.node().ledger.write(move |tx| {
        hold.delivered(permit, status, tx.now);
        kept.iter().try_for_each(|answer| remote::keep_answer(tx, &mut hold, answer))?;
        tx.save_hold(&hold)
    });
    if let Err(error) = saved.await {
        tracing::error!(%error, "a hold was delivered, but stays marked outcome_unknown");
    }
}

/// Hands over the withheld answer, and makes its session one that the gateway knows.
async fn finish_sign_in(visit: &Visit<'_>, hold: &Hold, answer: Response<Body>) -> Answer {
    let app = visit.app();
    let login = app.identity.login().ok_or(Refusal::Ended(State::Failed))?;
    let (id, verifier, lifetime, status) =
        (hold.id.clone(), visit.verifier(), login.lifetime, answer.status().as_u16());
    let finished = visit.node().ledger.write(move |tx| {
        let (mut hold, permit) = claim_in(tx, &verifier, &id)?;
        let session =
            Session { user: Arc::from(hold.about.user.as_str()), id: hold.about.session, expires: tx.now + lifetime };
        let cookie = hold.note(holding::SESSION_COOKIE).ok_or(Refusal::Internal("a sign-in has lost its session"))?;
        if !tx.bind_cookie(&hold.about.app, &cookie, &session)? {
            return Err(Unidentified::Ambiguous.into());
        }
        hold.delivered(permit, status, tx.now);
        Ok::<_, Refusal>(tx.save_hold(&hold).map(|()| hold)?)
    });
    let hold = finished.await?;
    if settle(visit, &hold, &[Ask { route: &app.sign_in, fields: Default::default() }]).await.is_err() {
        tracing::warn!("a verified sign-in was not learned from");
    }
    Ok(answer)
}
