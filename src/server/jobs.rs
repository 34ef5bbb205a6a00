//! The work that runs on timers, away from the workers.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::Instant;

use crate::gate;
use crate::proxy::Pools;
use crate::server::node::Node;
use crate::service::audit;
use crate::store::ledger::nodes::REPORT_EVERY;
use crate::store::ledger::write_check::WriteCheck;
use crate::store::{Ledger, StoreError};
use crate::util::clock::MINUTE;

const QUICK: Duration = Duration::from_millis(200);
const SHARE: Duration = Duration::from_millis(500);
const SLOW: Duration = Duration::from_secs(1);
const SAVE_EVENTS: Duration = Duration::from_millis(100);
const SAVE_TALLIES: Duration = Duration::from_secs(2);

pub(super) fn start(node: &Arc<Node>, gate: &Arc<gate::Shared>) {
    repeat(node, "decision_log", QUICK, async |node| {
        flush_decision_log(node).await
    });
    repeat(node, "history", QUICK, async |node| {
        health(node.history.maintain(false).await)
    });
    let writes = WriteCheck::new();
    repeat(node, "ledger", SLOW, async move |node| {
        maintain_ledger(&node.ledger, &writes).await
    });
    let shared = Arc::clone(gate);
    quietly(node, MINUTE, async move |_| {
        shared.services.identities.whoami.forget_lapsed();
        Ok(())
    });
    if node.ledger.is_shared() {
        join_cluster(node);
    }
    spawn_local(check_upstreams(Arc::clone(node)));
    spawn_local(Arc::new(node.outbox()).run());
    spawn_local(Arc::clone(&gate.services.biometrics).poll());
    start_fraud_jobs(node);
    spawn_local(count_holds(Arc::clone(node)));
}

/// A store that is only busy is up.
fn health(result: Result<(), StoreError>) -> Result<(), String> {
    match result {
        Ok(()) | Err(StoreError::Busy) => Ok(()),
        Err(error) => Err(error.to_string()),
    }
}

async fn maintain_ledger(ledger: &Ledger, writes: &WriteCheck) -> Result<(), String> {
    // The sweep runs whatever comes of the sign-outs, since it also frees memory.
    let flushed = health(ledger.flush_sign_outs().await);
    health(ledger.sweep().await)?;
    flushed?;
    health(writes.run(ledger).await)?;
    health(ledger.ensure_current().await)
}

fn start_fraud_jobs(node: &Arc<Node>) {
    let keep = node.options.fraud.retention();
    loudly(node, "save fraud events", SAVE_EVENTS, async |node| {
        node.fraud.save_events().await
    });
    loudly(node, "save traffic counts", SAVE_TALLIES, async |node| {
        node.fraud.save_tallies().await
    });
    loudly(node, "sign the audit trail", MINUTE, async |node| {
        audit::checkpoint(&node.ledger).await.map(drop)
    });
    loudly(
        node,
        "prune old records",
        keep.shortest().clamp(SLOW, MINUTE),
        async move |node| {
            while node.ledger.write(move |tx| tx.prune(keep)).await? {}
            Ok(())
        },
    );
}

/// Runs a job for ever, and logs when it begins to fail. `task` completes "cannot".
fn loudly(
    node: &Arc<Node>,
    task: &'static str,
    pause: Duration,
    job: impl AsyncFn(&Node) -> Result<(), StoreError> + 'static,
) {
    let node = Arc::clone(node);
    spawn_local(async move {
        let mut was_failing = false;
        loop {
            let result = job(&node).await;
            if !was_failing && let Err(error) = &result {
                tracing::error!("cannot {task}: {error}");
            }
            was_failing = result.is_err();
            tokio::time::sleep(pause).await;
        }
    });
}

fn join_cluster(node: &Arc<Node>) {
    node.decision_log.share();
    repeat(node, "shared_decision_log", SHARE, async |node| {
        share_decisions(node).await
    });
    let retention = node.decision_log.retention;
    quietly(node, REPORT_EVERY, async |node| {
        node.ledger
            .report_node(node.status.report(&node.policy.load()))
            .await
    });
    quietly(
        node,
        retention.age.clamp(SLOW, MINUTE * 10),
        async move |node| {
            node.ledger.prune_cluster().await?;
            node.ledger.prune_decisions(retention).await
        },
    );
}

