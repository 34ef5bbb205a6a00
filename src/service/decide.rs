//! Decides what becomes of a request: forward, hold or deny.
//!
//! Live traffic, sign-ins, the second look at a release, `test`, `explain` and `backtest` all come
//! here. [`RequestFacts`] go in, and the user's history and flags are added in one place.

mod facts;
mod scoring;

use std::sync::Arc;

pub(crate) use self::facts::RequestFacts;
use self::scoring::{Operation, Scoring};
use crate::domain::hold::Hold;
pub(crate) use crate::domain::risk::Approval;
use crate::domain::risk::profile::Profile;
use crate::domain::risk::{self, Decision, FailedAttempt, Outcome, Receipt, RouteMatch};
use crate::policy::App;
use crate::policy::route::{Outage, Route};
use crate::store::history::Key;
use crate::store::history::memory::MemoryHistory;
use crate::store::ledger::cache::LedgerCache;
use crate::store::{History, StoreError};
use crate::util::clock::Time;

#[derive(Clone)]
pub(crate) struct Decider {
    history: Arc<dyn History>,
    ledger_cache: Arc<LedgerCache>,
    /// Fields longer than this together are scored on another thread.
    max_inline_bytes: usize,
}

pub(crate) enum Verdict<'a> {
    /// Also what shadow mode makes of the other two.
    Forward(Decision<'a>, Counted),
    Hold(Decision<'a>),
    Deny(Decision<'a>),
}

/// What a second look makes of an approved request.
pub(crate) enum Recheck<'a> {
    Send(Counted),
    Review(Decision<'a>),
    Deny(Decision<'a>),
}

/// What a request has added to its user's totals. See [`Decider::refund`].
pub(crate) struct Counted {
    key: Key,
    receipt: Receipt,
}

impl Decider {
    pub(crate) fn new(history: Arc<dyn History>, ledger_cache: Arc<LedgerCache>) -> Self {
        // Less than the parsers' limit: scoring may normalise a field once per rule and reading.
        Self {
            history,
            ledger_cache,
            max_inline_bytes: 4 << 10,
        }
    }

    /// One that starts with no history, keeps it in memory, and never waits.
    pub(crate) fn offline() -> Self {
        Self {
            history: Arc::new(MemoryHistory::default()),
            ledger_cache: Arc::default(),
            max_inline_bytes: usize::MAX,
        }
    }

    /// Scores a request and records it, as one step, so that parallel requests cannot slip under a limit.
    pub(crate) async fn decide<'a>(
        &'a self,
        app: &'a Arc<App>,
        facts: &'a RequestFacts,
        matches: &'a [RouteMatch<'a>],
    ) -> Result<Verdict<'a>, StoreError> {
        let scoring = Scoring::new(self, app, facts, matches);
        // Anyone can make up names, so the last of the room is kept for users who have signed in.
        if facts.is_anonymous && self.history.is_crowded() && self.is_unknown(scoring.key).await? {
            return Err(StoreError::HistoryFull);
        }
        let routes = matches.iter().map(|matched| matched.route);
        let scored = match scoring.run(Operation::Decide).await {
            Ok(scored) => scored,
            Err(error) if on_outage(routes, &error) == Outage::Rules => {
                Box::pin(scoring.without_history()).await?
            }
            Err(error) => return Err(error),
        };
        let decision = scored.decision.ok_or(StoreError::Busy)?;
        Ok(match decision.outcome {
            _ if decision.passes() => Verdict::Forward(
                decision,
                Counted {
                    key: scoring.key,
                    receipt: scored.receipt,
                },
            ),
            Outcome::Deny => Verdict::Deny(decision),
            _ => Verdict::Hold(decision),
        })
    }

    /// What [`Self::decide`] would say now. It changes nothing.
    pub(crate) async fn preview<'a>(
        &'a self,
        app: &'a Arc<App>,
        facts: &'a RequestFacts,
        matches: &'a [RouteMatch<'a>],
    ) -> Result<Option<Decision<'a>>, StoreError> {
        let scored = Scoring::new(self, app, facts, matches)
            .run(Operation::Preview)
            .await?;
        Ok(scored.decision)
    }

    /// Checks an approved request against the rules that no approval overrides, and counts it.
    pub(crate) async fn recheck<'a>(
        &'a self,
        app: &'a Arc<App>,
        facts: &'a RequestFacts,
        matches: &'a [RouteMatch<'a>],
        approval: Approval,
    ) -> Result<Recheck<'a>, StoreError> {
        let scoring = Scoring::new(self, app, facts, matches);
        let scored = scoring.run(Operation::Recheck(approval)).await?;
        Ok(match scored.decision {
            None => Recheck::Send(Counted {
                key: scoring.key,
                receipt: scored.receipt,
            }),
            Some(decision) if decision.outcome == Outcome::Deny => Recheck::Deny(decision),
            Some(decision) => Recheck::Review(decision),
        })
    }

    /// How each rule of each route comes out: fired, not fired, or unknown. It changes nothing.
    pub(crate) async fn trace(
        &self,
        app: &Arc<App>,
        facts: &RequestFacts,
        matches: &[RouteMatch<'_>],
    ) -> Result<Vec<Vec<Option<bool>>>, StoreError> {
        let scoring = Scoring::new(self, app, facts, matches);
        let input = scoring.input();
        let trace = |profile: &Profile| {
            matches
                .iter()
                .map(|matched| risk::trace(&input, matched, profile))
                .collect()
        };
        self.history.read(scoring.key, trace).await
    }

    /// Takes a request that never reached the app out of its user's totals.
    pub(crate) async fn refund(&self, Counted { key, receipt }: Counted) {
        if receipt.is_empty() {
            return;
        }
        if let Err(error) = self
            .history
            .update(key, |profile| receipt.refund(profile))
            .await
        {
            tracing::warn!(%error, "an unsent request stays in its user's totals");
        }
    }

    /// Counts a wrong password or code towards the user's risk. Says whether the user has a history.
    pub(crate) async fn note_failure(
        &self,
        app: &App,
        user: &str,
        failure: FailedAttempt,
        now: Time,
    ) -> Result<bool, StoreError> {
        let note = |profile: &mut Profile| {
            profile.note_failure(app, failure, now);
            profile.since.is_some()
        };
        self.history.update(Key::of(&app.name, user), note).await
    }

    /// Whether the named user has been trusted on the request's device.
    pub(crate) async fn knows_device(
        &self,
        app: &App,
        facts: &RequestFacts,
    ) -> Result<bool, StoreError> {
        let is_known = |profile: &Profile| {
            profile
                .devices
                .iter()
                .any(|device| device.id == facts.device.0)
        };
        self.history
            .read(Key::of(&app.name, &facts.caller.user), is_known)
            .await
    }

    async fn is_unknown(&self, key: Key) -> Result<bool, StoreError> {
        self.history
            .read(key, |profile| *profile == Profile::default())
            .await
    }
}

/// What these routes have chosen for a store's error: the strictest of their choices.
pub(crate) fn on_outage<'a>(routes: impl Iterator<Item = &'a Route>, error: &StoreError) -> Outage {
    if !error.is_outage() {
        return Outage::Unavailable;
    }
    routes
        .map(|route| route.on_outage)
        .max()
        .unwrap_or_default()
}

impl<'a> Verdict<'a> {
    pub(crate) fn decision(&self) -> &Decision<'a> {
        match self {
            Self::Forward(decision, _) | Self::Hold(decision) | Self::Deny(decision) => decision,
        }
    }
}

impl Approval {
    pub(crate) fn of(hold: &Hold) -> Self {
        Self {
            by_owner: hold.is_proven(),
            by_analyst: hold.review.is_some(),
        }
    }
}

#[cfg(test)]
mod tests;
