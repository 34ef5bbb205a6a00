//! History in the shared ledger's database, for a cluster that has no Redis.
//!
//! A change is one read and one write that fails if the row has changed meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Ledger;
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::{Additions, Population};
use crate::store::StoreError;
use crate::store::database::{Database, Lane};
use crate::store::history::{History, KEEP, Key, Pending, day};
use crate::store::sql::{Sql, args};
use crate::util::clock::{DAY, HOUR, MINUTE, Time, Timer};
use crate::util::crypto;
use crate::util::limits::Limits;

/// Longer than any window of totals.
const KEEP_WHEN_FULL: Duration = DAY.saturating_mul(32);
const POPULATION: Key = Key([0; 16]);
/// Tries to save the population while other nodes do the same.
const POPULATION_TRIES: usize = 8;

pub(crate) struct PostgresHistory {
    database: Arc<Database>,
    population: Population,
    /// What this node has yet to add to each of the stored population's cells.
    unsaved: Mutex<HashMap<usize, u32>>,
    /// One node's changes to a profile take turns, so that only other nodes can make one fail.
    turns: [tokio::sync::Mutex<()>; 256],
    timeout: Duration,
    max_users: i64,
    /// As of the last count, and those that this node has added since.
    users: AtomicI64,
    saved: Timer,
    pruned: Timer,
}

impl PostgresHistory {
    pub(crate) async fn open(ledger: &Ledger, limits: &Limits) -> Result<Self, StoreError> {
        let profiles = Self {
            database: Arc::clone(&ledger.database),
            population: Population::default(),
            unsaved: Mutex::default(),
            turns: std::array::from_fn(|_| tokio::sync::Mutex::default()),
            timeout: limits.store_timeout,
            max_users: i64::try_from(limits.history_users).unwrap_or(i64::MAX),
            users: 0.into(),
            saved: Timer::started(),
            pruned: Timer::default(),
        };
        profiles.share_population().await?;
        Ok(profiles)
    }

    async fn load(&self, key: Key) -> Result<Option<(i64, Vec<u8>)>, StoreError> {
        let load = move |sql: &mut dyn Sql| {
            let row = sql.row(
                "SELECT version, data FROM profiles WHERE key = ?1",
                args![&key.0],
            )?;
            row.map(|mut row| Ok((row.int()?, row.blob()?))).transpose()
        };
        self.database.run(Lane::Read, load, |_| ()).await
    }

    /// Returns whether the row was still at version `read`.
    async fn store(&self, key: Key, read: i64, data: Vec<u8>) -> Result<bool, StoreError> {
        let statement = "INSERT INTO profiles (key, version, day, data) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (key) DO UPDATE SET version = excluded.version, day = excluded.day, data = excluded.data
            WHERE profiles.version IN (?5, ?2)";
        let version = i64::from_be_bytes(crypto::random());
        let store = move |sql: &mut dyn Sql| {
            sql.execute(
                statement,
                args![&key.0, version, day(Time::now()), data, read],
            )
        };
        Ok(self.database.run(Lane::Read, store, |_| ()).await? > 0)
    }

    async fn change(
        &self,
        key: Key,
        change: &mut dyn FnMut(&mut Profile) -> bool,
    ) -> Result<(), StoreError> {
        let _turn = self
            .turns
            .get(usize::from(key.0[0]))
            .ok_or(StoreError::Busy)?
            .lock()
            .await;
        loop {
            let stored = self.load(key).await?;
            let mut profile = stored
                .as_ref()
                .map(|(_, data)| Profile::decode(data))
                .transpose()?
                .unwrap_or_default();
            // A try that loses to another node must not count in the population.
            let (is_changed, additions) = Additions::defer(|| change(&mut profile));
            if !is_changed || (stored.is_none() && profile == Profile::default()) {
                return Ok(());
            }
            let is_new = stored.is_none();
            if is_new && self.users.load(Relaxed) >= self.max_users {
                return Err(StoreError::HistoryFull);
            }
            let version = stored.map_or(0, |(version, _)| version);
            let is_stored = self.store(key, version, profile.encode()).await?;
            if is_stored {
                self.users.fetch_add(is_new.into(), Relaxed);
                self.add_to_population(&additions);
                return Ok(());
            }
        }
    }

