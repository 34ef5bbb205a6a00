//! A request that may be guarded: read it, identify, score, and act on the outcome.

use std::time::Instant;

use http::request::Parts;

use super::forward::{self, Stamp};
use super::hang_up::OnHangUp;
use super::record::Scene;
use super::refusal::Refusal;
use super::select::{self, Selection};
use super::visit::Visit;
use super::{Answer, consult, holding, release, sign_in};
use crate::domain::hold;
use crate::domain::lockout::Marks;
use crate::domain::risk::profile::Profile;
use crate::domain::risk::{self, Ask, Case, Decision, Fresh, Outcome, Receipt};
use crate::domain::token::freshness::Freshness;
use crate::inspect::router::Match;
use crate::policy::route::{Outage, Route};
use crate::policy::{App, Target};
use crate::proxy::keep_in_step;
use crate::service::identity::{Caller, Unidentified};
use crate::store::StoreError;
use crate::store::history::Key;
use crate::util::clock::Time;

pub(super) async fn handle(visit: &mut Visit<'_>, head: Parts, candidates: &[Match<Target>]) -> Answer {
    let app = visit.app();
    let routes = || candidates.iter().filter_map(|found| select::route(app, found.target));
    let body = match visit.body(app.step_up.hold.max_body).await {
        Ok(body) => body,
        Err(refusal) => return refuse(visit, head, routes(), refusal).await,
    };
    if let Some(id) = release::marked(&body) {
        return Box::pin(release::by_form(visit, &head, id)).await;
    }
    let began = Instant::now();
    let read = select::read(visit, &head, &body, candidates);
    let (_charge, selection) = match read.and_then(|selection| Ok((visit.charge(selection.size())?, selection))) {
        Ok(charged) => charged,
        Err(refusal) => return refuse(visit, head, routes(), refusal).await,
    };
    if selection.asks.is_empty() {
        return Box::pin(sign_in::handle(visit, head, selection)).await;
    }
    let asks = selection.asks.as_slice();
    // A node of a cluster that has lost touch with the ledger may have missed a revocation.
    let is_stale = match visit.node().ledger.ensure_current().await {
        Ok(()) => false,
        Err(error) if error.is_outage() && asks.iter().all(|ask| ask.route.on_outage == Outage::Rules) => true,
        Err(error) => return refuse(visit, head, asks.iter().map(|ask| ask.route), error.into()).await,
    };
    let now = Time::now();
    let mut scene = match identify(visit, &head, &selection, now).await {
        Ok(caller) => Scene::new(visit, &head.headers, caller, now),
        Err(refusal) => return refuse(visit, head, asks.iter().map(|ask| ask.route), refusal).await,
    };
    keep_in_step().await;
    scene.advice = consult::before(visit, &scene, asks).await;
    let is_anonymous = selection.claimed_user.is_some();
    let Scored { decision, receipt, key, fresh } = match score(visit, &scene, asks, is_anonymous, is_stale).await {
        Ok(scored) => scored,
        Err(refusal) => return refuse(visit, head, asks.iter().map(|ask| ask.route), refusal).await,
    };
    scene.log(visit, asks, &decision);
    visit.node().metrics.added_latency.observe(began.elapsed().as_secs_f64());
    match decision.outcome {
        _ if decision.passes() => {}
        Outcome::Deny => return Err(Refusal::Denied),
        _ => return Box::pin(holding::request(visit, head, body, &scene, &selection, &decision)).await,
    }
    let mut head = head;
    let stamp = Stamp {
        // Anyone can claim a name, so the app is told it only once it is proven.
        user: Some(&*scene.caller.user).filter(|_| !is_anonymous),
        score: decision.score,
        decision: &scene.id_text,
        action: &decision.route.action,
        proof: fresh.as_ref().filter(|_| decision.outcome == Outcome::Fresh),
        ..Stamp::default()
    };
    stamp.apply(visit, &mut head, &body, now)?;
    if selection.is_sign_out {
        Box::pin(sign_in::sign_out(visit, &head)).await?;
    }
    keep_in_step().await;
    // It has been counted, so it has to go out. Its answer need not be waited for.
    visit.hang_up.set(OnHangUp::FinishWithin(app.upstream.connect_timeout * 2));
    let sent = forward::guarded(visit, head, selection.sign_in.is_some()).await;
    visit.hang_up.set(OnHangUp::Finish);
    if sent.as_ref().is_err_and(|failure| !failure.was_written) {
        refund(visit, key, &receipt).await;
    }
    Ok(sent?)
}

fn refuse<'a>(
    visit: &mut Visit<'a>,
    head: Parts,
    routes: impl Iterator<Item = &'a Route> + Clone,
    refusal: Refusal,
) -> impl Future<Output = Answer> {
    // Boxed, so that the future of a request that passes stays small.
    Box::pin(record_and_refuse(visit, head, routes, refusal))
}

