//! Stores fraud events.

use super::alerts;
use crate::domain::fraud::event::{Event, Origin, Request};
use crate::domain::place::Place;
use crate::domain::risk::Flag;
use crate::domain::token::device::Device;
use crate::policy::App;
use crate::store::decision_log::record::Record;
use crate::store::ledger::fraud::{NEWEST_FIRST, Query};
use crate::store::sql::Page;
use crate::store::{StoreError, Tx};

/// Adds it to its user's open event of the same rule, or else stores it and queues its alerts.
pub(super) fn store(
    tx: &mut Tx<'_>,
    app: Option<&App>,
    mut event: Event,
) -> Result<(), StoreError> {
    let alike = Query::about(&event.request.app, &event.request.user)
        .with_text("rule", Some(&event.rule))
        .with_number("severity", Some(event.severity as i64));
    let latest = tx
        .page_of::<Event>(&alike, NEWEST_FIRST, Page { offset: 0, size: 1 })?
        .pop();
    if let Some(open) = latest.filter(|latest| latest.is_repeated_by(&event)) {
        tx.change_event(&open, |open| open.absorb(&event))?;
        return Ok(());
    }
    let decision = event.request.decision.clone();
    let siblings = tx.events_of_decision(&decision)?;
    let worst = siblings
        .iter()
        .map(|sibling| sibling.flag)
        .fold(event.flag, Flag::max);
    event.flag = tx.verdict(&decision)?.map_or(worst, |verdict| verdict.flag);
    set_flag(tx, &siblings, event.flag)?;
    tx.add_event(&mut event)?;
    match app {
        Some(app) => alerts::queue(tx, app, &event),
        None => Ok(()),
    }
}

pub(super) fn set_flag(tx: &mut Tx<'_>, events: &[Event], flag: Flag) -> Result<(), StoreError> {
    for event in events.iter().filter(|event| event.flag != flag) {
        tx.change_event(event, |event| event.flag = flag)?;
    }
    Ok(())
}

pub(crate) fn request_of(record: &Record<'_>) -> Request {
    Request {
        decision: record.id.to_string(),
        app: record.app.to_string(),
        user: record.user.to_string(),
        time: record.time,
        action: record.action.to_string(),
        outcome: record.outcome,
        shadow: record.shadow,
        score: record.score,
        tier: record.tier.as_deref().map(str::to_owned),
        reasons: record.reasons.to_vec(),
        policy: record.policy.to_string(),
        advice: record.advice.to_vec(),
        origin: Origin {
            device: Device(record.device),
            address: Some(record.ip),
            place: Place::clone(&record.place),
            user_agent: record.user_agent.to_string(),
        },
    }
}
