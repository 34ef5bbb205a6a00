//! History in sharded memory, saved to SQLite in the background.
//!
//! A profile leaves memory only once it is saved, and is read back on demand. So a flood of
//! made-up users can push a real user's totals out of memory, but never lose them.

mod bulk;

use std::path::Path;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::bulk::POPULATION;
use super::{History, KEEP, Key, Pending, day};
use crate::domain::risk::profile::Profile;
use crate::domain::risk::unfamiliar::Population;
use crate::store::database::{Database, Lane};
use crate::store::sql::{Sql, args};
use crate::store::{StoreError, sqlite};
use crate::util::clock::{DAY, HOUR, Time, Timer};
use crate::util::limits::Limits;

const SHARDS: usize = 64;
/// A save costs about 20 µs a profile, so a busy gateway waits longer between saves, up to this.
const MAX_DELAY: Duration = Duration::from_secs(5);
const DELAY_PER_PROFILE: Duration = Duration::from_millis(4);
const BATCH: usize = 2000;

const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE profiles (key BYTEA NOT NULL PRIMARY KEY, day BIGINT NOT NULL, data BYTEA NOT NULL);
"];

pub(crate) struct EmbeddedHistory {
    shards: Box<[Mutex<Shard>]>,
    population: Population,
    database: Database,
    per_shard: usize,
    /// How many more users may be stored.
    room: AtomicI64,
    max_users: i64,
    schedule: Schedule,
    /// The sum of the population's counters when they were last saved.
    saved_population: AtomicU64,
    /// Serializes saves, so that an older one cannot overwrite a newer one.
    saving: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Shard {
    profiles: HashMap<Key, Cached>,
    unsaved: Vec<Key>,
    /// Goes up whenever profiles leave, so that a slow read cannot bring back an older one.
    evictions: u64,
}

struct Cached {
    profile: Box<Profile>,
    is_unsaved: bool,
    was_used: bool,
}

#[derive(Default)]
struct Schedule {
    saved: Timer,
    pruned: Timer,
    population: Timer,
}

impl EmbeddedHistory {
    pub(crate) async fn open(path: &Path, limits: &Limits) -> Result<Self, StoreError> {
        let database = Database::open(
            "history",
            &sqlite::connect(path, false),
            &MIGRATIONS,
            limits.store_timeout,
        )?;
        let population = Population::default();
        let saved = database
            .run(Lane::Read, |sql| load(sql, POPULATION.0), |_| ())
            .await?
            .unwrap_or_default();
        let counts: Vec<u32> = postcard::from_bytes(&saved).unwrap_or_default();
        let cells = population.cells().iter().zip(counts);
        for (cell, count) in cells {
            if count > 0 {
                cell.store(count, Relaxed);
            }
        }
        let max_users = i64::try_from(limits.history_users).unwrap_or(i64::MAX);
        Ok(Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            population,
            database,
            per_shard: limits.history_in_memory.div_ceil(SHARDS),
            room: AtomicI64::new(max_users),
            max_users,
            schedule: Schedule::default(),
            saved_population: AtomicU64::new(0),
            saving: tokio::sync::Mutex::default(),
        })
    }

    fn shard(&self, key: Key) -> Result<&Mutex<Shard>, StoreError> {
        self.shards
            .get(usize::from(key.0[0]) % SHARDS)
            .ok_or(StoreError::Busy)
    }

