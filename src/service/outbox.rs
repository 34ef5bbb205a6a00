//! Calls to outside services that must not be lost.
//!
//! A message is added in the transaction that makes it true, and is delivered at least once, in no
//! fixed order. Its request is built from the policy in force at each attempt, so no credential is
//! stored, and fixing a wrong URL or key also fixes what is waiting.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::task::{JoinHandle, spawn_local};

use crate::domain::outbox::{Destination, MAX_BACKOFF};
use crate::policy::Snapshot;
use crate::providers::{alerts, engine};
use crate::store::ledger::outbox::{Leased, Queue};
use crate::store::{Ledger, StoreError};
use crate::util::clock::{DAY, Time};
use crate::util::crypto;
use crate::util::http_client::{self, retry_after};
use crate::util::metrics::Metrics;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Calls in flight to one destination, from one node.
const BATCH: i64 = 8;
const TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than a call and the writing of its result.
const LEASE: Duration = Duration::from_secs(15);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const GIVE_UP_AFTER: Duration = DAY;
/// A message that grew old while the gateway was stopped still gets this many tries.
const MIN_TRIES: i64 = 10;

#[derive(Debug, thiserror::Error)]
enum DeliveryError {
    /// Another node may still have it, or the next reload may bring it back.
    #[error("the policy has no such destination")]
    UnknownDestination,
    #[error(transparent)]
    Unreadable(StoreError),
    #[error(transparent)]
    Call(#[from] http_client::Error),
    #[error("it answered {0}")]
    Refused(http::StatusCode, Option<Duration>),
    #[error("its answer says that it failed")]
    NotAccepted,
}

pub(crate) struct Outbox {
    policy: Arc<ArcSwap<Snapshot>>,
    ledger: Arc<Ledger>,
    metrics: Arc<Metrics>,
}

impl Outbox {
    pub(crate) fn new(
        policy: Arc<ArcSwap<Snapshot>>,
        ledger: Arc<Ledger>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            policy,
            ledger,
            metrics,
        }
    }

