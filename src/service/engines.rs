//! Asks outside risk engines about a request, and queues feedback for them.

pub(crate) mod feedback;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::domain::risk::{EngineVerdict, RouteMatch};
use crate::policy::engines::{Engine, MAX_TIMEOUT};
use crate::policy::{App, Snapshot};
pub(crate) use crate::providers::engine::Facts;
use crate::providers::engine::{self, Breaker, EngineError};
use crate::util::metrics::Metrics;

/// Its state lasts across requests and reloads.
pub(crate) struct Engines {
    policy: Arc<ArcSwap<Snapshot>>,
    metrics: Arc<Metrics>,
    /// By the names of the app and the engine.
    breakers: Mutex<HashMap<(String, String), Arc<Breaker>>>,
    /// By the ids of the holds that are being asked about.
    hold_locks: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
}

impl Engines {
    pub(crate) fn new(policy: Arc<ArcSwap<Snapshot>>, metrics: Arc<Metrics>) -> Self {
        Self {
            policy,
            metrics,
            breakers: Mutex::default(),
            hold_locks: Mutex::default(),
        }
    }

    /// Asks the engines in parallel. One that fails under `on_failure: retry` gives no verdict.
    pub(crate) async fn ask(
        &self,
        app: &App,
        facts: &Facts<'_>,
        matches: &[RouteMatch<'_>],
        engines: impl Iterator<Item = &Engine>,
    ) -> Vec<EngineVerdict> {
        let calls = engines.map(|engine| self.ask_engine(app, facts, matches, engine));
        join_all(calls).await.into_iter().flatten().collect()
    }

    /// Waits until no other release of this hold is asking, so that racing ones make one call.
    /// `None` if the wait times out.
    pub(crate) async fn lock_hold(&self, hold: &str) -> Option<OwnedMutexGuard<()>> {
        let lock = {
            let mut locks = self.hold_locks.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(hold).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(hold.to_owned(), Arc::downgrade(&lock));
            lock
        };
        tokio::time::timeout(MAX_TIMEOUT, lock.lock_owned())
            .await
            .ok()
    }

    /// A request that could be several actions is asked about as each of them, and the strictest
    /// verdict counts.
    async fn ask_engine(
        &self,
        app: &App,
        facts: &Facts<'_>,
        matches: &[RouteMatch<'_>],
        engine: &Engine,
    ) -> Option<EngineVerdict> {
        let covered = matches
            .iter()
            .filter(|matched| engine.covers(&matched.route.action));
        let calls = covered
            .enumerate()
            .map(|(index, matched)| self.ask_about_route(app, facts, matched, index, engine));
        let all: Vec<EngineVerdict> = join_all(calls).await.into_iter().collect::<Option<_>>()?;
        let score = all.iter().map(|verdict| verdict.score).max()?;
        let strictest = all
            .into_iter()
            .max_by_key(|verdict| (verdict.at_least, verdict.score))?;
        Some(EngineVerdict { score, ..strictest })
    }

    async fn ask_about_route(
        &self,
        app: &App,
        facts: &Facts<'_>,
        matched: &RouteMatch<'_>,
        index: usize,
        engine: &Engine,
    ) -> Option<EngineVerdict> {
        let id = match index {
            0 => facts.decision.to_owned(),
            _ => format!("{}-{index}", facts.decision),
        };
        let request = engine::request(engine, id, &app.name, facts, matched);
        let result = engine::call(engine, &self.breaker(app, engine), &request).await;
        let label = result.as_ref().map_or_else(EngineError::label, |_| "ok");
        self.metrics
            .outside_calls
            .with([&app.name, &format!("engine:{}", engine.name), label])
            .inc();
        engine::advise(engine, &request, &result)
    }

    /// Adding a breaker also drops those whose engines have left the policy.
    fn breaker(&self, app: &App, engine: &Engine) -> Arc<Breaker> {
        let key = (app.name.clone(), engine.name.clone());
        let mut breakers = self.breakers.lock();
        if !breakers.contains_key(&key) {
            let policy = self.policy.load();
            breakers.retain(|(app, name), _| {
                policy
                    .app(app)
                    .is_some_and(|app| app.engines.get(name).is_some())
            });
        }
        Arc::clone(breakers.entry(key).or_default())
    }
}
