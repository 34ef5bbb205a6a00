//! History in the shared ledger's database, for a cluster that has no Redis.
//!
//! A change is one read and one write that fails if the row has changed meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::Ledger;
use crate::clock::{DAY, HOUR, MINUTE, Time};
use crate::crypto;
use crate::limits::Limits;
use crate::risk::profile::Profile;
use crate::risk::unfamiliar::Population;
use crate::store::StoreError;
use crate::store::database::{Database, Lane};
use crate::store::history::{History, Key, Pending};
use crate::store::sql::{Sql, args};

const KEEP: Duration = DAY.saturating_mul(400);
/// Longer than any window of totals.
const KEEP_WHEN_FULL: Duration = DAY.saturating_mul(32);
const POPULATION: Key = Key([0; 16]);

pub(crate) struct Profiles {
    database: Arc<Database>,
    population: Population,
    /// One node's changes to a profile take turns, so that only other nodes can make one fail.
    turns: [tokio::sync::Mutex<()>; 256],
    patience: Duration,
    max_users: i64,
    /// As of the last count, and those that this node has added since.
    users: AtomicI64,
    /// When the population was last saved, and when old rows were last removed.
    tended: Mutex<(Time, Time)>,
}

impl Profiles {
    pub(crate) async fn open(ledger: &Ledger, limits: &Limits) -> Result<Self, StoreError> {
        let profiles = Self {
            database: Arc::clone(&ledger.database),
            population: Population::default(),
            turns: std::array::from_fn(|_| tokio::sync::Mutex::default()),
            patience: limits.store_timeout,
            max_users: i64::try_from(limits.history_users).unwrap_or(i64::MAX),
            users: 0.into(),
            tended: Mutex::new((Time::now(), Time::default())),
        };
        let (_, saved) = profiles.load(POPULATION).await?.unwrap_or_default();
        let counts: Vec<u32> = postcard::from_bytes(&saved).unwrap_or_default();
        profiles.population.cells().iter().zip(counts).for_each(|(cell, count)| cell.store(count, Relaxed));
        Ok(profiles)
    }

    async fn load(&self, key: Key) -> Result<Option<(i64, Vec<u8>)>, StoreError> {
        let load = move |sql: &mut dyn Sql| {
            let row = sql.row("SELECT version, data FROM profiles WHERE key = ?1", args![&key.0])?;
            row.map(|mut row| Ok((row.int()?, row.blob()?))).transpose()
        };
        self.database.run(Lane::Read, load, |_| ()).await
    }

    /// Says whether the row was still at version `read`.
    async fn store(&self, key: Key, read: i64, data: Vec<u8>) -> Result<bool, StoreError> {
        let statement = "INSERT INTO profiles (key, version, day, data) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (key) DO UPDATE SET version = excluded.version, day = excluded.day, data = excluded.data
            WHERE profiles.version IN (?5, ?2)";
        let version = i64::from_be_bytes(crypto::random());
        let store =
            move |sql: &mut dyn Sql| sql.execute(statement, args![&key.0, version, day(Time::now()), data, read]);
        Ok(self.database.run(Lane::Read, store, |_| ()).await? > 0)
    }

    async fn change(&self, key: Key, change: &mut dyn FnMut(&mut Profile) -> bool) -> Result<(), StoreError> {
        let _turn = self.turns.get(usize::from(key.0[0])).ok_or(StoreError::Busy)?.lock().await;
        loop {
            let stored = self.load(key).await?;
            let mut profile = stored.as_ref().map(|(_, data)| Profile::decode(data)).transpose()?.unwrap_or_default();
            if !change(&mut profile) || (stored.is_none() && profile == Profile::default()) {
                return Ok(());
            }
            if stored.is_none() && self.users.fetch_add(1, Relaxed) >= self.max_users {
                return Err(StoreError::HistoryFull);
            }
            if self.store(key, stored.map_or(0, |(version, _)| version), profile.encode()).await? {
                return Ok(());
            }
        }
    }

    /// Each node counts the traffic that it sees, and starts from what any node saved last.
    async fn save_population(&self) -> Result<(), StoreError> {
        let counts: Vec<_> = self.population.cells().iter().map(|cell| cell.load(Relaxed)).collect();
        let (version, _) = self.load(POPULATION).await?.unwrap_or_default();
        self.store(POPULATION, version, postcard::to_stdvec(&counts).unwrap_or_default()).await.map(drop)
    }

    async fn prune(&self, now: Time) -> Result<(), StoreError> {
        let keep = if self.users.load(Relaxed) > self.max_users / 20 * 19 { KEEP_WHEN_FULL } else { KEEP };
        let prune = move |sql: &mut dyn Sql| {
            let statement =
                "DELETE FROM profiles WHERE day < ?1 AND key IN (SELECT key FROM profiles WHERE day < ?1 LIMIT 100000)";
            sql.execute(statement, args![day(now - keep)])?;
            sql.number("SELECT COUNT(*) FROM profiles WHERE key <> ?1", args![&POPULATION.0])
        };
        self.users.store(self.database.run(Lane::Report, prune, |_| ()).await?, Relaxed);
        Ok(())
    }
}

impl History for Profiles {
    fn apply<'a>(&'a self, key: Key, change: &'a mut dyn FnMut(&mut Profile) -> bool) -> Pending<'a> {
        let changed = tokio::time::timeout(self.patience, self.change(key, change));
        Box::pin(async { changed.await.map_err(|_| StoreError::Timeout)? })
    }

    fn population(&self) -> &Population {
        &self.population
    }

    fn tend(&self, is_last: bool) -> Pending<'_> {
        Box::pin(async move {
            let ((saved, pruned), now) = (*self.tended.lock(), Time::now());
            if is_last || now.since(saved) >= MINUTE {
                self.save_population().await?;
                self.tended.lock().0 = now;
            }
            if !is_last && now.since(pruned) >= HOUR {
                self.prune(now).await?;
                self.tended.lock().1 = now;
            }
            Ok(())
        })
    }
}

fn day(time: Time) -> i64 {
    time.seconds() / 86_400
}
