//! Finding fraud events, and counting them.

use serde_json::json;

use super::call::{self, Call, Reply};
use super::error::Error;
use super::listing::{self, Listing};
use super::{holds, reviews};
use crate::domain::fraud::event::{Event, Status, joined};
use crate::domain::fraud::review::Verdict;
use crate::policy::signals::Severity;
use crate::store::ledger::fraud::{NEWEST_FIRST, OLDEST_FIRST, Query};

const FILTERS: [&str; 4] = ["rule", "severity", "status", "flag"];
const ORDERS: [(&str, &str); 8] = [
    ("-time", NEWEST_FIRST),
    ("time", OLDEST_FIRST),
    ("-severity", "severity DESC, time DESC, id DESC"),
    ("severity", "severity, time, id"),
    ("-rule", "rule DESC, time DESC, id DESC"),
    ("rule", "rule, time, id"),
    ("-user", "subject DESC, time DESC, id DESC"),
    ("user", "subject, time, id"),
];
#[rustfmt::skip]
const COLUMNS: [&str; 19] = [
    "id", "time", "last_seen", "count", "app", "user", "rule", "severity", "status", "flag", "decision",
    "request/action", "request/score", "request/ip", "request/place", "request/user_agent", "evidence",
    "review/by", "review/note",
];

fn query(call: &Call) -> Result<Query, Error> {
    let status = call.choice(
        "status",
        &Status::ALL.map(|status| (status.name(), status.name())),
    )?;
    Ok(call
        .scope()?
        .with_text("rule", call.text("rule"))
        .with_number(
            "severity",
            call.choice("severity", &Severity::NAMES)?
                .map(|severity| severity as i64),
        )
        .with_text("status", status)
        .with_text(
            "flag",
            call.choice("flag", &reviews::flags())?
                .map(|action| action.flag().name()),
        ))
}

pub(super) async fn list(call: &Call) -> Reply {
    call.takes(&listing::parameters(&FILTERS))?;
    let listing = Listing {
        query: query(call)?,
        order: call.choice("sort", &ORDERS)?.unwrap_or(NEWEST_FIRST),
        view: Event::view,
        total: |tx, query| Ok(tx.event_counts(query)?.total),
        columns: &COLUMNS,
    };
    listing.reply(call).await
}

pub(super) async fn get(call: &Call, id: &str) -> Reply {
    let id = id.parse().map_err(|_| Error::NotFound("event"))?;
    let event = call.shared.ledger.read(move |tx| tx.event(id)).await?;
    let event = event
        .filter(|event| call.operator.sees(&event.request.app))
        .ok_or(Error::NotFound("event"))?;
    let first = event.request.decision.clone();
    let latest = event
        .latest
        .as_ref()
        .unwrap_or(&event.request)
        .decision
        .clone();
    let hold = call
        .shared
        .ledger
        .read(move |tx| {
            Ok(tx
                .hold_of_decision(&first)?
                .or(tx.hold_of_decision(&latest)?))
        })
        .await?;
    call::ok(&joined(
        event.view(),
        json!({"hold": hold.as_ref().map(holds::view)}),
    ))
}

pub(super) async fn stats(call: &Call) -> Reply {
    call.takes(&[["app", "user", "from", "to"], FILTERS].concat())?;
    let query = query(call)?;
    let (counts, top) = call
        .shared
        .ledger
        .report(move |tx| Ok((tx.event_counts(&query)?, tx.top_users(&query)?)))
        .await?;
    let top: Vec<_> = top
        .iter()
        .map(|(app, user, count)| json!({"app": app, "user": user, "count": count}))
        .collect();
    call::ok(&joined(json!(counts), json!({"top_users": top})))
}

pub(super) async fn labels(call: &Call) -> Reply {
    call.takes(&["app", "user", "from", "to"])?;
    listing::json_lines(call, call.scope()?, Verdict::label).await
}
