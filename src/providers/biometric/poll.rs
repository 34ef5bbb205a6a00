//! Makes up for lost webhooks by asking, within the vendor's rate limit.
//!
//! The schedule and the count of calls are both in the ledger, so they hold across restarts and
//! for all nodes together.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::RETRY_AFTER;
use tokio::task::spawn_local;

use super::check::{Check, Stage};
use super::service::Service;
use crate::domain::lockout::Standing;
use crate::server::node::Node;
use crate::store::{StoreError, Tx};
use crate::util::clock::{HOUR, MINUTE};

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_SWEEP: u32 = 60;
const CALLS: &str = "calls";
const PAUSE: &str = "pause";
/// Rows that one tick looks at for one provider, most of which may turn out to need no call.
const BATCH: usize = 100;

/// Starts polling, on the control thread.
pub(crate) fn start(node: &Arc<Node>) {
    let node = Arc::clone(node);
    spawn_local(async move {
        for count in (1..=TICKS_PER_SWEEP).cycle() {
            tokio::time::sleep(TICK).await;
            // The ledger's own chore reports an outage.
            if let Err(error) = tick(&node, count == TICKS_PER_SWEEP).await {
                tracing::debug!(%error, "cannot poll biometric checks");
            }
        }
    });
}

async fn tick(node: &Arc<Node>, is_sweep: bool) -> Result<(), StoreError> {
    while is_sweep && node.ledger.write(|tx| tx.drop_old_checks()).await? {}
    let snapshot = node.policy.load_full();
    for (app, name) in node.ledger.read(|tx| tx.providers_due()).await? {
        let Some(service) = snapshot.app(&app).and_then(|app| Service::find(node, app, &name)) else { continue };
        let this = service.clone();
        for check in node.ledger.write(move |tx| this.lease(tx)).await? {
            service.spawn_refresh(check);
        }
    }
    Ok(())
}

impl Service {
    /// Takes the checks to ask about now. Polls stop at half the limit, which leaves the rest to
    /// people who are waiting, and are spread over the minute.
    fn lease(&self, tx: &mut Tx<'_>) -> Result<Vec<Check>, StoreError> {
        let (now, share) = (tx.now, self.provider.rate_limit / 2);
        let room = self.budget(tx, |budget| match budget.used(PAUSE, now) {
            0 => share.saturating_sub(budget.used(CALLS, now)).min(share.div_ceil(60).max(2)),
            _ => 0,
        })?;
        let mut leased = Vec::new();
        for mut check in tx.checks_due(&self.app.name, &self.name, if room == 0 { 0 } else { BATCH })? {
            if leased.len() == room {
                break;
            }
            let matters = match check.stage {
                Stage::Open => tx.hold(&check.hold)?.is_some_and(|hold| hold.state(now).is_open()),
                Stage::Watched => now < check.created + HOUR,
                Stage::Relayed | Stage::Closed => false,
            };
            check.due = matters.then(|| check.next_poll(now));
            tx.save_check(&check)?;
            if matters {
                self.note_call(tx)?;
                leased.push(check);
            }
        }
        Ok(leased)
    }

    pub(super) fn note_call(&self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        let now = tx.now;
        self.budget(tx, |budget| budget.take(CALLS, self.provider.rate_limit, MINUTE + TICK, now).is_ok()).map(drop)
    }

    /// Stops polling for as long as a 429 asks.
    pub(super) async fn back_off(&self, headers: &HeaderMap) {
        let asked = headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.trim().parse().ok());
        let (this, wait) = (self.clone(), Duration::from_secs(asked.unwrap_or(10).clamp(1, 300)));
        tracing::warn!(app = self.app.name, provider = self.name, ?wait, "a provider's rate limit is reached");
        let paused = self.node.ledger.write(move |tx| {
            let now = tx.now;
            this.budget(tx, |budget| budget.take(PAUSE, 1, wait, now).is_ok())
        });
        if let Err(error) = paused.await {
            tracing::warn!(%error, "cannot pause polling");
        }
    }

    /// A vendor counts by key, which several apps may share. No app has an empty name.
    fn budget<T>(&self, tx: &mut Tx<'_>, change: impl FnOnce(&mut Standing) -> T) -> Result<T, StoreError> {
        let key = tx.vault.tag("provider key", &[self.provider.base_url.as_bytes(), self.provider.api_key.as_bytes()]);
        tx.change_standing("", &hex::encode(key), change)
    }
}
