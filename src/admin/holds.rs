//! Holds, their review, and the verifications that come of them.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::call::{self, Call, Reply};
use super::change::AuditedReply;
use super::error::Error;
use crate::domain::hold::{Hold, Review, State};
use crate::service::fraud::review::hold_reviewed;
use crate::store::Tx;
use crate::store::history::Key;
use crate::store::ledger::holds::HoldFilter;
use crate::util::clock::Time;

/// A query may have a key, and a `;` parameter a session.
fn shown_path(target: &str) -> String {
    let path = target.split('?').next().unwrap_or_default();
    let segments = path
        .split('/')
        .map(|segment| match segment.split_once(';') {
            Some((name, parameters)) if !parameters.is_empty() => format!("{name};*"),
            _ => segment.to_owned(),
        });
    segments.collect::<Vec<_>>().join("/")
}

pub(super) fn view(hold: &Hold) -> Value {
    let about = &hold.about;
    let review = hold
        .review
        .as_ref()
        .map(|it| json!({"approved": it.approved, "by": it.by, "note": it.note, "time": it.time.to_string()}));
    json!({
        "id": hold.id,
        "app": about.app,
        "user": about.user,
        "kind": about.kind,
        "action": about.action,
        "state": hold.state(Time::now()),
        "cause": hold.cause,
        "tier": about.tier,
        "score": about.score,
        "reasons": about.reasons,
        "description": about.description,
        "fields": about.fields,
        "method": about.method,
        "path": shown_path(&about.target),
        "ip": about.address,
        "place": about.place.name(),
        "device": about.device.to_string(),
        "device_name": about.agent.name(),
        "user_agent": about.agent.text,
        "decision": about.decision,
        "policy": about.policy,
        "passed": hold.passed.iter().map(|passed| &passed.method).collect::<Vec<_>>(),
        "verification": hold.verification().map(|verification| verification.verification),
        "review": review,
        "status": hold.status,
        "created_at": hold.created.to_string(),
        "seconds_left": hold.state(Time::now()).is_open().then(|| hold.expires.since(Time::now()).as_secs()),
        "changed_at": hold.changed.to_string(),
        "expires_at": hold.expires.to_string(),
    })
}

pub(super) async fn list(call: &Call) -> Reply {
    call.takes(&["app", "user", "state", "sort", "page", "page_size"])?;
    let state = call.choice("state", &State::ALL.map(|state| (state.name(), state)))?;
    let scope = call.scope()?;
    let filter = HoldFilter {
        apps: scope.apps,
        user: scope.user,
        oldest_first: call
            .choice("sort", &[("created_at", true), ("-created_at", false)])?
            .unwrap_or(state == Some(State::InReview)),
        state,
    };
    let page = call.page()?;
    let (holds, total) = call
        .shared
        .ledger
        .report(move |tx| tx.holds(&filter, page))
        .await?;
    call::list(holds.iter().map(view), total)
}

pub(super) async fn get(call: &Call, id: &str) -> Reply {
    let id = id.to_owned();
    let (hold, attempts) = call
        .shared
        .ledger
        .read(move |tx| Ok((tx.hold(&id)?, tx.attempts_of_hold(&id)?)))
        .await?;
    let hold = hold
        .filter(|hold| call.operator.sees(&hold.about.app))
        .ok_or(Error::NotFound("hold"))?;
    let mut view = view(&hold);
    if let Some(members) = view.as_object_mut() {
        members.insert("attempts".to_owned(), json!(attempts));
    }
    call::ok(&view)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Verdict {
    #[serde(default)]
    action: String,
    note: Option<String>,
}

pub(super) async fn review(call: &Call, id: &str) -> AuditedReply {
    let Verdict { action, note } = call.json()?;
    let approved = call::one_of(&action, &[("approve", true), ("reject", false)]);
    let approved = approved.map_err(|help| Error::invalid("action", help))?;
    let note = call::note(note)?;
    let operator = call.operator.clone();
    let policy = call.shared.policy.load_full();
    change(call, id, move |tx, hold| {
        let email = tx
            .factors(&hold.about.app, &hold.about.user)?
            .and_then(|factors| factors.email);
        if approved
            && email
                .iter()
                .chain([&hold.about.user])
                .any(|name| operator.is(name))
        {
            return Err(Error::Forbidden(
                "nobody may approve their own request".to_owned(),
            ));
        }
        hold.decide(Review {
            approved,
            by: operator.name,
            note,
            time: tx.now,
        })
        .map_err(conflict)?;
        Ok(hold_reviewed(tx, &policy, hold)?)
    })
    .await
}

pub(super) async fn cancel(call: &Call, id: &str) -> AuditedReply {
    let cause = format!("cancelled by {}", call.actor);
    change(call, id, move |tx, hold| {
        hold.cancel(&cause, tx.now).map_err(conflict)
    })
    .await
}

fn conflict(state: State) -> Error {
    Error::Conflict(format!("the hold is {}", state.name()))
}

async fn change(
    call: &Call,
    id: &str,
    change: impl FnOnce(&mut Tx<'_>, &mut Hold) -> Result<(), Error> + Send + 'static,
) -> AuditedReply {
    let id = id.to_owned();
    let operator = call.operator.clone();
    let changed = call.commit(move |tx| {
        let mut hold = tx
            .hold(&id)?
            .filter(|hold| operator.sees(&hold.about.app))
            .ok_or(Error::NotFound("hold"))?;
        change(tx, &mut hold)?;
        tx.save_hold(&hold)?;
        Ok(hold)
    });
    changed.await?.reply(|hold| call::ok(&view(&hold)))
}

/// Without `max_age`, a verification is fresh for as long as its tier says.
pub(super) async fn verification(call: &Call, id: &str) -> Reply {
    call.takes(&["max_age"])?;
    let max_age = call.parse("max_age", |text| {
        text.parse()
            .map(Duration::from_secs)
            .map_err(|_| "expected whole seconds")
    })?;
    let decision = id.to_owned();
    let hold = call
        .shared
        .ledger
        .read(move |tx| tx.hold_of_decision(&decision))
        .await?;
    let hold = hold.filter(|hold| call.operator.sees(&hold.about.app));
    let hold = hold.ok_or(Error::NotFound("verification"))?;
    let proof = hold.verification().ok_or(Error::NotFound("verification"))?;
    let about = &hold.about;
    let now = Time::now();
    let tier_max_age = || {
        call.app(&about.app)
            .ok()?
            .tier(&proof.tier)
            .map(|tier| tier.fresh_for)
    };
    let flags = call
        .shared
        .ledger
        .cache
        .flags(Key::of(&about.app, &about.user));
    let is_revoked = proof.is_revoked(flags) || hold.state(now) == State::Failed;
    let age = now.distance(proof.time);
    call::ok(&json!({
        "id": id,
        "fresh": !is_revoked && age < max_age.or_else(tier_max_age).unwrap_or_default(),
        "revoked": is_revoked,
        "age": age.as_secs(),
        "time": proof.time.to_string(),
        "app": about.app,
        "user": about.user,
        "action": about.action,
        "tier": proof.tier,
        "amr": proof.amr,
        "hold": hold.id,
    }))
}
