//! History in Redis, shared by every node of an installation.

mod bulk;
mod cache;
mod change;
mod loss;
mod population;
mod record;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use self::cache::Cache;
use self::loss::LossDetector;
use self::population::SharedPopulation;
use self::record::Records;
use super::bulk::POPULATION;
use super::redis::{Client, Command, Server};
use super::{History, Key, Pending};
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::Population;
use crate::domain::token::vault::Vault;
use crate::store::StoreError;
use crate::util::limits::Limits;

const CHECK_EVERY: Duration = Duration::from_secs(1);
const LOAD_EVERY: Duration = Duration::from_secs(5);
/// After a missed deadline, Redis gets this many pauses to show that it is there.
const LAST_CHANCE: (u32, Duration) = (10, Duration::from_millis(10));

pub(crate) struct RedisHistory {
    client: Arc<Client>,
    records: Records,
    cache: Cache,
    population: SharedPopulation,
    loss: LossDetector,
    schedule: Mutex<Schedule>,
}

/// When each background job last succeeded.
#[derive(Clone, Copy, Default)]
struct Schedule {
    checked: Option<Instant>,
    loaded: Option<Instant>,
    is_layout_unknown: bool,
}

impl RedisHistory {
    /// Call within a `LocalSet`, as for every use of the result.
    pub(crate) async fn open(
        url: &str,
        vault: &Vault,
        limits: &Limits,
    ) -> Result<Self, StoreError> {
        let client = Arc::new(Client::open(url, limits.store_timeout).await?);
        let records = Records::new(vault);
        let cache = Cache::new(limits.history_in_memory);
        let population = SharedPopulation::new(records.other("population"));
        let shared = Self {
            client,
            records,
            cache,
            population,
            loss: LossDetector::default(),
            schedule: Mutex::default(),
        };
        shared.population.load(&shared.client).await?;
        // A node starts even if Redis is full, and reports that. Any other refused write means a
        // mistake in the configuration.
        let trial = async {
            shared.check().await?;
            shared.apply(POPULATION, &mut |_| false).await
        };
        match trial.await {
            Err(StoreError::HistoryFull) => {}
            checked => checked?,
        }
        shared.warn_of_settings().await;
        Ok(shared)
    }

    /// Writes to every master, since one that is full or demoted still answers a ping.
    async fn check(&self) -> Result<(), StoreError> {
        try_join_all(
            self.client
                .masters()
                .iter()
                .map(|master| self.check_master(master)),
        )
        .await?;
        Ok(())
    }

    async fn check_master(&self, master: &Arc<Server>) -> Result<(), StoreError> {
        if let Some(name) = self.key_on(master, "probe") {
            self.client
                .run(
                    &Command::new("SET")
                        .key(&name)
                        .arg([record::FORMAT])
                        .arg("EX")
                        .number(60),
                )
                .await?;
        }
        if let Some(name) = self.key_on(master, "checks")
            && self.loss.has_lost_data(&self.client, &name).await?
        {
            tracing::error!(
                server = master.name(),
                "Redis has lost data, as after a restart, flush or failover; users' totals may be too low"
            );
        }
        Ok(())
    }

    /// The first of the names `STEM0`, `STEM1` and so on that is in one of this master's slots.
    fn key_on(&self, master: &Arc<Server>, stem: &str) -> Option<Vec<u8>> {
        let mut names = (0..4096).map(|number| self.records.other(&format!("{stem}{number}")));
        names.find(|name| {
            self.client
                .master_for(name)
                .is_ok_and(|own| Arc::ptr_eq(&own, master))
        })
    }

    async fn warn_of_settings(&self) {
        for master in self.client.masters() {
            let server = master.name();
            if self
                .setting(&master, "maxmemory-policy")
                .await
                .is_some_and(|policy| policy != "noeviction")
            {
                tracing::warn!(
                    server,
                    "Redis forgets users' totals when it is full; set its maxmemory-policy to noeviction"
                );
            }
            if self
                .setting(&master, "appendonly")
                .await
                .is_none_or(|value| value != "no")
            {
                continue;
            }
            if self
                .setting(&master, "save")
                .await
                .is_some_and(|schedule| schedule.is_empty())
            {
                tracing::warn!(
                    server,
                    "Redis has no persistence, so a restart loses all users' totals; set appendonly to yes"
                );
            } else {
                tracing::warn!(
                    server,
                    "Redis loses users' totals since its last snapshot if it is killed; set appendonly to yes"
                );
            }
        }
    }

    /// A hosted Redis may hide its settings, which is not an error.
    async fn setting(&self, master: &Arc<Server>, name: &str) -> Option<String> {
        let reply = self
            .client
            .run_on(master, &Command::new("CONFIG").arg("GET").arg(name))
            .await
            .ok()?;
        reply.field(name).map(str::to_owned)
    }

    /// Whether the master of a key answers promptly. The wait is in steps, between which this thread
    /// reads and writes, so that a thread which is itself overloaded does not blame Redis.
    async fn is_answering(&self, name: &[u8]) -> bool {
        let (steps, pause) = LAST_CHANCE;
        let silence = async {
            for _ in 0..steps {
                tokio::time::sleep(pause).await;
            }
        };
        let command = Command::new("GETRANGE").key(name).number(0).number(0);
        tokio::select! {
            biased;
            answer = self.client.call(&command) => !answer.is_err_and(|error| error.is_outage()),
            () = silence => false,
        }
    }
}

impl History for RedisHistory {
    fn apply<'a>(
        &'a self,
        key: Key,
        change: &'a mut dyn FnMut(&mut Profile) -> bool,
    ) -> Pending<'a> {
        Box::pin(async move {
            let name = self.records.name(key);
            let master = self.client.master_for(&name)?;
            let before = master.successes();
            let changed =
                tokio::time::timeout(self.client.timeout, self.change(key, &name, change)).await;
            if let Ok(result) = changed {
                return result;
            }
            // A flood must not pass for an outage, during which a route may go without history.
            let is_up = master.successes() != before || Box::pin(self.is_answering(&name)).await;
            Err(if is_up {
                StoreError::Busy
            } else {
                StoreError::Timeout
            })
        })
    }

    fn population(&self) -> &Population {
        &self.population.local
    }

    fn maintain(&self, is_last: bool) -> Pending<'_> {
        Box::pin(async move {
            let is_due =
                |last: Option<Instant>, every| last.is_none_or(|last| last.elapsed() >= every);
            let Schedule {
                checked,
                loaded,
                is_layout_unknown,
            } = *self.schedule.lock();
            // The masters may be healthy while no Sentinel answers, so this error is only logged.
            let found = if is_last {
                Ok(())
            } else {
                self.client.refresh().await
            };
            self.schedule.lock().is_layout_unknown = found.is_err();
            if is_last || found.is_err() || is_due(checked, CHECK_EVERY) {
                self.schedule.lock().checked = None;
                self.check().await?;
                self.population.send(&self.client).await?;
                if !is_last && is_due(loaded, LOAD_EVERY) {
                    self.population.load(&self.client).await?;
                    self.schedule.lock().loaded = Some(Instant::now());
                }
                self.schedule.lock().checked = Some(Instant::now());
            }
            if !is_layout_unknown && let Err(error) = found {
                tracing::warn!("a failover of Redis would go unnoticed: {error}");
            }
            Ok(())
        })
    }
}