    async fn fetch(
        &self,
        key: Key,
        change: &mut dyn FnMut(&mut Profile) -> bool,
    ) -> Result<(), StoreError> {
        for _ in 0..8 {
            let evictions = self.shard(key)?.lock().evictions;
            let stored = self
                .database
                .run(Lane::Read, move |sql| load(sql, key.0), |_| ())
                .await?;
            let mut profile = stored
                .as_deref()
                .map(Profile::decode)
                .transpose()?
                .unwrap_or_default();
            let mut shard = self.shard(key)?.lock();
            if shard.change(key, change) {
                return Ok(());
            }
            if shard.evictions != evictions {
                continue;
            }
            // Eviction runs in the background, so allow this much over the bound before refusing.
            if shard.profiles.len() >= self.per_shard + self.per_shard.max(1024) {
                return Err(StoreError::HistoryFull);
            }
            let is_unsaved = change(&mut profile);
            if stored.is_none() && profile == Profile::default() {
                return Ok(());
            }
            if stored.is_none() && self.room.fetch_sub(1, Relaxed) <= 0 {
                return Err(StoreError::HistoryFull);
            }
            shard.profiles.insert(
                key,
                Cached {
                    profile: Box::new(profile),
                    is_unsaved,
                    was_used: true,
                },
            );
            if is_unsaved {
                shard.unsaved.push(key);
            }
            return Ok(());
        }
        Err(StoreError::Busy)
    }

    async fn save(&self, now: Time) -> Result<(), StoreError> {
        let _turn = self.saving.lock().await;
        let mut rows = Vec::new();
        for (index, shard) in self.shards.iter().enumerate() {
            let mut waiting = shard.lock().unsaved.len();
            loop {
                let taken = shard.lock().take_unsaved(waiting.min(256), &mut rows);
                waiting = if taken == 0 { 0 } else { waiting - taken };
                if rows.len() >= BATCH || (waiting == 0 && index + 1 == SHARDS) {
                    self.write(std::mem::take(&mut rows), now).await?;
                }
                if waiting == 0 {
                    break;
                }
            }
        }
        for shard in &self.shards {
            shard.lock().evict(self.per_shard);
        }
        Ok(())
    }

    async fn write(&self, rows: Vec<(Key, Vec<u8>)>, now: Time) -> Result<(), StoreError> {
        if rows.is_empty() {
            return Ok(());
        }
        let keys: Vec<_> = rows.iter().map(|(key, _)| *key).collect();
        let work = move |sql: &mut dyn Sql| {
            let statement = "INSERT INTO profiles (key, day, data) VALUES (?1, ?2, ?3)
                ON CONFLICT (key) DO UPDATE SET day = excluded.day, data = excluded.data";
            rows.into_iter().try_for_each(|(key, data)| {
                sql.execute(statement, args![&key.0, day(now), data])
                    .map(drop)
            })
        };
        let written = self.database.run(Lane::Write, work, |_| ()).await;
        if written.is_err() {
            for key in keys {
                self.shard(key)?.lock().change(key, &mut |_| true);
            }
        }
        written
    }

    /// Forgets users long gone. When nearly full, it also forgets those whose totals have expired.
    async fn prune(&self, now: Time) -> Result<(), StoreError> {
        let keep = if self.is_crowded() { DAY * 32 } else { KEEP };
        let scan = move |sql: &mut dyn Sql| {
            let old = sql.query(
                "SELECT key FROM profiles WHERE day < ?1 LIMIT 100000",
                args![day(now - keep)],
            )?;
            let old: Vec<_> = old
                .into_iter()
                .map(|mut row| row.blob())
                .collect::<Result<_, _>>()?;
            let total = sql.number(
                "SELECT COUNT(*) FROM profiles WHERE key <> ?1",
                args![&POPULATION.0],
            )?;
            Ok::<_, StoreError>((total - old.len() as i64, old))
        };
        let before = self.room.load(Relaxed);
        let (users, old) = self.database.run(Lane::Report, scan, |_| ()).await?;
        for keys in old.chunks(BATCH).map(<[_]>::to_vec) {
            let delete = move |sql: &mut dyn Sql| {
                let statement = "DELETE FROM profiles WHERE key = ?1 AND day < ?2";
                keys.into_iter().try_for_each(|key| {
                    sql.execute(statement, args![key, day(now - keep)])
                        .map(drop)
                })
            };
            self.database.run(Lane::Write, delete, |_| ()).await?;
        }
        self.room
            .fetch_add(self.max_users - users - before, Relaxed);
        Ok(())
    }

