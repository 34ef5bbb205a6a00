//! What an analyst says of a decision, and what follows from it.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::audit::Entry;
use super::event::{self, Event, Request, Status, joined};
use crate::domain::hold::Hold;
use crate::domain::risk::Flag;
use crate::policy::{App, Snapshot};
use crate::service::engines::feedback::{self, Judgement};
use crate::store::{StoreError, Tx};
use crate::util::clock::{Time, rfc3339};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    ConfirmFraud,
    Dismiss,
    Escalate,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Review {
    pub(crate) action: Action,
    pub(crate) by: String,
    pub(crate) note: String,
    #[serde(with = "rfc3339")]
    pub(crate) time: Time,
}

/// The latest review of a decision. It outranks whatever the detectors made of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Verdict {
    pub(crate) id: i64,
    pub(crate) time: Time,
    pub(crate) flag: Flag,
    pub(crate) request: Request,
    review: Review,
    /// It is for an event's first request, or was set by hand. A repeat is no second fraud.
    is_counted: bool,
}

impl Flag {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::PossiblyFraudulent => "possibly_fraudulent",
            Self::Fraudulent => "fraudulent",
        }
    }
}

impl Action {
    pub(crate) const NAMES: [(&str, Self); 3] =
        [("confirm_fraud", Self::ConfirmFraud), ("dismiss", Self::Dismiss), ("escalate", Self::Escalate)];

    pub(crate) fn flag(self) -> Flag {
        match self {
            Self::ConfirmFraud => Flag::Fraudulent,
            Self::Dismiss => Flag::Ok,
            Self::Escalate => Flag::PossiblyFraudulent,
        }
    }

    fn status(self) -> Status {
        match self {
            Self::ConfirmFraud => Status::Confirmed,
            Self::Dismiss => Status::Dismissed,
            Self::Escalate => Status::Escalated,
        }
    }
}

impl Verdict {
    fn frauds(&self) -> i32 {
        i32::from(self.is_counted && self.flag == Flag::Fraudulent)
    }

    pub(crate) fn view(&self) -> Value {
        joined(self.request.view(), json!({"flag": self.flag, "review": self.review}))
    }

    /// As `backtest` reads it. A decision that is still in doubt has no label.
    pub(crate) fn label(&self) -> Option<Value> {
        let label = match self.flag {
            Flag::Ok => "legit",
            Flag::Fraudulent => "fraud",
            Flag::PossiblyFraudulent => return None,
        };
        Some(json!({"decision": self.request.decision, "label": label}))
    }
}

impl Review {
    /// Reviews an event and so its decisions, and gives the event as it now is.
    pub(crate) fn of_event(&self, tx: &mut Tx<'_>, policy: &Snapshot, event: &Event) -> Result<Event, StoreError> {
        let event = tx.change_event(event, |event| self.mark(event))?;
        for request in std::iter::once(&event.request).chain(&event.latest) {
            self.of_decision(tx, policy, request, Some(&event))?;
        }
        Ok(event)
    }

    /// Changes the event and nothing else, as a dry run shows it.
    pub(crate) fn mark(&self, event: &mut Event) {
        (event.status, event.flag, event.review) = (self.action.status(), self.action.flag(), Some(self.clone()));
    }

    /// Has every effect but [`super::unlearn`], which is in another store.
    pub(crate) fn of_decision(
        &self,
        tx: &mut Tx<'_>,
        policy: &Snapshot,
        request: &Request,
        event: Option<&Event>,
    ) -> Result<Verdict, StoreError> {
        let (Request { decision, app, user, .. }, flag) = (request, self.action.flag());
        let before = tx.verdict(decision)?;
        let is_counted = event.is_none_or(|event| event.request.decision == *decision)
            || before.as_ref().is_some_and(|verdict| verdict.is_counted);
        let mut verdict =
            Verdict { id: 0, time: tx.now, flag, request: request.clone(), review: self.clone(), is_counted };
        tx.save_verdict(&mut verdict)?;
        let events = tx.events_of_decision(decision)?;
        event::set_flag(tx, &events, flag)?;
        let change = verdict.frauds() - before.as_ref().map_or(0, Verdict::frauds);
        tx.change_standing(app, user, |standing| {
            standing.marks.confirmed_fraud = standing.marks.confirmed_fraud.saturating_add_signed(change);
        })?;
        let detail = json!({"action": self.action, "event": event.map(|event| event.id.to_string()), "decision": decision, "note": self.note});
        record(tx, policy, request, &self.by, detail, before.is_none_or(|old| old.flag != flag).then_some(flag))?;
        if flag == Flag::Fraudulent {
            tx.revoke(app, user, "fraud was confirmed")?;
        }
        Ok(verdict)
    }
}

/// Called in the transaction in which an analyst approves or rejects a hold.
pub(crate) fn hold_reviewed(tx: &mut Tx<'_>, policy: &Snapshot, hold: &Hold) -> Result<(), StoreError> {
    let Some(review) = &hold.review else { return Ok(()) };
    let (action, flag) = if review.approved { ("approve", Flag::Ok) } else { ("reject", Flag::Fraudulent) };
    let detail = json!({"action": action, "hold": hold.id, "decision": hold.about.decision, "note": review.note});
    record(tx, policy, &Request::of_hold(hold), &review.by, detail, Some(flag))
}

/// Adds a review to the audit trail, and tells the outside engines any `news`.
fn record(
    tx: &mut Tx<'_>,
    policy: &Snapshot,
    request: &Request,
    by: &str,
    detail: Value,
    news: Option<Flag>,
) -> Result<(), StoreError> {
    let app = policy.app(&request.app);
    let version = app.map_or(&request.policy, |app| &app.version);
    tx.audit(Entry::new("review", by, version, detail).about(&request.app, Some(&request.user)))?;
    app.zip(news).map_or(Ok(()), |(app, flag)| request.report(tx, app, flag))
}

impl Request {
    /// Tells the outside engines what it turned out to be.
    pub(super) fn report(&self, tx: &mut Tx<'_>, app: &App, flag: Flag) -> Result<(), StoreError> {
        let Self { decision, user, action, advice, .. } = self;
        feedback::judged(tx, app, &Judgement { decision, user, action, address: self.origin.address, advice, flag })
    }
}