/// For work that may wait for its next turn. The ledger's own chore reports an outage.
fn quietly(
    node: &Arc<Node>,
    pause: Duration,
    job: impl AsyncFn(&Node) -> Result<(), StoreError> + 'static,
) {
    let node = Arc::clone(node);
    spawn_local(async move {
        loop {
            if let Err(error) = job(&node).await {
                tracing::debug!(%error, "a job of the cluster failed");
            }
            tokio::time::sleep(pause).await;
        }
    });
}

async fn share_decisions(node: &Node) -> Result<(), String> {
    while let Some(batch) = node.decision_log.next_batch() {
        let added = node.ledger.add_decisions(Arc::clone(&batch)).await;
        added.map_err(|error| format!("cannot share the decision log: {error}"))?;
        node.decision_log.forget_batch(&batch);
    }
    Ok(())
}

async fn count_holds(node: Arc<Node>) {
    let mut changes = node.ledger.cache.own_holds.subscribe();
    loop {
        if let Ok(change) = changes.recv().await {
            node.metrics
                .holds
                .with([&change.app, change.state.name()])
                .inc();
        }
    }
}

/// Saves what is only in memory, before the process ends.
pub(super) async fn finish(node: &Arc<Node>) {
    if let Err(error) = node.ledger.flush_sign_outs().await {
        tracing::error!("cannot save sign-outs at shutdown: {error}");
    }
    let saved = node
        .fraud
        .save_events()
        .await
        .and(node.fraud.save_tallies().await);
    if let Err(error) = saved.and(audit::checkpoint(&node.ledger).await) {
        tracing::error!("cannot save the fraud desk at shutdown: {error}");
    }
    let saved = node
        .history
        .maintain(true)
        .await
        .map_err(|error| error.to_string());
    if let Err(error) = flush_decision_log(node)
        .await
        .and(share_decisions(node).await)
        .and(saved)
    {
        tracing::error!("cannot save at shutdown: {error}");
    }
    // Otherwise the node is listed as silent for a while.
    let _ = node.ledger.leave().await;
}

/// Runs a store's chore for ever. Its result is the store's health, which is logged as it changes.
fn repeat(
    node: &Arc<Node>,
    store: &'static str,
    pause: Duration,
    job: impl AsyncFn(&Arc<Node>) -> Result<(), String> + 'static,
) {
    let (node, is_up) = (Arc::clone(node), node.metrics.store_up.with([store]));
    is_up.set(1);
    spawn_local(async move {
        loop {
            let result = job(&node).await;
            match (is_up.set(result.is_ok().into()), result) {
                (1, Err(error)) => tracing::error!(store, "{error}"),
                (0, Ok(())) => tracing::info!(store, "the store works again"),
                _ => {}
            }
            tokio::time::sleep(pause).await;
        }
    });
}

async fn flush_decision_log(node: &Arc<Node>) -> Result<(), String> {
    let node = Arc::clone(node);
    let flushed = spawn_blocking(move || node.decision_log.flush())
        .await
        .map_err(std::io::Error::other);
    flushed
        .flatten()
        .map_err(|error| format!("cannot write the decision log: {error}"))
}

async fn check_upstreams(node: Arc<Node>) {
    let pools = Pools::start(&node.options.limits, &node.health);
    let mut due = std::collections::HashMap::new();
    loop {
        let (snapshot, now) = (node.policy.load_full(), Instant::now());
        node.health
            .retain(snapshot.apps.iter().flat_map(|app| &app.upstream.servers));
        due.retain(|_, time| *time > now);
        let checks = snapshot.apps.iter().filter_map(|app| {
            let next = now + app.upstream.health_check.as_ref()?.every;
            let host = app.issuer().split_once("://")?.1;
            (*due.entry(app.version.clone()).or_insert(next) == next)
                .then(|| pools.check(&app.upstream, host))
        });
        futures_util::future::join_all(checks).await;
        tokio::time::sleep(QUICK).await;
    }
}
