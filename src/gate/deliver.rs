//! Sends a hold's bytes to the app, at most once.
//!
//! The order is what makes that true. First connect, so that an app that is down costs nothing.
//! Then claim the hold in the ledger, durably. Only then write, and never write again.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, COOKIE};
use http::request::Parts;
use http::{HeaderMap, Request, Response};

use super::forward::{self, Stamp};
use super::refusal::Refusal;
use super::visit::Visit;
use super::{Answer, consult, guard, holding, remote, select};
use crate::domain::hold::{self, Hold, Kind, Permit, State};
use crate::domain::risk::{self, Ask, Case, Outcome, Receipt};
use crate::inspect::path;
use crate::policy::identity::Source;
use crate::proxy::{Body, Delivery, Failure, Outgoing, wire};
use crate::service::identity::Unidentified;
use crate::service::verify::Verifier;
use crate::store::history::Key;
use crate::store::lease::Lease;
use crate::store::ledger::holds::Message;
use crate::store::ledger::sessions::Session;
use crate::store::{StoreError, Tx};
use crate::util::clock::Time;

/// How long an early answer waits for the rest of its request to be written, so that the client
/// finds the hold `released`. No longer, since the app may read on only once its answer is taken.
const EARLY_ANSWER_WAIT: Duration = Duration::from_secs(2);

/// Releases a verified hold. `current` are the headers of the request that asks for it; without
/// them, the held credentials are sent and the answer is kept.
pub(super) async fn send(visit: &Visit<'_>, hold: &Hold, current: Option<&HeaderMap>) -> Answer {
    let lease = Lease::take()?;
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
    let mut head = wire::thaw(&message.head, body.len()).ok_or_else(damaged)?;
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
    let (sent, delivery) = connection.send(request).await;
    match forward::received(visit, sent, trail).await {
        Ok(answer) => {
            let status = answer.status().as_u16();
            let (answer, kept) = match current {
                Some(_) => (answer, None),
                None => (Response::default(), holding::keep(visit, answer).await.ok()),
            };
            if current.is_none() || !matches!(delivery, Delivery::Pending(_)) {
                delivered(visit, hold, permit, delivery, status, kept).await;
                return Ok(answer);
            }
            let (gate, site, peer) = (Rc::clone(visit.gate), visit.site.clone(), Rc::clone(visit.peer));
            let recording = tokio::task::spawn_local(async move {
                let _lease = lease;
                delivered(&Visit::detached(&gate, &site, &peer), hold, permit, delivery, status, kept).await;
            });
            let _ = tokio::time::timeout(EARLY_ANSWER_WAIT, recording).await;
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
            _ if hold.is_revoked(tx.standing(&hold.about.app, &hold.about.user)?.marks) => {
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
async fn delivered(
    visit: &Visit<'_>,
    mut hold: Hold,
    permit: Permit,
    delivery: Delivery,
    status: u16,
    kept: Option<Message>,
) {
    if !delivery.completes().await {
        tracing::warn!(app = hold.about.app, status, "the app answered a release without taking all of it");
        return;
    }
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
