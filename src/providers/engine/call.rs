//! Asks engines, and turns whatever comes of it into advice.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::breaker::Breaker;
use super::failure::json_of;
use super::mapping::Effect;
use super::read::LONGEST_TIMEOUT;
use super::vendor::{Question, Verdict};
use super::{Engine, Facts, Failure, Stage};
use crate::domain::risk::{Advice, Ask, Outcome};
use crate::policy::App;
use crate::server::node::Node;
use crate::util::clock::Time;
use crate::util::http_client;
use crate::util::text::printable;

const MAX_DETAIL: usize = 300;
const MAX_REFERENCE: usize = 256;

/// What lasts across requests and reloads.
#[derive(Default)]
pub(crate) struct Runtime {
    /// By the names of the app and the engine.
    breakers: Mutex<HashMap<(String, String), Arc<Breaker>>>,
    /// The holds that are being asked about.
    turns: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
}

impl Runtime {
    /// Waits until no other release of this hold is asking, so that racing ones make one call.
    pub(crate) async fn turn(&self, hold: &str) -> Option<OwnedMutexGuard<()>> {
        let lock = {
            let mut turns = self.turns.lock();
            turns.retain(|_, lock| lock.strong_count() > 0);
            let lock = turns.get(hold).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(hold.to_owned(), Arc::downgrade(&lock));
            lock
        };
        tokio::time::timeout(LONGEST_TIMEOUT, lock.lock_owned()).await.ok()
    }
}

fn breaker(node: &Node, app: &App, engine: &Engine) -> Arc<Breaker> {
    let (mut breakers, key) = (node.engines.breakers.lock(), (app.name.clone(), engine.name.clone()));
    if !breakers.contains_key(&key) {
        let policy = node.policy.load();
        breakers.retain(|(app, name), _| policy.app(app).is_some_and(|app| app.engines.get(name).is_some()));
    }
    Arc::clone(breakers.entry(key).or_default())
}

/// One request, about which engines are asked.
pub(crate) struct Inquiry<'a> {
    pub(crate) node: &'a Node,
    pub(crate) app: &'a App,
    pub(crate) facts: Facts<'a>,
    pub(crate) asks: &'a [Ask<'a>],
}

impl Inquiry<'_> {
    /// Asks the engines in parallel. One that fails under `on_failure: retry` gives no advice.
    pub(crate) async fn advice(&self, engines: impl Iterator<Item = &Engine>) -> Vec<Advice> {
        join_all(engines.map(|engine| self.strictest(engine))).await.into_iter().flatten().collect()
    }

    /// A request that could be several actions is asked about as each of them.
    async fn strictest(&self, engine: &Engine) -> Option<Advice> {
        let asks = self.asks.iter().filter(|ask| engine.covers(&ask.route.action));
        let all = join_all(asks.enumerate().map(|(place, ask)| self.about(engine, place, ask))).await;
        let all = all.into_iter().collect::<Option<Vec<_>>>()?;
        let score = all.iter().map(|advice| advice.score).max()?;
        all.into_iter().max_by_key(|advice| (advice.at_least, advice.score)).map(|advice| Advice { score, ..advice })
    }

    async fn about(&self, engine: &Engine, place: usize, ask: &Ask<'_>) -> Option<Advice> {
        let (decision, (data, unclear)) = (self.facts.decision, engine.send.gather(&self.facts, ask));
        let id = if place == 0 { decision.to_owned() } else { format!("{decision}-{place}") };
        let (app, action) = (self.app.name.as_str(), ask.route.action.as_str());
        let question = Question { id, app, action, stage: engine.stage, now: Time::now(), data, unclear };
        let result = self.call(engine, &question).await;
        let label = result.as_ref().map_or_else(Failure::label, |_| "ok");
        self.node.metrics.outside_calls.with([app, &format!("engine:{}", engine.name), label]).inc();
        advise(engine, &question, result)
    }

    async fn call(&self, engine: &Engine, question: &Question<'_>) -> Result<(Verdict, Effect), Failure> {
        let request = engine.vendor.ask(&engine.base_url, question)?;
        let call = breaker(self.node, self.app, engine).admit(engine.bounds, Instant::now())?;
        let result = http_client::call(Ok(request), engine.timeout).await.map_err(Failure::from).and_then(|answer| {
            let verdict = engine.vendor.verdict(question, &json_of(&answer)?)?;
            engine.mapping.effect(&verdict).map(|effect| (verdict, effect))
        });
        let in_a_row = call.end(result.as_ref().err(), Instant::now());
        if let Err(failure) = &result {
            let is_paused = in_a_row >= engine.bounds.failures;
            tracing::warn!(app = question.app, engine = engine.name, is_paused, "an engine failed: {failure}");
        }
        result
    }
}

fn advise(engine: &Engine, question: &Question<'_>, result: Result<(Verdict, Effect), Failure>) -> Option<Advice> {
    // A client must gain nothing by sending what an engine cannot judge, even under `on_failure: allow`.
    let least = if engine.stage == Stage::Before { Effect::STEP_UP } else { Effect::REVIEW };
    let doubt = engine.on_failure.map_or(least, |effect| effect.and(least));
    let (effect, is_doubted, mut detail, reference) = match &result {
        Ok((verdict, effect)) => (*effect, verdict.is_partial, describe(verdict), verdict.reference.clone()),
        Err(failure) if failure.may_be_provoked() => (doubt, true, format!("failed: {failure}"), None),
        // Clients can keep all the calls busy. Where the engine is asked again later, they gain nothing by it.
        Err(failure @ Failure::Busy) => (engine.on_failure?, true, format!("failed: {failure}"), None),
        Err(failure) => (engine.on_failure?, false, format!("failed: {failure}"), None),
    };
    if !question.unclear.is_empty() {
        detail = format!("unclear: {}; {detail}", question.unclear.join(", "));
    }
    let effect = match effect.and(if is_doubted || !question.unclear.is_empty() { doubt } else { effect }) {
        effect if engine.stage == Stage::Before => effect,
        effect if effect.at_least >= Outcome::Review => Effect { points: 0, ..effect },
        _ => Effect::ALLOW,
    };
    Some(Advice {
        name: engine.name.clone(),
        score: effect.points,
        // A failure is listed among the decision's reasons even where it changes nothing.
        at_least: Some(effect.at_least).filter(|outcome| *outcome > Outcome::Allow || result.is_err()),
        detail: printable(&detail, MAX_DETAIL),
        reference: reference.filter(|reference| reference.len() <= MAX_REFERENCE),
    })
}

fn describe(verdict: &Verdict) -> String {
    let parts = verdict.word.clone().into_iter().chain(verdict.score.map(|score| format!("score {score}")));
    parts.chain(verdict.reasons.iter().take(MAX_DETAIL).cloned()).collect::<Vec<_>>().join(", ")
}
