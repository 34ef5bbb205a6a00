//! What follows from an analyst's review.

use serde_json::{Value, json};

use super::events;
use crate::domain::audit::AuditRecord;
use crate::domain::fraud::event::{Event, Request};
use crate::domain::fraud::review::{Review, Verdict};
use crate::domain::hold::Hold;
use crate::domain::risk::Flag;
use crate::policy::{App, Snapshot};
use crate::service::engines::feedback::{self, Judgement};
use crate::store::{StoreError, Tx};

/// Reviews an event and so its decisions, and gives the event as it now is.
pub(crate) fn review_event(
    tx: &mut Tx<'_>,
    policy: &Snapshot,
    review: &Review,
    event: &Event,
) -> Result<Event, StoreError> {
    let event = tx.change_event(event, |event| review.mark(event))?;
    for request in std::iter::once(&event.request).chain(&event.latest) {
        review_decision(tx, policy, review, request, Some(&event))?;
    }
    Ok(event)
}

/// Has every effect but [`super::FraudService::unlearn`], which is in another store.
pub(crate) fn review_decision(
    tx: &mut Tx<'_>,
    policy: &Snapshot,
    review: &Review,
    request: &Request,
    event: Option<&Event>,
) -> Result<Verdict, StoreError> {
    let Request {
        decision,
        app,
        user,
        ..
    } = request;
    let flag = review.action.flag();
    let before = tx.verdict(decision)?;
    let is_counted = event.is_none_or(|event| event.request.decision == *decision)
        || before.as_ref().is_some_and(|verdict| verdict.is_counted);
    let mut verdict = Verdict {
        id: 0,
        time: tx.now,
        flag,
        request: request.clone(),
        review: review.clone(),
        is_counted,
    };
    tx.save_verdict(&mut verdict)?;
    let of_decision = tx.events_of_decision(decision)?;
    events::set_flag(tx, &of_decision, flag)?;

    let change = verdict.frauds() - before.as_ref().map_or(0, Verdict::frauds);
    tx.change_lockout_state(app, user, |state| {
        state.flags.confirmed_fraud = state.flags.confirmed_fraud.saturating_add_signed(change);
    })?;
    let event_id = event.map(|event| event.id.to_string());
    let detail = json!({"action": review.action, "event": event_id, "decision": decision, "note": review.note});
    let is_news = before.is_none_or(|old| old.flag != flag);
    record(
        tx,
        policy,
        request,
        &review.by,
        detail,
        is_news.then_some(flag),
    )?;
    if flag == Flag::Fraudulent {
        tx.revoke(app, user, "fraud was confirmed")?;
    }
    Ok(verdict)
}

/// Called in the transaction in which an analyst approves or rejects a hold.
pub(crate) fn hold_reviewed(
    tx: &mut Tx<'_>,
    policy: &Snapshot,
    hold: &Hold,
) -> Result<(), StoreError> {
    let Some(review) = &hold.review else {
        return Ok(());
    };
    let (action, flag) = if review.approved {
        ("approve", Flag::Ok)
    } else {
        ("reject", Flag::Fraudulent)
    };
    let detail = json!({"action": action, "hold": hold.id, "decision": hold.about.decision, "note": review.note});
    record(
        tx,
        policy,
        &Request::of_hold(hold),
        &review.by,
        detail,
        Some(flag),
    )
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
    tx.audit(
        AuditRecord::new("review", by, version, detail).about(&request.app, Some(&request.user)),
    )?;
    match app.zip(news) {
        Some((app, flag)) => report(tx, app, request, flag),
        None => Ok(()),
    }
}

/// Tells the outside engines what a request turned out to be.
pub(super) fn report(
    tx: &mut Tx<'_>,
    app: &App,
    request: &Request,
    flag: Flag,
) -> Result<(), StoreError> {
    let Request {
        decision,
        user,
        action,
        advice,
        origin,
        ..
    } = request;
    feedback::judged(
        tx,
        app,
        &Judgement {
            decision,
            user,
            action,
            address: origin.address,
            advice,
            flag,
        },
    )
}