    /// Delivers for ever, within a `LocalSet`. Each queue has its own task, so that a service that
    /// hangs delays no other.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut tasks = HashMap::<Queue, JoinHandle<_>>::new();
        loop {
            tasks.retain(|_, task| !task.is_finished());
            // The ledger's own background job reports an outage, and leases ensure that nothing is lost.
            let due = self
                .ledger
                .read(|tx| tx.due_queues())
                .await
                .unwrap_or_default();
            for queue in due {
                tasks.entry(queue).or_insert_with_key(|queue| {
                    spawn_local(Arc::clone(&self).drain(queue.clone()))
                });
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Delivers until nothing is due, or until a whole batch fails.
    async fn drain(self: Arc<Self>, queue: Queue) -> Result<(), StoreError> {
        loop {
            let owned_queue = queue.clone();
            let batch = self
                .ledger
                .write(move |tx| tx.lease(&owned_queue, BATCH, LEASE))
                .await?;
            let results =
                join_all(batch.into_iter().map(|leased| self.attempt(&queue, leased))).await;
            if results.iter().all(Result::is_err) {
                tokio::time::sleep(FIRST_BACKOFF).await;
                return Ok(());
            }
        }
    }

    /// Tries to deliver one message, and records the result.
    async fn attempt(&self, queue: &Queue, leased: Leased) -> Result<(), DeliveryError> {
        let app = queue.app.as_str();
        let to = queue.destination.as_str();
        let tries = leased.tries;
        let result = self.deliver(&leased).await;
        let age = Time::now().since(leased.created);
        let retry_in = result
            .as_ref()
            .err()
            .and_then(|error| backoff(tries, age, error));
        let label = match (&result, retry_in) {
            (Ok(()), _) => "ok",
            (Err(error), Some(wait)) => {
                tracing::warn!(
                    app,
                    to,
                    tries,
                    "a message will be retried in {} s: {error}",
                    wait.as_secs()
                );
                "retry"
            }
            (Err(error), None) => {
                tracing::error!(app, to, tries, "giving up on a message: {error}");
                "given_up"
            }
        };
        let owned_queue = queue.clone();
        let recorded = self.ledger.write(move |tx| match retry_in {
            Some(wait) => tx.postpone(&leased, wait),
            None => tx.remove_from_outbox(&owned_queue, leased.id),
        });
        if let Err(error) = recorded.await {
            tracing::warn!(app, to, "a message may be sent twice: {error}");
        }
        self.metrics.outside_calls.with([app, to, label]).inc();
        result
    }

    async fn deliver(&self, leased: &Leased) -> Result<(), DeliveryError> {
        let message = leased
            .message
            .as_ref()
            .map_err(|error| DeliveryError::Unreadable(error.clone()))?;
        let app = self
            .policy
            .load()
            .app(&message.app)
            .cloned()
            .ok_or(DeliveryError::UnknownDestination)?;
        match &message.to {
            Destination::Alert(name) => {
                let alert = app
                    .alerts
                    .iter()
                    .find(|alert| alert.name == *name)
                    .ok_or(DeliveryError::UnknownDestination)?;
                send(alerts::request(alert, &message.payload, Time::now())).await?;
            }
            Destination::Engine(name) => {
                let engine = app
                    .engines
                    .get(name)
                    .ok_or(DeliveryError::UnknownDestination)?;
                let request = engine::feedback_request(engine, &message.payload, Time::now())
                    .ok_or(DeliveryError::UnknownDestination)?;
                let response = send(request).await?;
                if !engine::is_feedback_accepted(engine, response.body()) {
                    return Err(DeliveryError::NotAccepted);
                }
            }
        }
        Ok(())
    }
}

/// Fails unless the response is a 2xx.
async fn send(request: http::Result<Request<Bytes>>) -> Result<Response<Bytes>, DeliveryError> {
    let response = http_client::call(request, TIMEOUT).await?;
    if !response.status().is_success() {
        return Err(DeliveryError::Refused(
            response.status(),
            retry_after(response.headers()),
        ));
    }
    Ok(response)
}

/// The delay after a failed attempt, or `None` if it is time to give up.
fn backoff(tries: i64, age: Duration, error: &DeliveryError) -> Option<Duration> {
    let doubled = FIRST_BACKOFF * (1 << (tries - 1).clamp(0, 12));
    // Messages that failed together should not all come back together.
    let jitter = doubled * u32::from(u8::from_be_bytes(crypto::random())) / 1024;
    let requested = if let DeliveryError::Refused(_, Some(requested)) = error {
        *requested
    } else {
        Duration::ZERO
    };
    let delay = (doubled + jitter).max(requested).min(MAX_BACKOFF);
    (age < GIVE_UP_AFTER || tries < MIN_TRIES).then_some(delay)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::clock::HOUR;

    #[test]
    fn waits_double_up_to_an_hour_and_end_after_a_day() {
        let seconds = |tries, age| {
            backoff(tries, age, &DeliveryError::UnknownDestination).map(|wait| wait.as_secs())
        };
        assert_eq!(seconds(1, Duration::ZERO), Some(1));
        assert!(matches!(seconds(5, HOUR), Some(16..20)));
        assert_eq!(seconds(i64::MAX, HOUR), Some(3600));
        assert_eq!(seconds(MIN_TRIES, DAY), None);
        assert_eq!(seconds(1, DAY * 3), Some(1));
    }

    #[test]
    fn a_pause_that_the_service_asks_for_is_kept_within_bounds() {
        for (requested, expected) in [
            ("90", 90),
            ("99999999999", 3600),
            ("Thu, 01 Jan 2099 00:00:00 GMT", 3600),
            ("?", 1),
        ] {
            let headers = [(http::header::RETRY_AFTER, requested.parse().unwrap())]
                .into_iter()
                .collect();
            let refused =
                DeliveryError::Refused(http::StatusCode::TOO_MANY_REQUESTS, retry_after(&headers));
            assert_eq!(
                backoff(1, HOUR, &refused).unwrap().as_secs(),
                expected,
                "{requested}"
            );
        }
    }
}