/// Records a guarded request that cannot be scored, and refuses it unless all its routes are in
/// shadow mode. A sign-in is different: one that cannot be read could bind the wrong user.
async fn record_and_refuse<'a>(
    visit: &mut Visit<'a>,
    head: Parts,
    routes: impl Iterator<Item = &'a Route> + Clone,
    refusal: Refusal,
) -> Answer {
    let app = visit.app();
    let is_lenient = |route: &&Route| if std::ptr::eq(*route, &app.sign_in) { app.is_shadow } else { route.is_shadow };
    let is_shadow = routes.clone().all(|route| is_lenient(&route));
    if let Some(route) = routes.clone().find(|route| is_shadow || !is_lenient(route)) {
        let now = Time::now();
        let caller = match &refusal {
            Refusal::Unreadable(_) | Refusal::Unidentified(Unidentified::OtherUser) => {
                Box::pin(visit.identify(&head.headers, now)).await.ok()
            }
            _ => None,
        };
        let caller = caller.unwrap_or_else(|| Caller::named("", 0));
        Scene::new(visit, &head.headers, caller, now).log_refusal(visit, route, refusal.code());
    }
    match refusal {
        _ if is_shadow => Ok(Box::pin(forward::guarded(visit, head, true)).await?),
        Refusal::Store(error)
            if error.is_outage() && routes.into_iter().any(|route| route.on_outage == Outage::Deny) =>
        {
            Err(Refusal::Denied)
        }
        refusal => Err(refusal),
    }
}

async fn identify(
    visit: &mut Visit<'_>,
    head: &Parts,
    selection: &Selection<'_>,
    now: Time,
) -> Result<Caller, Refusal> {
    let device = visit.device();
    let identifier = visit.identifier();
    if let Some(name) = &selection.claimed_user {
        if selection.asks.iter().any(|ask| ask.route.user_field.is_none()) {
            return Err(Unidentified::Ambiguous.into());
        }
        visit.limit_rate(head, now)?;
        let user = Box::pin(identifier.resolve(name))
            .await?
            .ok_or(Refusal::Malformed("the field that names the user is empty or too long"))?;
        return Ok(Caller::named(&user, device.0));
    }
    let caller = visit.identify(&head.headers, now).await?;
    if !selection.named_users.is_empty() {
        Box::pin(identifier.confirm(&caller.user, &selection.named_users)).await?;
    }
    Ok(caller)
}

struct Scored<'a> {
    decision: Decision<'a>,
    receipt: Receipt,
    key: Key,
    fresh: Option<Freshness>,
}

async fn score<'a, 'v: 'a>(
    visit: &Visit<'v>,
    scene: &'a Scene,
    asks: &'a [Ask<'a>],
    is_anonymous: bool,
    is_stale: bool,
) -> Result<Scored<'a>, Refusal> {
    let (node, app) = (visit.node(), visit.app());
    // Strangers have a history of their own under each name. The user's would show that they exist.
    let key = if is_anonymous { Key::of(&app.name, &hold::strangers(&scene.caller.user)) } else { scene.key(visit) };
    let marks = node.ledger.known.marks(key);
    let may_be_fresh = !is_anonymous && !is_stale && consult::allows_freshness(app, asks, &scene.advice);
    let (fresh, presented) = presented(visit, scene, marks).filter(|_| may_be_fresh).unzip();
    let case = Case { confirmed_fraud: marks.confirmed_fraud, fresh: presented, ..scene.case(visit, asks) };
    // Strangers can make up any number of names, so the last of the room is not for them.
    if is_anonymous && node.history.is_crowded() && node.history.read(key, |it| *it == Profile::default()).await? {
        return Err(StoreError::HistoryFull.into());
    }
    let decided = match node.history.update(key, |profile| risk::decide(&case, profile)).await {
        Ok(decided) => decided,
        Err(error) if error.is_outage() => Some(without_history(&case).ok_or(error)?),
        Err(error) => return Err(error.into()),
    };
    let (decision, receipt) = decided.ok_or(StoreError::Busy)?;
    Ok(Scored { decision, receipt, key, fresh })
}

/// The earlier verification that a request presents, unless it has been revoked since.
pub(super) fn presented(visit: &Visit<'_>, scene: &Scene, marks: Marks) -> Option<(Freshness, Fresh)> {
    let is_good = |token: &Freshness| !token.is_revoked(marks) && marks.lockout(scene.now).is_none();
    let token = visit.freshness(&scene.caller).or_else(|| by_token(visit.app(), scene)).filter(is_good)?;
    let tier = visit.app().tier(&token.tier)?.score;
    let fresh = Fresh { tier, age: scene.now.distance(token.time), signals: token.signals };
    Some((token, fresh))
}

/// What an access token says of its holder's last authentication, at the highest tier that takes
/// its `acr`. No signal is known to have fired then, so any that fires now needs a new one.
fn by_token(app: &App, scene: &Scene) -> Option<Freshness> {
    let token = scene.caller.assurance.as_ref()?;
    let tier = app.tiers.iter().rfind(|tier| tier.require == 1 && token.has_acr(&tier.acr))?;
    Some(Freshness {
        verification: scene.id_text.clone(),
        time: token.time?,
        tier: tier.name.clone(),
        signals: 0,
        amr: token.amr.clone(),
        last_revocation: None,
    })
}

/// The decision for routes that choose to go on by their rules alone when history is away.
fn without_history<'a>(case: &Case<'a>) -> Option<(Decision<'a>, Receipt)> {
    let is_chosen = case.asks.iter().all(|ask| ask.route.on_outage == Outage::Rules);
    is_chosen.then(|| risk::assess(case, &Profile::default())).flatten().map(|decision| (decision, Receipt::default()))
}

/// Takes a request that never reached the app out of the user's totals.
pub(super) async fn refund(visit: &Visit<'_>, key: Key, receipt: &Receipt) {
    if !receipt.is_empty()
        && let Err(error) = Box::pin(visit.node().history.update(key, |profile| receipt.refund(profile))).await
    {
        tracing::warn!(%error, "an unsent request stays in its user's totals");
    }
}