    async fn save_population(&self, now: Time) -> Result<(), StoreError> {
        let counts = || {
            self.population
                .cells()
                .iter()
                .map(|cell| cell.load(Relaxed))
        };
        let sum = counts().map(u64::from).sum();
        if self.saved_population.load(Relaxed) == sum {
            return Ok(());
        }
        let data = postcard::to_stdvec(&counts().collect::<Vec<_>>()).unwrap_or_default();
        self.write(vec![(POPULATION, data)], now).await?;
        self.saved_population.store(sum, Relaxed);
        Ok(())
    }
}

impl History for EmbeddedHistory {
    fn apply<'a>(
        &'a self,
        key: Key,
        change: &'a mut dyn FnMut(&mut Profile) -> bool,
    ) -> Pending<'a> {
        let shard = match self.shard(key) {
            Ok(shard) => shard,
            Err(error) => return Box::pin(std::future::ready(Err(error))),
        };
        let was_in_memory = shard.lock().change(key, change);
        if was_in_memory {
            Box::pin(std::future::ready(Ok(())))
        } else {
            Box::pin(self.fetch(key, change))
        }
    }

    fn population(&self) -> &Population {
        &self.population
    }

    fn is_crowded(&self) -> bool {
        self.room.load(Relaxed) < self.max_users / 4
    }

    fn maintain(&self, is_last: bool) -> Pending<'_> {
        Box::pin(async move {
            let now = Time::now();
            let unsaved: usize = self
                .shards
                .iter()
                .map(|shard| shard.lock().unsaved.len())
                .sum();
            let delay = DELAY_PER_PROFILE
                .saturating_mul(u32::try_from(unsaved).unwrap_or(u32::MAX))
                .min(MAX_DELAY);
            let Schedule {
                saved,
                pruned,
                population,
            } = &self.schedule;
            // A failed save stays due, so that the store is not reported as healthy between tries.
            if is_last || saved.is_due(delay) {
                self.save(now).await?;
                saved.restart();
            }
            if is_last || population.is_due(MAX_DELAY) {
                self.save_population(now).await?;
                population.restart();
            }
            if !is_last && pruned.is_due(HOUR) {
                pruned.restart();
                self.prune(Time::earliest()).await?;
            }
            Ok(())
        })
    }
}

impl Shard {
    /// Returns whether the profile was in memory.
    fn change(&mut self, key: Key, change: &mut dyn FnMut(&mut Profile) -> bool) -> bool {
        let Some(cached) = self.profiles.get_mut(&key) else {
            return false;
        };
        cached.was_used = true;
        let is_changed = change(&mut cached.profile);
        if is_changed && !cached.is_unsaved {
            cached.is_unsaved = true;
            self.unsaved.push(key);
        }
        true
    }

    fn take_unsaved(&mut self, count: usize, rows: &mut Vec<(Key, Vec<u8>)>) -> usize {
        let count = count.min(self.unsaved.len());
        for key in self.unsaved.drain(..count) {
            if let Some(cached) = self.profiles.get_mut(&key) {
                cached.is_unsaved = false;
                rows.push((key, cached.profile.encode()));
            }
        }
        count
    }

    /// Second-chance eviction: a profile that was used since the last pass stays for one more.
    fn evict(&mut self, bound: usize) {
        if self.profiles.len() <= bound {
            return;
        }
        let mut excess = self.profiles.len() - bound + bound / 16;
        self.profiles.retain(|_, cached| {
            let stays = std::mem::take(&mut cached.was_used) || cached.is_unsaved || excess == 0;
            excess -= usize::from(!stays);
            stays
        });
        self.evictions += 1;
    }
}

fn load(sql: &mut dyn Sql, key: [u8; 16]) -> Result<Option<Vec<u8>>, StoreError> {
    sql.row("SELECT data FROM profiles WHERE key = ?1", args![&key])?
        .map(|mut row| row.blob())
        .transpose()
}
