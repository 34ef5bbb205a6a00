//! The fraud desk: events, their review, the audit trail and alerts.
//!
//! What a transaction makes true is recorded in that transaction, through the functions here. What
//! a worker decides waits in memory, and is saved a moment later, off the request's path.

pub(crate) mod access;
mod alerts;
pub(crate) mod audit;
pub(crate) mod event;
mod inbox;
mod options;
pub(crate) mod review;
pub(crate) mod tally;
mod unlearn;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::task::spawn_local;
use tokio::time::sleep;

use self::audit::Entry;
use self::event::{Event, Request};
use self::inbox::Inbox;
pub(crate) use self::inbox::save_events;
pub(crate) use self::options::{Options, Retention};
use self::review::Verdict;
use self::tally::Tallies;
pub(crate) use self::unlearn::unlearn;
use crate::domain::hold::Hold;
use crate::domain::risk::Flag;
use crate::policy::signals::Severity;
use crate::policy::{App, Snapshot};
use crate::server::node::Node;
use crate::store::decision_log::record::Record;
use crate::store::ledger::attempts::Attempt;
use crate::store::ledger::fraud::{Listed, Query};
use crate::store::{StoreError, Tx};
use crate::util::clock::MINUTE;

const SAVE_EVENTS: Duration = Duration::from_millis(100);
const SAVE_TALLIES: Duration = Duration::from_secs(2);

pub(crate) struct Desk {
    pub(crate) company: Option<access::Company>,
    retention: Retention,
    inbox: Inbox,
    tallies: Tallies,
}

impl Desk {
    pub(crate) fn new(options: &Options) -> Result<Self, String> {
        Ok(Self {
            company: options.company()?,
            retention: options.retention,
            inbox: Inbox::default(),
            tallies: Tallies::default(),
        })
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
}

/// Starts the desk's background work, on the control thread.
pub(crate) fn start(node: &Arc<Node>) {
    let keep = node.desk.retention;
    repeat(node, "save fraud events", SAVE_EVENTS, async |node| save_events(node).await);
    repeat(node, "save traffic counts", SAVE_TALLIES, async |node| tally::save(node).await);
    repeat(node, "sign the audit trail", MINUTE, async |node| audit::checkpoint(&node.ledger).await.map(drop));
    repeat(node, "prune old records", keep.shortest().clamp(Duration::from_secs(1), MINUTE), async move |node| {
        while node.ledger.write(move |tx| tx.prune(keep)).await? {}
        Ok(())
    });
}

fn repeat(
    node: &Arc<Node>,
    task: &'static str,
    pause: Duration,
    chore: impl AsyncFn(&Node) -> Result<(), StoreError> + 'static,
) {
    let node = Arc::clone(node);
    spawn_local(async move {
        let mut was_failing = false;
        loop {
            let failure = chore(&node).await.err();
            if let Some(error) = failure.as_ref().filter(|_| !was_failing) {
                tracing::error!("cannot {task}: {error}");
            }
            was_failing = failure.is_some();
            sleep(pause).await;
        }
    });
}

/// Saves what is only in memory, before the process ends.
pub(crate) async fn finish(node: &Arc<Node>) {
    let saved = save_events(node).await.and(tally::save(node).await);
    if let Err(error) = saved.and(audit::checkpoint(&node.ledger).await) {
        tracing::error!("cannot save the fraud desk at shutdown: {error}");
    }
}

/// Called in the transaction that records a step-up attempt.
pub(crate) fn attempted(tx: &mut Tx<'_>, attempt: &Attempt) -> Result<(), StoreError> {
    let Attempt { id, app, user, hold, method, result, reason, policy, evidence, .. } = attempt;
    let detail = json!({"attempt": id, "hold": hold, "method": method, "result": result, "reason": reason, "evidence": evidence});
    tx.audit(Entry::new("attempt", user, policy, detail).about(app, Some(user)))
}

/// Called in the transaction that makes a hold or changes its state.
pub(crate) fn hold_changed(tx: &mut Tx<'_>, hold: &Hold) -> Result<(), StoreError> {
    let (about, state) = (&hold.about, hold.state(tx.now));
    tally::hold_changed(tx, hold)?;
    let detail = json!({
        "hold": hold.id,
        "state": state,
        "action": about.action,
        "decision": about.decision,
        "cause": hold.cause,
        "status": hold.status,
    });
    let kind = if state == crate::domain::hold::State::Released { "release" } else { "hold" };
    tx.audit(Entry::new(kind, audit::GATEWAY, &about.policy, detail).about(&about.app, Some(&about.user)))
}

/// Called in the transaction in which `actor` changes a user's factors. `change` has no secret.
pub(crate) fn factors_changed(
    tx: &mut Tx<'_>,
    app: &App,
    user: &str,
    actor: &str,
    change: &str,
) -> Result<(), StoreError> {
    tx.audit(Entry::new("factors", actor, &app.version, json!({"change": change})).about(&app.name, Some(user)))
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
    let flag = if is_certain { Flag::Fraudulent } else { Flag::PossiblyFraudulent };
    let request = Request::of_hold(hold);
    if rule == "not_me" {
        request.report(tx, app, flag)?;
    }
    Event::new(request, rule, severity, flag, evidence, tx.now).store(tx, Some(app))
}

/// Called in the transaction that erases a user.
pub(crate) fn erase(tx: &mut Tx<'_>, app: &str, user: &str) -> Result<(), StoreError> {
    tx.erase_from_outbox(app, user)?;
    tx.erase_from_desk(app, user)
}

/// The desk's part of all that is stored about a user.
pub(crate) fn export(tx: &mut Tx<'_>, app: &str, user: &str) -> Result<Value, StoreError> {
    fn all<T: Listed>(tx: &mut Tx<'_>, query: &Query, view: fn(&T) -> Value) -> Result<Vec<Value>, StoreError> {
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
        "audit": all(tx, &about, Entry::view)?,
    }))
}

/// JSON that is safe on a terminal too: the controls that JSON would leave bare are escaped.
pub(crate) fn json_line(value: &Value) -> String {
    let is_control = |c: char| matches!(c, '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let text = value.to_string();
    if !text.contains(is_control) {
        return text;
    }
    text.chars().map(|c| if is_control(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() }).collect()
}
