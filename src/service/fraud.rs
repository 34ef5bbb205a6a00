//! The fraud desk: events, their review, and alerts.
//!
//! What a transaction makes true is recorded in that transaction, through the functions here. What
//! a worker decides waits in memory, and is saved a moment later, off the request's path.

mod alerts;
pub(crate) mod events;
mod inbox;
pub(crate) mod review;
mod tally;

use std::net::Ipv4Addr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::{Value, json};

use self::inbox::Inbox;
use self::tally::Tallies;
use crate::domain::audit::AuditRecord;
use crate::domain::fraud::event::{Event, Origin, Request};
use crate::domain::fraud::review::Verdict;
use crate::domain::hold::Hold;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::unfamiliar::Traits;
use crate::domain::risk::{Departure, Flag};
use crate::policy::signals::Severity;
use crate::policy::{App, Snapshot};
use crate::store::decision_log::record::Record;
use crate::store::history::Key;
use crate::store::ledger::attempts::Attempt;
use crate::store::ledger::fraud::{Listed, Query};
use crate::store::{History, Ledger, StoreError, Tx};

pub(crate) struct FraudService {
    policy: Arc<ArcSwap<Snapshot>>,
    ledger: Arc<Ledger>,
    history: Arc<dyn History>,
    inbox: Inbox,
    tallies: Tallies,
}

impl FraudService {
    pub(crate) fn new(
        policy: Arc<ArcSwap<Snapshot>>,
        ledger: Arc<Ledger>,
        history: Arc<dyn History>,
    ) -> Self {
        Self {
            policy,
            ledger,
            history,
            inbox: Inbox::default(),
            tallies: Tallies::default(),
        }
    }

    /// Called on a worker for every decision and refusal, so it has to be quick.
    pub(crate) fn decided(&self, record: &Record<'_>) {
        self.tallies.decided(record);
        self.inbox.decided(record);
    }

    /// Called at start-up, and on the watcher's thread at each reload.
    pub(crate) fn policy_loaded(&self, snapshot: &Snapshot) {
        self.inbox.policy_loaded(snapshot);
    }

    pub(crate) async fn save_events(&self) -> Result<(), StoreError> {
        self.inbox.save(&self.ledger, &self.policy).await
    }

    pub(crate) async fn save_tallies(&self) -> Result<(), StoreError> {
        self.tallies.save(&self.ledger).await
    }

    /// Makes unfamiliar again the devices and places of a fraudulent request and of its event's repeats.
    pub(crate) async fn unlearn(
        &self,
        request: &Request,
        event: Option<&Event>,
    ) -> Result<(), StoreError> {
        let key = Key::of(&request.app, &request.user);
        let departure = Departure::among(&request.reasons);
        let repeats = event.into_iter().flat_map(|event| &event.origins);
        for Origin {
            device,
            address,
            place,
            user_agent,
        } in std::iter::once(&request.origin).chain(repeats)
        {
            let address = address.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
            let traits = Traits::new(address, place, &Agent::parse(user_agent, ""), device.0);
            self.history
                .update(key, |profile| {
                    profile.unlearn(device.0, place, &traits, departure.as_ref())
                })
                .await?;
        }
        Ok(())
    }
}

/// Called in the transaction that records a step-up attempt.
pub(crate) fn attempted(tx: &mut Tx<'_>, attempt: &Attempt) -> Result<(), StoreError> {
    let Attempt {
        id,
        app,
        user,
        hold,
        method,
        result,
        reason,
        policy,
        evidence,
        ..
    } = attempt;
    let detail = json!({"attempt": id, "hold": hold, "method": method, "result": result, "reason": reason, "evidence": evidence});
    tx.audit(AuditRecord::new("attempt", user, policy, detail).about(app, Some(user)))
}

/// Called in the transaction in which `actor` changes a user's factors. `change` has no secret.
pub(crate) fn factors_changed(
    tx: &mut Tx<'_>,
    app: &App,
    user: &str,
    actor: &str,
    change: &str,
) -> Result<(), StoreError> {
    tx.audit(
        AuditRecord::new("factors", actor, &app.version, json!({"change": change}))
            .about(&app.name, Some(user)),
    )
}

/// Raises a fraud event about a hold: `lockout`, `not_me`, `deepfake` and the like.
pub(crate) fn raise(
    tx: &mut Tx<'_>,
    app: &App,
    hold: &Hold,
    rule: &str,
    severity: Severity,
    evidence: Value,
) -> Result<(), StoreError> {
    let is_certain = rule == "not_me" || severity == Severity::Critical;
    let flag = if is_certain {
        Flag::Fraudulent
    } else {
        Flag::PossiblyFraudulent
    };
    let request = Request::of_hold(hold);
    if rule == "not_me" {
        review::report(tx, app, &request, flag)?;
    }
    let event = Event::new(request, rule, severity, flag, evidence, tx.now);
    events::store(tx, Some(app), event)
}

/// Called in the transaction that erases a user.
pub(crate) fn erase(tx: &mut Tx<'_>, app: &str, user: &str) -> Result<(), StoreError> {
    tx.erase_from_outbox(app, user)?;
    tx.erase_fraud_records(app, user)
}

/// The desk's part of all that is stored about a user.
pub(crate) fn export(tx: &mut Tx<'_>, app: &str, user: &str) -> Result<Value, StoreError> {
    fn all<T: Listed>(
        tx: &mut Tx<'_>,
        query: &Query,
        view: fn(&T) -> Value,
    ) -> Result<Vec<Value>, StoreError> {
        let mut views = Vec::new();
        tx.each_of(query, |_, record| {
            views.push(view(&record));
            Ok(())
        })?;
        Ok(views)
    }
    let about = Query::about(app, user);
    Ok(json!({
        "events": all(tx, &about, Event::view)?,
        "verdicts": all(tx, &about, Verdict::view)?,
        "attempts": all::<Attempt>(tx, &about, |attempt| json!(attempt))?,
        "audit": all(tx, &about, AuditRecord::view)?,
    }))
}
