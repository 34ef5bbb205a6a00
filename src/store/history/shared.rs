//! History in Redis, shared by every node of an installation.

mod bulk;
mod cache;
mod census;
mod change;
mod record;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use parking_lot::Mutex;

use self::cache::Cache;
use self::census::Census;
use self::record::Records;
use super::bulk::POPULATION;
use super::redis::{Client, Command, Server};
use super::{History, Key, Pending};
use crate::limits::Limits;
use crate::risk::profile::Profile;
use crate::risk::unfamiliar::Population;
use crate::store::StoreError;
use crate::token::vault::Vault;

const CHECK_EVERY: Duration = Duration::from_secs(1);
const LOAD_EVERY: Duration = Duration::from_secs(5);

pub(crate) struct Shared {
    client: Arc<Client>,
    records: Records,
    cache: Cache,
    census: Census,
    schedule: Mutex<Schedule>,
}

/// When each chore last went well.
#[derive(Clone, Copy, Default)]
struct Schedule {
    checked: Option<Instant>,
    loaded: Option<Instant>,
    is_layout_unknown: bool,
}

impl Shared {
    /// Call within a `LocalSet`, as for every use of the result.
    pub(crate) async fn open(url: &str, vault: &Vault, limits: &Limits) -> Result<Self, StoreError> {
        let (client, records) = (Arc::new(Client::open(url, limits.store_timeout).await?), Records::new(vault));
        let (cache, census) = (Cache::new(limits.history_in_memory), Census::new(records.other("population")));
        let shared = Self { client, records, cache, census, schedule: Mutex::default() };
        shared.census.load(&shared.client).await?;
        // A full Redis is a fault to report and outlast. Any other refusal to write is a mistake in the set-up.
        let trial = async {
            shared.check().await?;
            shared.apply(POPULATION, &mut |_| false).await
        };
        match trial.await {
            Err(StoreError::HistoryFull) => {}
            checked => checked?,
        }
        shared.warn_of_eviction().await;
        Ok(shared)
    }

    /// Writes to every master, since one that is full or demoted still answers a ping.
    async fn check(&self) -> Result<(), StoreError> {
        let probe = |master: Arc<Server>| {
            let mut names = (0..4096).map(|number| self.records.other(&format!("probe{number}")));
            let name = names.find(|name| self.client.master_for(name).is_ok_and(|own| Arc::ptr_eq(&own, &master)))?;
            Some(Command::new("SET").key(&name).arg([record::FORMAT]).arg("EX").number(60))
        };
        let probes: Vec<_> = self.client.masters().into_iter().filter_map(probe).collect();
        try_join_all(probes.iter().map(|probe| self.client.run(probe))).await.map(drop)
    }

    /// A hosted Redis may not show its settings, which is no fault.
    async fn warn_of_eviction(&self) {
        let (Some(master), setting) = (self.client.masters().pop(), "maxmemory-policy") else { return };
        if let Ok(reply) = self.client.run_on(&master, &Command::new("CONFIG").arg("GET").arg(setting)).await
            && reply.field(setting).is_some_and(|policy| policy != "noeviction")
        {
            tracing::warn!("Redis forgets users' totals when it is full; set its {setting} to noeviction");
        }
    }
}

impl History for Shared {
    fn apply<'a>(&'a self, key: Key, change: &'a mut dyn FnMut(&mut Profile) -> bool) -> Pending<'a> {
        Box::pin(async move {
            let name = self.records.name(key);
            let master = self.client.master_for(&name)?;
            let before = master.successes();
            let changed = tokio::time::timeout(self.client.patience, self.change(key, &name, change)).await;
            // A flood must not pass for an outage, during which a route may go without history.
            changed.unwrap_or_else(|_| {
                Err(if master.successes() == before { StoreError::Timeout } else { StoreError::Busy })
            })
        })
    }

    fn population(&self) -> &Population {
        &self.census.population
    }

    fn tend(&self, is_last: bool) -> Pending<'_> {
        Box::pin(async move {
            let is_due = |last: Option<Instant>, every| last.is_none_or(|last| last.elapsed() >= every);
            let Schedule { checked, loaded, is_layout_unknown } = *self.schedule.lock();
            // The masters may be well while no Sentinel is.
            let found = if is_last { Ok(()) } else { self.client.refresh().await };
            self.schedule.lock().is_layout_unknown = found.is_err();
            if is_last || found.is_err() || is_due(checked, CHECK_EVERY) {
                self.schedule.lock().checked = None;
                self.check().await?;
                self.census.send(&self.client).await?;
                if !is_last && is_due(loaded, LOAD_EVERY) {
                    self.census.load(&self.client).await?;
                    self.schedule.lock().loaded = Some(Instant::now());
                }
                self.schedule.lock().checked = Some(Instant::now());
            }
            if let (Err(error), false) = (found, is_layout_unknown) {
                tracing::warn!("a failover of Redis would go unnoticed: {error}");
            }
            Ok(())
        })
    }
}
