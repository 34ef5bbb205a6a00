//! Runs the risk function on a user's profile, atomically.
//!
//! Rules take time in proportion to the texts that they read. Short texts are scored under the
//! history's own lock. Long ones are scored on another thread, on a copy of the profile, and the
//! result counts only if the profile has not changed meanwhile.

use std::sync::Arc;

use super::{Approval, Decider, RequestFacts};
use crate::domain::lockout::UserFlags;
use crate::domain::risk::profile::Profile;
use crate::domain::risk::{
    self, Decision, Flag, Fresh, Outcome, Reason, Receipt, RiskInput, RouteMatch,
};
use crate::policy::App;
use crate::service::select::{self, OwnedRouteMatch};
use crate::store::StoreError;
use crate::store::history::Key;
use crate::util::offload::{self, Slot};

/// How often long texts are scored again because the user's other requests came in between.
const MAX_TRIES: usize = 8;

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Preview,
    Decide,
    Recheck(Approval),
}

#[derive(Default)]
pub(super) struct Scored<'a> {
    /// A recheck has one only if it stops the request.
    pub(super) decision: Option<Decision<'a>>,
    pub(super) receipt: Receipt,
}

pub(super) struct Scoring<'a> {
    decider: &'a Decider,
    app: &'a Arc<App>,
    facts: &'a RequestFacts,
    matches: &'a [RouteMatch<'a>],
    pub(super) key: Key,
}

impl<'a> Scoring<'a> {
    pub(super) fn new(
        decider: &'a Decider,
        app: &'a Arc<App>,
        facts: &'a RequestFacts,
        matches: &'a [RouteMatch<'a>],
    ) -> Self {
        Self {
            decider,
            app,
            facts,
            matches,
            key: facts.history_key(app),
        }
    }

    /// The only place where the risk function's input is put together.
    pub(super) fn input(&self) -> RiskInput<'a> {
        let facts = self.facts;
        let flags = self.decider.ledger_cache.flags(self.key);
        RiskInput {
            app: self.app,
            matches: self.matches,
            now: facts.now,
            user: &facts.caller.user,
            session: facts.caller.session,
            credentials: facts.caller.credentials,
            device: facts.device.0,
            address: facts.address,
            place: &facts.place,
            agent: &facts.agent,
            confirmed_fraud: flags.confirmed_fraud,
            fresh: self.fresh(flags),
            engine_verdicts: &facts.engine_verdicts,
            population: self.decider.history.population(),
        }
    }

    /// The verification that the request presents, if it still stands.
    fn fresh(&self, flags: UserFlags) -> Option<Fresh> {
        let facts = self.facts;
        let verification = facts.verification.as_ref()?;
        if facts.is_anonymous
            || verification.is_revoked(flags)
            || flags.lockout(facts.now).is_some()
        {
            return None;
        }
        Some(Fresh {
            tier: self.app.tier(&verification.tier)?.score,
            age: facts.now.distance(verification.time),
            signals: verification.signals,
        })
    }

    pub(super) async fn run(&self, operation: Operation) -> Result<Scored<'a>, StoreError> {
        if self.is_long() {
            return Box::pin(self.run_apart(operation)).await;
        }
        let input = self.input();
        let history = &self.decider.history;
        match operation {
            Operation::Preview => {
                history
                    .read(self.key, |profile| preview(&input, profile))
                    .await
            }
            _ => {
                history
                    .update(self.key, |profile| operation.apply(&input, profile))
                    .await
            }
        }
    }

    /// Scores the request as that of a user with no history, and records nothing.
    pub(super) async fn without_history(&self) -> Result<Scored<'a>, StoreError> {
        if !self.is_long() {
            return Ok(preview(&self.input(), &Profile::default()));
        }
        let slot = self.reserve().await?;
        let (scored, _) = self
            .score_copy(&slot, Operation::Preview, Profile::default())
            .await?;
        Ok(scored)
    }

    fn is_long(&self) -> bool {
        select::text_bytes(self.matches) > self.decider.max_inline_bytes
    }

    async fn reserve(&self) -> Result<Slot, StoreError> {
        offload::reserve(select::text_bytes(self.matches))
            .await
            .map_err(|_| StoreError::Busy)
    }

    async fn run_apart(&self, operation: Operation) -> Result<Scored<'a>, StoreError> {
        let history = &self.decider.history;
        // The slot comes first, so that the copy does not go stale in the queue.
        let slot = self.reserve().await?;
        for _ in 0..MAX_TRIES {
            let before = history.read(self.key, Profile::clone).await?;
            let (scored, after) = self.score_copy(&slot, operation, before.clone()).await?;
            if matches!(operation, Operation::Preview) {
                return Ok(scored);
            }
            let swap = |profile: &mut Profile| {
                let is_unchanged = *profile == before;
                if is_unchanged {
                    profile.clone_from(&after);
                }
                is_unchanged
            };
            if history.update(self.key, swap).await? {
                return Ok(scored);
            }
        }
        Err(StoreError::Busy)
    }

    async fn score_copy(
        &self,
        slot: &Slot,
        operation: Operation,
        mut profile: Profile,
    ) -> Result<(Scored<'a>, Profile), StoreError> {
        let decider = self.decider.clone();
        let app = Arc::clone(self.app);
        let facts = self.facts.clone();
        let matches: Vec<_> = self
            .matches
            .iter()
            .map(|matched| OwnedRouteMatch::new(&app, matched.clone()))
            .collect();
        let score = move || {
            let matches: Vec<_> = matches
                .into_iter()
                .map(|matched| matched.into_match(&app))
                .collect();
            let input = Scoring::new(&decider, &app, &facts, &matches).input();
            let Scored { decision, receipt } = operation.apply(&input, &mut profile);
            (decision.map(OwnedDecision::new), receipt, profile)
        };
        let (decision, receipt, profile) = slot.run(score).await.map_err(|_| StoreError::Busy)?;
        let decision = decision.map(|decision| decision.into_decision(self.app, self.matches));
        Ok((Scored { decision, receipt }, profile))
    }
}

