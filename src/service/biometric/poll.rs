//! Makes up for lost webhooks by polling, within the vendor's rate limit.
//!
//! The schedule and the count of calls are both in the ledger, so they hold across restarts and
//! for all nodes together.

use std::sync::Arc;
use std::time::Duration;

use super::{Biometrics, ProviderService};
use crate::domain::biometric::check::{Check, CheckStage};
use crate::domain::lockout::LockoutState;
use crate::store::{StoreError, Tx};
use crate::util::clock::{HOUR, MINUTE};

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_SWEEP: u32 = 60;
const CALLS: &str = "calls";
const PAUSE: &str = "pause";
/// Rows that one tick looks at for one provider, most of which may turn out to need no call.
const BATCH: usize = 100;

impl Biometrics {
    /// Polls for ever, within a `LocalSet`.
    pub(crate) async fn poll(self: Arc<Self>) {
        for count in (1..=TICKS_PER_SWEEP).cycle() {
            tokio::time::sleep(TICK).await;
            // The ledger's own background job reports an outage.
            if let Err(error) = self.tick(count == TICKS_PER_SWEEP).await {
                tracing::debug!(%error, "cannot poll biometric checks");
            }
        }
    }

    async fn tick(self: &Arc<Self>, is_sweep: bool) -> Result<(), StoreError> {
        if is_sweep {
            while self
                .ledger
                .write(|tx| tx.drop_old_checks())
                .await?
                .has_more()
            {}
        }
        let snapshot = self.policy.load_full();
        for (app, name) in self.ledger.read(|tx| tx.providers_due()).await? {
            let Some(service) = snapshot.app(&app).and_then(|app| self.provider(app, &name)) else {
                continue;
            };
            let owned = service.clone();
            for check in self.ledger.write(move |tx| owned.lease(tx)).await? {
                service.spawn_refresh(check);
            }
        }
        Ok(())
    }
}

impl ProviderService {
    /// Takes the checks to poll now. Polls stop at half the limit, which leaves the rest to
    /// people who are waiting, and are spread over the minute.
    fn lease(&self, tx: &mut Tx<'_>) -> Result<Vec<Check>, StoreError> {
        let now = tx.now;
        let share = self.provider.rate_limit / 2;
        let allowance = self.budget(tx, |budget| match budget.used(PAUSE, now) {
            0 => share
                .saturating_sub(budget.used(CALLS, now))
                .min(share.div_ceil(60).max(2)),
            _ => 0,
        })?;
        let mut leased = Vec::new();
        for mut check in tx.checks_due(
            &self.app.name,
            &self.name,
            if allowance == 0 { 0 } else { BATCH },
        )? {
            if leased.len() == allowance {
                break;
            }
            let is_needed = match check.stage {
                CheckStage::Open => tx
                    .hold(&check.hold)?
                    .is_some_and(|hold| hold.state(now).is_open()),
                CheckStage::Watched => now < check.created + HOUR,
                CheckStage::Relayed | CheckStage::Closed => false,
            };
            check.due = is_needed.then(|| check.next_poll(now));
            tx.save_check(&check)?;
            if is_needed {
                self.count_call(tx)?;
                leased.push(check);
            }
        }
        Ok(leased)
    }

    pub(super) fn count_call(&self, tx: &mut Tx<'_>) -> Result<(), StoreError> {
        let now = tx.now;
        self.budget(tx, |budget| {
            budget
                .take(CALLS, self.provider.rate_limit, MINUTE + TICK, now)
                .is_ok()
        })
        .map(drop)
    }

    /// Stops polling for as long as a 429 asks.
    pub(super) async fn back_off(&self, wait: Duration) {
        tracing::warn!(
            app = self.app.name,
            provider = self.name,
            ?wait,
            "a provider's rate limit is reached"
        );
        let this = self.clone();
        let paused = self.shared.ledger.write(move |tx| {
            let now = tx.now;
            this.budget(tx, |budget| budget.take(PAUSE, 1, wait, now).is_ok())
        });
        if let Err(error) = paused.await {
            tracing::warn!(%error, "cannot pause polling");
        }
    }

    /// A vendor counts by key, which several apps may share. No app has an empty name.
    fn budget<T>(
        &self,
        tx: &mut Tx<'_>,
        change: impl FnOnce(&mut LockoutState) -> T,
    ) -> Result<T, StoreError> {
        let key = tx.vault.tag(
            "provider key",
            &[
                self.provider.base_url.as_bytes(),
                self.provider.api_key.as_bytes(),
            ],
        );
        tx.change_lockout_state("", &hex::encode(key), change)
    }
}
