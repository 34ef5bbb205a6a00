//! Calls to outside services that must not be lost.
//!
//! An entry is added in the transaction that makes it true, and is delivered at least once, in no
//! fixed order. Its request is built from the policy in force at each try, so no credential is
//! stored, and mending a wrong URL or key also mends what is waiting.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::task::{JoinHandle, spawn_local};

use crate::server::node::Node;
use crate::store::StoreError;
use crate::store::ledger::outbox::{Leased, Queue};
use crate::util::clock::{DAY, HOUR, Time};
use crate::util::{crypto, http_client};

const POLL: Duration = Duration::from_millis(250);
/// Calls in flight to one destination, from one node.
const BATCH: i64 = 8;
const DEADLINE: Duration = Duration::from_secs(10);
/// Longer than a call and the writing of its result.
const LEASE: Duration = Duration::from_secs(15);
const FIRST_WAIT: Duration = Duration::from_secs(1);
pub(crate) const LONGEST_WAIT: Duration = HOUR;
const GIVE_UP_AFTER: Duration = DAY;
/// An entry that grew old while the gateway was stopped still gets this many tries.
const FEWEST_TRIES: i64 = 10;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) app: String,
    /// Whom it is about.
    pub(crate) user: Option<String>,
    pub(crate) to: Destination,
    pub(crate) payload: serde_json::Value,
}

/// A name from the app's `alerts` or `engines`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Destination {
    Alert(String),
    Engine(String),
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alert(name) => write!(f, "alert:{name}"),
            Self::Engine(name) => write!(f, "feedback:{name}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
enum Undelivered {
    /// Another node may still have it, or the next reload may bring it back.
    #[error("the policy has no such destination")]
    Unknown,
    #[error(transparent)]
    Unreadable(StoreError),
    #[error(transparent)]
    Call(#[from] http_client::Error),
    #[error("it answered {0}")]
    Refused(http::StatusCode, Option<Duration>),
    #[error("its answer says that it failed")]
    Unheard,
}

/// Starts delivery on the control thread. Each queue has its own task, so that a service that
/// hangs delays no other.
pub(crate) fn start(node: &Arc<Node>) {
    let node = Arc::clone(node);
    spawn_local(async move {
        let mut draining = HashMap::<Queue, JoinHandle<_>>::new();
        loop {
            draining.retain(|_, task| !task.is_finished());
            // The ledger's own chore reports an outage, and leases see to it that nothing is lost.
            for queue in node.ledger.read(|tx| tx.due_queues()).await.unwrap_or_default() {
                draining.entry(queue).or_insert_with_key(|queue| spawn_local(drain(Arc::clone(&node), queue.clone())));
            }
            tokio::time::sleep(POLL).await;
        }
    });
}

/// Delivers until nothing is due, or until a whole batch fails.
async fn drain(node: Arc<Node>, queue: Queue) -> Result<(), StoreError> {
    loop {
        let own = queue.clone();
        let batch = node.ledger.write(move |tx| tx.lease(&own, BATCH, LEASE)).await?;
        let delivered = join_all(batch.into_iter().map(|leased| attempt(&node, &queue, leased))).await;
        if !delivered.contains(&true) {
            tokio::time::sleep(FIRST_WAIT).await;
            return Ok(());
        }
    }
}

/// Tries one entry and records what came of it. Says whether it was delivered.
async fn attempt(node: &Node, queue: &Queue, leased: Leased) -> bool {
    let (app, to, tries) = (queue.app.as_str(), queue.destination.as_str(), leased.tries);
    let failure = deliver(node, &leased).await.err();
    let wait = failure.as_ref().and_then(|failure| next_wait(tries, Time::now().since(leased.created), failure));
    let result = match (&failure, wait) {
        (None, _) => "ok",
        (Some(error), Some(wait)) => {
            tracing::warn!(app, to, tries, "a message will be tried again in {} s: {error}", wait.as_secs());
            "retry"
        }
        (Some(error), None) => {
            tracing::error!(app, to, tries, "a message is given up: {error}");
            "given_up"
        }
    };
    let own = queue.clone();
    let recorded = node.ledger.write(move |tx| match wait {
        Some(wait) => tx.postpone(&leased, wait),
        None => tx.remove_from_outbox(&own, leased.id),
    });
    if let Err(error) = recorded.await {
        tracing::warn!(app, to, "a message may be sent twice: {error}");
    }
    node.metrics.outside_calls.with([app, to, result]).inc();
    failure.is_none()
}

async fn deliver(node: &Node, leased: &Leased) -> Result<(), Undelivered> {
    let entry = leased.entry.as_ref().map_err(|error| Undelivered::Unreadable(error.clone()))?;
    let app = node.policy.load().app(&entry.app).cloned().ok_or(Undelivered::Unknown)?;
    let (request, engine) = match &entry.to {
        Destination::Alert(name) => {
            (crate::service::fraud::alert_request(&app, name, &entry.payload, Time::now()), None)
        }
        Destination::Engine(name) => {
            let engine = app.engines.get(name);
            (engine.and_then(|engine| engine.feedback_request(&entry.payload, Time::now())), engine)
        }
    };
    let answer = http_client::call(request.ok_or(Undelivered::Unknown)?, DEADLINE).await?;
    match answer.status() {
        status if !status.is_success() => Err(Undelivered::Refused(status, retry_after(answer.headers()))),
        _ if engine.is_some_and(|engine| !engine.has_heard(answer.body())) => Err(Undelivered::Unheard),
        _ => Ok(()),
    }
}

/// The pause that an answer asks for, as seconds or as a date.
pub(crate) fn retry_after(headers: &http::HeaderMap) -> Option<Duration> {
    let text = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?.trim();
    let date = || jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok();
    let until_date = || date().map(|date| Time(date.as_millisecond()).since(Time::now()));
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// The wait after a failed try, or nothing if it is time to give up.
fn next_wait(tries: i64, age: Duration, failure: &Undelivered) -> Option<Duration> {
    let doubled = FIRST_WAIT * (1 << (tries - 1).clamp(0, 12));
    // Entries that failed together should not all come back together.
    let spread = doubled * u32::from(u8::from_be_bytes(crypto::random())) / 1024;
    let asked = if let Undelivered::Refused(_, Some(asked)) = failure { *asked } else { Duration::ZERO };
    (age < GIVE_UP_AFTER || tries < FEWEST_TRIES).then_some((doubled + spread).max(asked).min(LONGEST_WAIT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_an_hour_and_end_after_a_day() {
        let seconds = |tries, age| next_wait(tries, age, &Undelivered::Unknown).map(|wait| wait.as_secs());
        assert_eq!(seconds(1, Duration::ZERO), Some(1));
        assert!(matches!(seconds(5, HOUR), Some(16..20)));
        assert_eq!(seconds(i64::MAX, HOUR), Some(3600));
        assert_eq!(seconds(FEWEST_TRIES, DAY), None);
        assert_eq!(seconds(1, DAY * 3), Some(1));
    }

    #[test]
    fn a_pause_that_the_service_asks_for_is_kept_within_bounds() {
        for (asked, expected) in [("90", 90), ("99999999999", 3600), ("Thu, 01 Jan 2099 00:00:00 GMT", 3600), ("?", 1)]
        {
            let headers = [(http::header::RETRY_AFTER, asked.parse().unwrap())].into_iter().collect();
            let refused = Undelivered::Refused(http::StatusCode::TOO_MANY_REQUESTS, retry_after(&headers));
            assert_eq!(next_wait(1, HOUR, &refused).unwrap().as_secs(), expected, "{asked}");
        }
    }
}