impl Operation {
    fn apply<'a>(self, input: &RiskInput<'a>, profile: &mut Profile) -> Scored<'a> {
        match self {
            Self::Preview => preview(input, profile),
            Self::Decide => match risk::decide(input, profile) {
                Some((decision, receipt)) => Scored {
                    decision: Some(decision),
                    receipt,
                },
                None => Scored::default(),
            },
            Self::Recheck(approval) => match risk::recheck(input, profile, approval) {
                risk::Rechecked::Passed(receipt) => Scored {
                    decision: None,
                    receipt,
                },
                risk::Rechecked::Blocked(decision) => Scored {
                    decision: Some(decision),
                    receipt: Receipt::default(),
                },
            },
        }
    }
}

fn preview<'a>(input: &RiskInput<'a>, profile: &Profile) -> Scored<'a> {
    Scored {
        decision: risk::assess(input, profile),
        receipt: Receipt::default(),
    }
}

/// A [`Decision`] that borrows nothing, and so can come back from another thread.
struct OwnedDecision {
    match_index: usize,
    outcome: Outcome,
    score: i32,
    tier: Option<String>,
    verify_first: bool,
    reasons: Vec<Reason>,
    signals: u32,
    flag: Flag,
}

impl OwnedDecision {
    fn new(decision: Decision<'_>) -> Self {
        let Decision {
            match_index,
            route: _,
            outcome,
            score,
            tier,
            verify_first,
            reasons,
            signals,
            flag,
        } = decision;
        let tier = tier.map(|tier| tier.name.clone());
        Self {
            match_index,
            outcome,
            score,
            tier,
            verify_first,
            reasons,
            signals,
            flag,
        }
    }

    fn into_decision<'a>(self, app: &'a App, matches: &[RouteMatch<'a>]) -> Decision<'a> {
        let Self {
            match_index,
            outcome,
            score,
            tier,
            verify_first,
            reasons,
            signals,
            flag,
        } = self;
        let route = matches
            .get(match_index)
            .map_or(&app.sign_in, |matched| matched.route);
        let tier = tier.and_then(|name| app.tier(&name));
        Decision {
            match_index,
            route,
            outcome,
            score,
            tier,
            verify_first,
            reasons,
            signals,
            flag,
        }
    }
}
