//! The work that runs on timers, away from the workers.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::Instant;

use crate::node::Node;
use crate::proxy::Pools;
use crate::{biometric, desk, outbox};

const QUICK: Duration = Duration::from_millis(200);
const SLOW: Duration = Duration::from_secs(1);

pub(super) fn start(node: &Arc<Node>) {
    repeat(node, "decision_log", QUICK, async |node| flush_journal(node).await);
    repeat(node, "history", QUICK, async |node| node.history.tend(false).await.map_err(|error| error.to_string()));
    repeat(node, "ledger", SLOW, async |node| {
        while node.ledger.sweep().await.map_err(|error| error.to_string())? {}
        Ok(())
    });
    spawn_local(check_upstreams(Arc::clone(node)));
    outbox::start(node);
    biometric::start(node);
    desk::start(node);
    spawn_local(count_holds(Arc::clone(node)));
}

async fn count_holds(node: Arc<Node>) {
    let mut changes = node.ledger.known.holds.subscribe();
    loop {
        if let Ok(change) = changes.recv().await {
            node.metrics.holds.with([&change.app, change.state.name()]).inc();
        }
    }
}

/// Saves what is only in memory, before the process ends.
pub(super) async fn finish(node: &Arc<Node>) {
    desk::finish(node).await;
    let saved = node.history.tend(true).await.map_err(|error| error.to_string());
    if let Err(error) = flush_journal(node).await.and(saved) {
        tracing::error!("cannot save at shutdown: {error}");
    }
}

/// Runs a store's chore for ever. Its result is the store's health, which is logged as it changes.
fn repeat(
    node: &Arc<Node>,
    store: &'static str,
    pause: Duration,
    chore: impl AsyncFn(&Arc<Node>) -> Result<(), String> + 'static,
) {
    let (node, is_up) = (Arc::clone(node), node.metrics.store_up.with([store]));
    is_up.set(1);
    spawn_local(async move {
        loop {
            let result = chore(&node).await;
            match (is_up.set(result.is_ok().into()), result) {
                (1, Err(error)) => tracing::error!(store, "{error}"),
                (0, Ok(())) => tracing::info!(store, "the store works again"),
                _ => {}
            }
            tokio::time::sleep(pause).await;
        }
    });
}

async fn flush_journal(node: &Arc<Node>) -> Result<(), String> {
    let node = Arc::clone(node);
    let flushed = spawn_blocking(move || node.journal.flush()).await.map_err(std::io::Error::other);
    flushed.flatten().map_err(|error| format!("cannot write the decision log: {error}"))
}

async fn check_upstreams(node: Arc<Node>) {
    let pools = Pools::start(&node.limits);
    let mut due = std::collections::HashMap::new();
    loop {
        let (snapshot, now) = (node.policy.load_full(), Instant::now());
        due.retain(|_, time| *time > now);
        let checks = snapshot.apps.iter().filter_map(|app| {
            let next = now + app.upstream.health_check.as_ref()?.every;
            let host = app.issuer().split_once("://")?.1;
            (*due.entry(app.version.clone()).or_insert(next) == next).then(|| pools.check(&app.upstream, host))
        });
        futures_util::future::join_all(checks).await;
        tokio::time::sleep(QUICK).await;
    }
}
