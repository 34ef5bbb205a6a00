//! Background jobs, which run on timers away from the workers.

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
    spawn_store_job(node, "decision_log", QUICK, async |node| {
        flush_decision_log(node).await
    });
    spawn_store_job(node, "history", QUICK, async |node| {
        health(node.history.maintain(false).await)
    });
    let writes = WriteCheck::new();
    spawn_store_job(node, "ledger", SLOW, async move |node| {
        maintain_ledger(&node.ledger, &writes).await
    });
    let shared = Arc::clone(gate);
    spawn_quiet_job(node, MINUTE, async move |_| {
        shared.services.identities.whoami.forget_expired();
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
    let flushed = health(ledger.flush_sessions().await);
    health(ledger.sweep().await)?;
    flushed?;
    health(writes.run(ledger).await)?;
    health(ledger.ensure_current().await)
}

fn start_fraud_jobs(node: &Arc<Node>) {
    let keep = node.options.fraud.retention();
    spawn_job(node, "save fraud events", SAVE_EVENTS, async |node| {
        node.fraud.save_events().await
    });
    spawn_job(node, "save traffic counts", SAVE_TALLIES, async |node| {
        node.fraud.save_tallies().await
    });
    spawn_job(node, "sign the audit trail", MINUTE, async |node| {
        audit::checkpoint(&node.ledger).await.map(drop)
    });
    spawn_job(
        node,
        "prune old records",
        keep.shortest().clamp(SLOW, MINUTE),
        async move |node| {
            while node
                .ledger
                .write(move |tx| tx.prune(keep))
                .await?
                .has_more()
            {}
            Ok(())
        },
    );
}

/// Runs a job for ever, and logs "cannot {task}" each time it starts to fail.
fn spawn_job(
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
    spawn_store_job(node, "shared_decision_log", SHARE, async |node| {
        share_decisions(node).await
    });
    let retention = node.decision_log.retention;
    spawn_quiet_job(node, REPORT_EVERY, async |node| {
        node.ledger
            .report_node(node.status.report(&node.policy.load()))
            .await
    });
    spawn_quiet_job(
        node,
        retention.age.clamp(SLOW, MINUTE * 10),
        async move |node| {
            node.ledger.prune_cluster().await?;
            node.ledger.prune_decisions(retention).await
        },
    );
}

/// Runs a job for ever, and logs its errors only at debug level: the next run makes up for a failed
/// one, and the ledger's own job reports an outage.
fn spawn_quiet_job(
    node: &Arc<Node>,
    pause: Duration,
    job: impl AsyncFn(&Node) -> Result<(), StoreError> + 'static,
) {
    let node = Arc::clone(node);
    spawn_local(async move {
        loop {
            if let Err(error) = job(&node).await {
                tracing::debug!(%error, "a background job failed");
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
    if let Err(error) = node.ledger.flush_sessions().await {
        tracing::error!("cannot save sign-outs at shutdown: {error}");
    }
    let events = node.fraud.save_events().await;
    let tallies = node.fraud.save_tallies().await;
    let checkpoint = audit::checkpoint(&node.ledger).await;
    if let Err(error) = events.and(tallies).and(checkpoint) {
        tracing::error!("cannot save fraud records at shutdown: {error}");
    }

    let history = node.history.maintain(true).await;
    let history = history.map_err(|error| error.to_string());
    let flushed = flush_decision_log(node).await;
    let shared = share_decisions(node).await;
    if let Err(error) = flushed.and(shared).and(history) {
        tracing::error!("cannot save at shutdown: {error}");
    }

    // Otherwise the other nodes would list this one as down for a while.
    let _ = node.ledger.leave().await;
}

/// Runs a store's maintenance for ever. Its result sets the `store_up` metric, and is logged when
/// that changes.
fn spawn_store_job(
    node: &Arc<Node>,
    store: &'static str,
    pause: Duration,
    job: impl AsyncFn(&Arc<Node>) -> Result<(), String> + 'static,
) {
    let node = Arc::clone(node);
    let is_up = node.metrics.store_up.with([store]);
    is_up.set(1);
    spawn_local(async move {
        loop {
            let result = job(&node).await;
            let was_up = is_up.set(result.is_ok().into()) == 1;
            match result {
                Err(error) if was_up => tracing::error!(store, "{error}"),
                Ok(()) if !was_up => tracing::info!(store, "the store works again"),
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
        let snapshot = node.policy.load_full();
        let now = Instant::now();
        node.health
            .retain(snapshot.apps.iter().flat_map(|app| &app.upstream.servers));
        due.retain(|_, time| *time > now);
        let mut checks = Vec::new();
        for app in &snapshot.apps {
            let Some(health_check) = &app.upstream.health_check else {
                continue;
            };
            let Some((_, host)) = app.origins.first().and_then(|it| it.text.split_once("://"))
            else {
                continue;
            };
            let next = now + health_check.every;
            let scheduled = *due.entry(app.version.clone()).or_insert(next);
            if scheduled == next {
                checks.push(pools.check(&app.upstream, host));
            }
        }
        futures_util::future::join_all(checks).await;
        tokio::time::sleep(QUICK).await;
    }
}
