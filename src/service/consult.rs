//! When outside engines are asked about a request, and what their verdicts do to a hold.

use std::sync::Arc;

use super::decide::{Decider, RequestFacts};
use super::engines::Engines;
use super::engines::Facts;
use super::{HoldError, fraud};
use crate::domain::hold::{Hold, State};
use crate::domain::risk::{EngineVerdict, Outcome, RouteMatch};
use crate::policy::App;
use crate::policy::engines::{Engine, EngineStage};
use crate::policy::signals::Severity;
use crate::store::{Ledger, Tx};
use crate::util::clock::Time;

pub(crate) struct Consultant {
    pub(crate) engines: Arc<Engines>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) decider: Decider,
}

impl Consultant {
    /// Adds the engines' verdicts to the facts. It costs nothing where no engine applies.
    pub(crate) async fn before_decision(
        &self,
        app: &Arc<App>,
        facts: &mut RequestFacts,
        matches: &[RouteMatch<'_>],
    ) {
        let applies = |stage| app.engines.at(stage, matches).next().is_some();
        if applies(EngineStage::Before) || applies(EngineStage::After) {
            Box::pin(self.ask_early(app, facts, matches)).await;
        }
    }

    async fn ask_early(
        &self,
        app: &Arc<App>,
        facts: &mut RequestFacts,
        matches: &[RouteMatch<'_>],
    ) {
        facts.engine_verdicts = self
            .ask(
                app,
                facts,
                matches,
                app.engines.at(EngineStage::Before, matches),
            )
            .await;
        if app.engines.at(EngineStage::After, matches).next().is_none() {
            return;
        }
        // A request that passes on an earlier step-up has no hold and no release, so this is the
        // only time to ask. Otherwise a blocked request would only have to be sent again.
        if self.would_be_fresh(app, facts, matches).await {
            let late = self
                .ask(
                    app,
                    facts,
                    matches,
                    app.engines.at(EngineStage::After, matches),
                )
                .await;
            facts.engine_verdicts.extend(late);
        }
        if unheard(app, matches, &facts.engine_verdicts)
            .next()
            .is_some()
        {
            facts.verification = None;
        }
    }

    async fn would_be_fresh(
        &self,
        app: &Arc<App>,
        facts: &RequestFacts,
        matches: &[RouteMatch<'_>],
    ) -> bool {
        if facts.verification.is_none() {
            return false;
        }
        let decision = self.decider.preview(app, facts, matches).await;
        matches!(decision, Ok(Some(decision)) if decision.outcome == Outcome::Fresh)
    }

    /// After the step-up, and before the claim. Fails unless the hold is still verified.
    pub(crate) async fn before_release(
        &self,
        app: &Arc<App>,
        id: &str,
        matches: &[RouteMatch<'_>],
    ) -> Result<(), HoldError> {
        if app.engines.at(EngineStage::After, matches).next().is_none() {
            return Ok(());
        }
        let _lock = self
            .engines
            .lock_hold(id)
            .await
            .ok_or(HoldError::EngineUnavailable)?;
        let id = id.to_owned();
        let mut hold = self.ledger.read(move |tx| Ok(verified(tx, &id))).await??;
        let facts = RequestFacts::of_hold(&hold, Time::now());
        let verdicts = self
            .ask(app, &facts, matches, unheard(app, matches, &heard(&hold)))
            .await;
        if !verdicts.is_empty() {
            let app = Arc::clone(app);
            hold = self
                .ledger
                .write(move |tx| apply(tx, &app, &hold.id, verdicts))
                .await?;
        }
        match hold.state(Time::now()) {
            State::Verified if unheard(app, matches, &heard(&hold)).next().is_some() => {
                Err(HoldError::EngineUnavailable)
            }
            State::Verified => Ok(()),
            State::Failed => Err(HoldError::Denied),
            state => Err(state.into()),
        }
    }

    async fn ask(
        &self,
        app: &App,
        facts: &RequestFacts,
        matches: &[RouteMatch<'_>],
        engines: impl Iterator<Item = &Engine>,
    ) -> Vec<EngineVerdict> {
        let facts = Facts {
            decision: &facts.id_text,
            user: &facts.caller.user,
            session: facts.caller.session,
            device: facts.device.0,
            address: Some(facts.address),
            place: &facts.place,
            agent: &facts.agent,
        };
        self.engines.ask(app, &facts, matches, engines).await
    }
}

/// The engines that a release would ask, and that have not answered.
fn unheard<'a>(
    app: &'a App,
    matches: &'a [RouteMatch<'_>],
    verdicts: &'a [EngineVerdict],
) -> impl Iterator<Item = &'a Engine> {
    app.engines
        .at(EngineStage::After, matches)
        .filter(|engine| verdicts.iter().all(|verdict| verdict.name != engine.name))
}

/// A hold's verdicts so far. Those from before it was made count only if they led to a review,
/// since otherwise they came before the step-up.
fn heard(hold: &Hold) -> Vec<EngineVerdict> {
    let early = if hold.review.is_some() {
        hold.about.advice.as_slice()
    } else {
        &[]
    };
    [early, &hold.notes.engines].concat()
}

fn verified(tx: &mut Tx<'_>, id: &str) -> Result<Hold, HoldError> {
    let hold = tx.hold(id)?.ok_or(HoldError::Missing)?;
    match hold.state(tx.now) {
        State::Verified => Ok(hold),
        state => Err(state.into()),
    }
}

/// Notes the verdicts and acts on them in one step, so that no crash leaves a block noted but not in force.
fn apply(
    tx: &mut Tx<'_>,
    app: &App,
    id: &str,
    verdicts: Vec<EngineVerdict>,
) -> Result<Hold, HoldError> {
    let mut hold = verified(tx, id)?;
    hold.notes.engines.extend(verdicts);
    if let Some(strictest) = hold
        .notes
        .engines
        .iter()
        .max_by_key(|verdict| verdict.at_least)
        .cloned()
    {
        enforce(tx, app, &mut hold, &strictest)?;
    }
    tx.save_hold(&hold)?;
    Ok(hold)
}

fn enforce(
    tx: &mut Tx<'_>,
    app: &App,
    hold: &mut Hold,
    verdict: &EngineVerdict,
) -> Result<(), HoldError> {
    let cause = format!("engine {}: {}", verdict.name, verdict.detail);
    match verdict.at_least {
        Some(Outcome::Deny) => {
            hold.fail(&cause, tx.now)?;
            let evidence = serde_json::json!({"engine": verdict.name, "answer": verdict.detail});
            fraud::raise(tx, app, hold, "engine_block", Severity::High, evidence)?;
        }
        // A verified hold that has a review was approved by an analyst.
        Some(Outcome::Review) if hold.review.is_none() => {
            hold.refer(&cause, app.step_up.hold.review_expires, tx.now)?
        }
        _ => {}
    }
    Ok(())
}
