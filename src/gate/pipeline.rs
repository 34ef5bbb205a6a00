//! A request's phases, in order. Each phase returns here, and none calls the next.
//!
//! ```text
//! /.stepgate/ ─────────────────────────────────────────────────► endpoints
//! names a hold ────────────────────────────────────────────────► release
//! match ─ no route ────────────────────────────────────────────► forward
//!   └ read ─ sign-in or sign-out ──────────────────────────────► sign_in
//!       └ identify → consult → decide ─┬ forward ─ stamp ──────► forward
//!                                      ├ deny
//!                                      └ hold ─┬ challenge
//!                                              └ wait ─────────► release
//! ```
//!
//! A guarded request that cannot be scored is refused, or in shadow mode forwarded.

mod allow;
mod hold;
mod identify;
mod read;
mod sign_in;
mod unscored;

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response};

use self::hold::Held;
use super::context::RequestContext;
use super::context::hang_up::{HangUp, Supervised};
use super::forward::{self, Destination};
use super::layers::CleanRequest;
use super::refusal::Refusal;
use super::release::{self, recognise};
use super::{Answer, Gate, challenge, endpoints};
use crate::domain::risk::{Decision, RouteMatch};
use crate::inspect::router::Match;
use crate::policy::Target;
use crate::proxy::{Body, yield_to_batch};
use crate::service::decide::{RequestFacts, Verdict};
use crate::service::identity::follow::Purpose;
use crate::service::select;
use crate::util::clock::Time;

/// A guarded request that has been read and scored.
struct Scored<'a> {
    head: Parts,
    body: Bytes,
    matches: &'a [RouteMatch<'a>],
    purpose: Purpose,
    is_sign_out: bool,
    facts: &'a RequestFacts,
    decision: Decision<'a>,
}

pub(super) fn serve(
    gate: Rc<Gate>,
    request: CleanRequest,
) -> Supervised<Result<Response<Body>, Infallible>> {
    let hang_up = HangUp::default();
    hang_up.clone().supervise(async move {
        let CleanRequest {
            site,
            peer,
            head,
            body,
            audience,
            client,
            slot: _slot,
        } = request;
        let destination = Destination {
            gate: &gate,
            site: &site,
            peer: &peer,
        };
        let mut cx = RequestContext::new(destination, audience, client, body, hang_up);
        let answer = route(&mut cx, head).await;
        Ok(cx.finish(answer))
    })
}

/// The rarer branches are boxed, so that the future of a plain request stays small.
async fn route(cx: &mut RequestContext<'_>, mut head: Parts) -> Answer {
    let app = cx.app();
    check_target(&head)?;
    if endpoints::own_path(cx.site, head.uri.path()).is_some() {
        let _stateful = cx.begin_stateful()?;
        cx.shake_hands(&mut head).await?;
        return Box::pin(endpoints::handle(cx, head)).await;
    }
    if let Some(login) = app.identity.login() {
        cx.identifier().strip_withheld(login, &mut head)?;
    }
    if cx.client.may_be_release() {
        let _stateful = cx.begin_stateful()?;
        cx.shake_hands(&mut head).await?;
        if let Some(request) = Box::pin(recognise::by_header_or_cookie(cx, &head)).await? {
            return Box::pin(release::run(cx, &head, request)).await;
        }
    }
    let mut candidates = select::patterns(app, &head)?;
    let mut is_form_page = false;
    if !candidates.is_empty() {
        is_form_page = sign_in::is_form_page(app, &head, &candidates);
        select::narrow(
            app,
            cx.bounds(),
            &head,
            !cx.body.is_empty(),
            &mut candidates,
        );
    }
    if candidates.is_empty() {
        return match app.identity.login().filter(|_| is_form_page) {
            Some(login) => Box::pin(sign_in::form_page(cx, head, login)).await,
            None => forward::unguarded(cx, head).await,
        };
    }
    let _stateful = cx.begin_stateful()?;
    cx.shake_hands(&mut head).await?;
    Box::pin(guard(cx, head, &candidates)).await
}

async fn guard(
    cx: &mut RequestContext<'_>,
    mut head: Parts,
    candidates: &[Match<Target>],
) -> Answer {
    let app = cx.app();
    let services = cx.services();
    let possible_routes = || {
        candidates
            .iter()
            .filter_map(|found| select::route(app, found.target))
    };

    let body = match read::body(cx).await {
        Ok(body) => body,
        Err(refusal) => return unscored::handle(cx, head, possible_routes(), refusal).await,
    };
    if let Some(id) = recognise::marked(&body) {
        let request = Box::pin(recognise::by_form(cx, &head, id)).await?;
        return Box::pin(release::run(cx, &head, request)).await;
    }
    let began = Instant::now();
    let (selection, _charge) = match read::fields(cx, &head, &body, candidates).await {
        Ok(read) => read,
        Err(refusal) => return unscored::handle(cx, head, possible_routes(), refusal).await,
    };
    if selection.matches.is_empty() {
        return Box::pin(sign_in::handle(cx, head, selection)).await;
    }

    let mut facts = match identify::facts(cx, &mut head, &selection).await {
        Ok(facts) => facts,
        Err(refusal) => return unscored::handle(cx, head, selection.routes(), refusal).await,
    };
    yield_to_batch().await;
    services
        .consultant
        .before_decision(app, &mut facts, &selection.matches)
        .await;
    let verdict = match services
        .decider
        .decide(app, &facts, &selection.matches)
        .await
    {
        Ok(verdict) => verdict,
        Err(error) => return unscored::handle(cx, head, selection.routes(), error.into()).await,
    };
    count(cx, verdict.decision());
    services
        .recorder
        .decided(app, &facts, &selection.matches, verdict.decision());
    cx.shared()
        .metrics
        .added_latency
        .observe(began.elapsed().as_secs_f64());

    let scored = |decision| Scored {
        head,
        body,
        matches: &selection.matches,
        purpose: selection.purpose(),
        is_sign_out: selection.is_sign_out,
        facts: &facts,
        decision,
    };
    match verdict {
        Verdict::Forward(decision, counted) => allow::forward(cx, scored(decision), counted).await,
        Verdict::Deny(_) => Err(Refusal::Denied),
        Verdict::Hold(decision) => Box::pin(hold(cx, scored(decision))).await,
    }
}

async fn hold(cx: &mut RequestContext<'_>, request: Scored<'_>) -> Answer {
    let hold = match hold::request(cx, &request).await? {
        Held::Challenge(hold) => {
            return Ok(challenge::respond(
                cx,
                hold,
                challenge::Client::of(&request.head),
            ));
        }
        Held::Answered(hold) => hold,
        Held::Waiting(hold) => {
            let hold =
                hold::wait(cx, hold, request.decision.route.wait.unwrap_or_default()).await?;
            if hold.is_waiting(Time::now()) {
                return Ok(challenge::unverified(cx, &hold));
            }
            hold
        }
    };
    let caller = request.facts.caller.clone();
    release::run(cx, &request.head, release::Request::of_owner(hold, caller)).await
}

fn check_target(head: &Parts) -> Result<(), Refusal> {
    let target = head.uri.path();
    let is_path = target.starts_with('/') || (target == "*" && head.method == Method::OPTIONS);
    if head.method == Method::CONNECT || !is_path {
        return Err(Refusal::Malformed("the request's target has to be a path"));
    }
    Ok(())
}

fn count(cx: &RequestContext<'_>, decision: &Decision<'_>) {
    cx.gate.lookups.count_decision(
        &cx.shared().metrics,
        &cx.app().name,
        &decision.route.action,
        decision.outcome,
    );
}