    fn add_to_population(&self, additions: &Additions) {
        for index in additions.cell_indexes() {
            let mut unsaved = self.unsaved.lock();
            *unsaved.entry(index).or_default() += 1;
            if let Some(cell) = self.population.cells().get(index) {
                cell.fetch_add(1, Relaxed);
            }
        }
    }

    /// Adds this node's counts to the stored population, and takes over those of the other nodes.
    async fn share_population(&self) -> Result<(), StoreError> {
        for _ in 0..POPULATION_TRIES {
            let (version, data) = self.load(POPULATION).await?.unwrap_or_default();
            let mut counts: Vec<u32> = postcard::from_bytes(&data).unwrap_or_default();
            counts.resize(self.population.cells().len(), 0);
            // After an error these counts are dropped, since the write may have succeeded.
            let own = std::mem::take(&mut *self.unsaved.lock());
            add_counts(&mut counts, &own);
            let is_saved = own.is_empty()
                || self
                    .store(
                        POPULATION,
                        version,
                        postcard::to_stdvec(&counts).unwrap_or_default(),
                    )
                    .await?;

            let mut unsaved = self.unsaved.lock();
            if is_saved {
                add_counts(&mut counts, &unsaved);
                for (cell, count) in self.population.cells().iter().zip(counts) {
                    cell.store(count, Relaxed);
                }
                return Ok(());
            }
            for (index, count) in own {
                *unsaved.entry(index).or_default() += count;
            }
        }
        Err(StoreError::Busy)
    }

    async fn prune(&self, now: Time) -> Result<(), StoreError> {
        let keep = if self.is_crowded() {
            KEEP_WHEN_FULL
        } else {
            KEEP
        };
        let prune = move |sql: &mut dyn Sql| {
            let statement = "DELETE FROM profiles WHERE day < ?1 AND key IN (SELECT key FROM profiles WHERE day < ?1 LIMIT 100000)";
            sql.execute(statement, args![day(now - keep)])?;
            sql.number(
                "SELECT COUNT(*) FROM profiles WHERE key <> ?1",
                args![&POPULATION.0],
            )
        };
        let users = self.database.run(Lane::Report, prune, |_| ()).await?;
        self.users.store(users, Relaxed);
        Ok(())
    }
}

impl History for PostgresHistory {
    fn apply<'a>(
        &'a self,
        key: Key,
        change: &'a mut dyn FnMut(&mut Profile) -> bool,
    ) -> Pending<'a> {
        Box::pin(async move {
            let progress = self.database.read_progress();
            let start = progress.snapshot();
            // In a burst most of the time goes on waiting for the user's turn, which is no outage.
            let changed = tokio::time::timeout(self.timeout, self.change(key, change)).await;
            changed.unwrap_or_else(|_| Err(progress.deadline_error(start)))
        })
    }

    fn population(&self) -> &Population {
        &self.population
    }

    fn is_crowded(&self) -> bool {
        self.max_users - self.users.load(Relaxed) < self.max_users / 4
    }

    fn maintain(&self, is_last: bool) -> Pending<'_> {
        Box::pin(async move {
            if is_last || self.saved.is_due(MINUTE) {
                self.share_population().await?;
                self.saved.restart();
            }
            if !is_last && self.pruned.is_due(HOUR) {
                self.prune(Time::earliest()).await?;
                self.pruned.restart();
            }
            Ok(())
        })
    }
}

fn add_counts(counts: &mut [u32], more: &HashMap<usize, u32>) {
    for (index, more) in more {
        if let Some(count) = counts.get_mut(*index) {
            *count = count.saturating_add(*more);
        }
    }
}
