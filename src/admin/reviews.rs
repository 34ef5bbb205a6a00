//! Reviews of events, and flags on decisions.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::call::{self, Call, Reply};
use super::change::{self, Audited, AuditedReply};
use super::error::Error;
use crate::domain::fraud::event::{Event, Request, joined};
use crate::domain::fraud::review::{Action, Review};
use crate::domain::risk::Flag;
use crate::service::fraud::events;
use crate::service::fraud::review::{review_decision, review_event};
use crate::store::decision_log::record::{DecisionId, Record};
use crate::store::{StoreError, decision_log};
use crate::util::clock::Time;

/// A bulk review is one transaction, and new holds have to wait for it.
const MAX_BULK: usize = 500;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Single {
    #[serde(default)]
    action: String,
    note: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Bulk {
    ids: Vec<String>,
    #[serde(default)]
    action: String,
    note: Option<String>,
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Flagging {
    #[serde(default)]
    flag: String,
    note: Option<String>,
}

/// Each flag's name, and the action that sets it.
pub(super) fn flags() -> [(&'static str, Action); 3] {
    [Action::Dismiss, Action::Escalate, Action::ConfirmFraud]
        .map(|action| (action.flag().name(), action))
}

fn review_by(call: &Call, action: Action, note: Option<String>) -> Result<Review, Error> {
    Ok(Review {
        action,
        by: call.actor.clone(),
        note: call::note(note)?,
        time: Time::now(),
    })
}

fn parse_action(text: &str) -> Result<Action, Error> {
    call::one_of(text, &Action::NAMES).map_err(|help| Error::invalid("action", help))
}

pub(super) async fn one(call: &Call, id: &str) -> AuditedReply {
    let Single { action, note } = call.json()?;
    let review = review_by(call, parse_action(&action)?, note)?;
    let events = find(call, vec![id.to_owned()])
        .await
        .map_err(|error| match error {
            Error::NoEvent(_) => Error::NotFound("event"),
            error => error,
        })?;
    let reviewed = apply(call, review, events).await?;
    reviewed.reply(|events| call::ok(&events.first().map(Event::view).unwrap_or_default()))
}

/// All are reviewed, or none is.
pub(super) async fn many(call: &Call) -> AuditedReply {
    let Bulk {
        mut ids,
        action,
        note,
        dry_run,
    } = call.json()?;
    let review = review_by(call, parse_action(&action)?, note)?;
    let mut seen = std::collections::HashSet::new();
    ids.retain(|id| seen.insert(id.clone()));
    if !(1..=MAX_BULK).contains(&ids.len()) {
        return Err(Error::invalid(
            "ids",
            format!("expected 1 to {MAX_BULK} ids"),
        ));
    }
    let mut events = find(call, ids).await?;
    let respond = |events: Vec<Event>| {
        let items: Vec<_> = events.iter().map(Event::view).collect();
        call::ok(&json!({"total": items.len(), "items": items, "dry_run": dry_run}))
    };
    if dry_run {
        for event in &mut events {
            review.mark(event);
        }
        return change::unchanged(respond(events));
    }
    apply(call, review, events).await?.reply(respond)
}

/// Fails on the first id that names no event which the caller may see.
async fn find(call: &Call, ids: Vec<String>) -> Result<Vec<Event>, Error> {
    let operator = call.operator.clone();
    let found = call.shared.ledger.read(move |tx| {
        let mut events = Vec::new();
        for id in ids {
            let event = id.parse().map_or(Ok(None), |id| tx.event(id))?;
            let Some(event) = event.filter(|event| operator.sees(&event.request.app)) else {
                return Ok(Err(id));
            };
            events.push(event);
        }
        Ok(Ok(events))
    });
    found.await?.map_err(Error::NoEvent)
}

async fn apply(
    call: &Call,
    review: Review,
    events: Vec<Event>,
) -> Result<Audited<Vec<Event>>, Error> {
    let policy = call.shared.policy.load_full();
    let is_fraud = review.action == Action::ConfirmFraud;
    let reviewed = call.commit(move |tx| {
        let each = events.iter().map(|event| {
            let event = tx.event(event.id)?.ok_or(Error::NotFound("event"))?;
            Ok(review_event(tx, &policy, &review, &event)?)
        });
        each.collect::<Result<Vec<_>, Error>>()
    });
    let events = reviewed.await?;
    if is_fraud {
        for event in events.get() {
            call.shared
                .fraud
                .unlearn(&event.request, Some(event))
                .await?;
        }
    }
    Ok(events)
}

pub(super) async fn decision(call: &Call, id: &str) -> Reply {
    let (_, view) = look_up(call, id).await?;
    call::ok(&view)
}

pub(super) async fn flag(call: &Call, id: &str) -> AuditedReply {
    let Flagging { flag, note } = call.json()?;
    let action = call::one_of(&flag, &flags()).map_err(|help| Error::invalid("flag", help))?;
    let review = review_by(call, action, note)?;
    let (request, _) = look_up(call, id).await?;
    let policy = call.shared.policy.load_full();
    let verdict = call
        .commit(move |tx| Ok(review_decision(tx, &policy, &review, &request, None)?))
        .await?;
    if verdict.get().flag == Flag::Fraudulent {
        call.shared
            .fraud
            .unlearn(&verdict.get().request, None)
            .await?;
    }
    verdict.reply(|verdict| call::ok(&verdict.view()))
}

/// A decision and its view. The ledger has those with a review, an event or a hold, and the
/// decision log has the rest.
async fn look_up(call: &Call, id: &str) -> Result<(Request, Value), Error> {
    let id = DecisionId::parse(id).ok_or(Error::NotFound("decision"))?;
    let kept = call.shared.ledger.read(move |tx| {
        let id = id.text();
        Ok((
            tx.verdict(&id)?,
            tx.events_of_decision(&id)?.pop(),
            tx.hold_of_decision(&id)?,
        ))
    });
    let flagged = |request: Request, flag: Flag| {
        let view = joined(request.view(), json!({"flag": flag, "review": null}));
        (request, view)
    };
    let found = match kept.await? {
        (Some(verdict), ..) => Some((verdict.request.clone(), verdict.view())),
        (_, Some(event), _) => Some(flagged(event.request, event.flag)),
        (.., hold) => {
            let logged = logged(&call.shared, id)
                .await?
                .map(|record| flagged(events::request_of(&record), record.flag));
            logged.or_else(|| hold.map(|hold| flagged(Request::of_hold(&hold), Flag::Ok)))
        }
    };
    found
        .filter(|(request, _)| call.operator.sees(&request.app))
        .ok_or(Error::NotFound("decision"))
}

/// Searches this node's decision log, and then that of the whole cluster.
async fn logged(
    shared: &Arc<Shared>,
    id: DecisionId,
) -> Result<Option<Record<'static>>, StoreError> {
    /// How long another node's record may be on its way.
    const DELAY: Duration = Duration::from_secs(3);
    let own = Arc::clone(shared);
    let search = move || {
        own.decision_log
            .flush()
            .and_then(|()| decision_log::find(&own.decision_log.folder, id))
    };
    let found = tokio::task::spawn_blocking(search)
        .await
        .map_err(io::Error::other)
        .flatten();
    if !shared.ledger.is_shared() || matches!(found, Ok(Some(_))) {
        return found.map_err(|error| {
            StoreError::Unavailable(format!("cannot read the decision log: {error}"))
        });
    }
    let deadline = id.time().min(Time::now()) + DELAY;
    loop {
        match shared.ledger.find_decision(id).await? {
            None if Time::now() < deadline => tokio::time::sleep(DELAY / 20).await,
            found => return Ok(found),
        }
    }
}
