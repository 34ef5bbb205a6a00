//! Asks outside engines about a request.

use std::sync::Arc;

use super::guard;
use super::record::Scene;
use super::refusal::Refusal;
use super::visit::Visit;
use crate::domain::engines::NOTE;
use crate::domain::hold::{Hold, State};
use crate::domain::risk::{self, Advice, Ask, Case, Outcome};
use crate::policy::App;
use crate::policy::engines::{Engine, EngineStage};
use crate::policy::signals::Severity;
use crate::service::engines::Facts;
use crate::service::fraud;
use crate::store::Tx;
use crate::util::clock::Time;

const UNANSWERED: Refusal = Refusal::Overloaded("a check that this request needs is unavailable, and nothing was sent");

/// Before the decision. Called on every guarded request, so it is free when there is no engine.
pub(super) async fn before(visit: &Visit<'_>, scene: &Scene, asks: &[Ask<'_>]) -> Vec<Advice> {
    let applies = |stage| visit.app().engines.at(stage, asks).next().is_some();
    if applies(EngineStage::Before) || applies(EngineStage::After) {
        Box::pin(advise(visit, scene, asks)).await
    } else {
        Vec::new()
    }
}

async fn advise(visit: &Visit<'_>, scene: &Scene, asks: &[Ask<'_>]) -> Vec<Advice> {
    let facts = Facts {
        decision: &scene.id_text,
        user: &scene.caller.user,
        session: scene.caller.session,
        device: scene.device.0,
        address: Some(scene.address),
        place: &scene.place,
        agent: &scene.agent,
    };
    let engines = &visit.node().engines;
    let mut advice = engines.ask(visit.app(), &facts, asks, visit.app().engines.at(EngineStage::Before, asks)).await;
    // A request that passes on an earlier step-up has no hold and no release, so this is the only
    // time to ask. Otherwise a blocked request would only have to be sent again.
    let late = visit.app().engines.at(EngineStage::After, asks);
    if late.clone().next().is_some() && would_be_fresh(visit, scene, asks, &advice).await {
        advice.extend(engines.ask(visit.app(), &facts, asks, late).await);
    }
    advice
}

async fn would_be_fresh(visit: &Visit<'_>, scene: &Scene, asks: &[Ask<'_>], advice: &[Advice]) -> bool {
    let (node, key) = (visit.node(), scene.key(visit));
    let marks = node.ledger.known.marks(key);
    let Some((_, fresh)) = guard::presented(visit, scene, marks) else { return false };
    let case = Case { fresh: Some(fresh), advice, ..scene.case(visit, asks) };
    let outcome = node.history.read(key, |profile| risk::assess(&case, profile).map(|it| it.outcome)).await;
    matches!(outcome, Ok(Some(Outcome::Fresh)))
}

/// Whether an earlier step-up may stand in for one now: only if every engine that a release would
/// ask has been heard.
pub(super) fn allows_freshness(app: &App, asks: &[Ask<'_>], advice: &[Advice]) -> bool {
    unheard(app, asks, advice).next().is_none()
}

fn unheard<'a>(app: &'a App, asks: &'a [Ask<'_>], advice: &'a [Advice]) -> impl Iterator<Item = &'a Engine> {
    app.engines.at(EngineStage::After, asks).filter(|engine| advice.iter().all(|it| it.name != engine.name))
}

/// After the step-up and before the claim. `Refusal::Ended(State::InReview)` becomes the 401.
pub(super) async fn after(visit: &Visit<'_>, hold: &Hold, asks: &[Ask<'_>]) -> Result<(), Refusal> {
    match visit.app().engines.at(EngineStage::After, asks).count() {
        0 => Ok(()),
        _ => Box::pin(screen(visit, hold, asks)).await,
    }
}

async fn screen(visit: &Visit<'_>, hold: &Hold, asks: &[Ask<'_>]) -> Result<(), Refusal> {
    let (node, app, about) = (visit.node(), visit.app(), &hold.about);
    let _turn = node.engines.lock_hold(&hold.id).await.ok_or(UNANSWERED)?;
    let id = hold.id.clone();
    let mut hold = node.ledger.read(move |tx| Ok(verified(tx, &id))).await??;
    let facts = Facts {
        decision: &about.decision,
        user: &about.user,
        session: about.session,
        device: about.device.0,
        address: about.address,
        place: &about.place,
        agent: &about.agent,
    };
    let advice = node.engines.ask(app, &facts, asks, unheard(app, asks, &heard(&hold))).await;
    if !advice.is_empty() {
        let (id, app) = (hold.id, Arc::clone(&visit.site.app));
        hold = node.ledger.write(move |tx| apply(tx, &app, &id, advice)).await?;
    }
    match hold.state(Time::now()) {
        State::Verified if unheard(app, asks, &heard(&hold)).next().is_some() => Err(UNANSWERED),
        State::Verified => Ok(()),
        State::Failed => Err(Refusal::Denied),
        state => Err(Refusal::Ended(state)),
    }
}

fn verified(tx: &mut Tx<'_>, id: &str) -> Result<Hold, Refusal> {
    let hold = tx.hold(id)?.ok_or(Refusal::NotFound)?;
    match hold.state(tx.now) {
        State::Verified => Ok(hold),
        state => Err(Refusal::Ended(state)),
    }
}

/// A hold's advice so far. What came before it was made counts only if it led to a review, since
/// otherwise it came before the step-up.
fn heard(hold: &Hold) -> Vec<Advice> {
    let early = hold.about.advice.iter().cloned();
    early.filter(|_| hold.review.is_some()).chain(hold.note::<Vec<Advice>>(NOTE).unwrap_or_default()).collect()
}

/// Notes the advice and acts on it in one step, so that no crash leaves a block noted but not in force.
fn apply(tx: &mut Tx<'_>, app: &App, id: &str, advice: Vec<Advice>) -> Result<Hold, Refusal> {
    let mut hold = verified(tx, id)?;
    let mut noted: Vec<Advice> = hold.note(NOTE).unwrap_or_default();
    noted.extend(advice);
    hold.set_note(NOTE, &noted);
    if let Some(strictest) = noted.iter().max_by_key(|advice| advice.at_least) {
        enforce(tx, app, &mut hold, strictest)?;
    }
    tx.save_hold(&hold)?;
    Ok(hold)
}

fn enforce(tx: &mut Tx<'_>, app: &App, hold: &mut Hold, advice: &Advice) -> Result<(), Refusal> {
    let cause = format!("engine {}: {}", advice.name, advice.detail);
    match advice.at_least {
        Some(Outcome::Deny) => {
            hold.fail(&cause, tx.now).map_err(Refusal::Ended)?;
            let evidence = serde_json::json!({"engine": advice.name, "answer": advice.detail});
            Ok(fraud::raise(tx, app, hold, "engine_block", Severity::High, evidence)?)
        }
        // A verified hold that has a review was approved by an analyst.
        Some(Outcome::Review) if hold.review.is_none() => {
            hold.refer(&cause, app.step_up.hold.review_expires, tx.now).map_err(Refusal::Ended)
        }
        _ => Ok(()),
    }
}
