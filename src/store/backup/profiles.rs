//! Blocking export and import of the history, for any back end.

use clap::{Args, FromArgMatches};
use tokio::runtime::{Builder, Runtime};
use tokio::task::LocalSet;

use super::BackupError;
use super::archive::{HistoryRow, Part};
use super::location::Location;
use crate::domain::token::vault::Vault;
use crate::store::history::Key;
use crate::store::history::bulk::{Bulk, Row};
use crate::store::history::embedded::EmbeddedHistory;
use crate::store::history::shared::RedisHistory;
use crate::store::ledger::backup::LedgerConnection;
use crate::store::sql::{Sql, args};
use crate::store::{StoreError, folder};
use crate::util::crypto;
use crate::util::limits::Limits;

const POPULATION: [u8; 16] = [0; 16];

pub(super) enum BlockingHistory {
    /// In SQLite or Redis. Their clients are async, and so need a runtime.
    Async(Box<dyn Bulk>, LocalSet, Runtime),
    InPostgres(LedgerConnection),
}

impl BlockingHistory {
    pub(super) fn open(location: &Location, vault: &Vault) -> Result<Self, BackupError> {
        if location.postgres.is_some() && location.redis.is_none() {
            return location.connect().map(Self::InPostgres);
        }
        // Parse an empty command line, so that the environment's timeouts apply as in a gateway.
        let limits = Limits::augment_args(clap::Command::new("")).try_get_matches_from([""]);
        let limits = limits
            .and_then(|found| Limits::from_arg_matches(&found))
            .map_err(unavailable)?;
        let tasks = LocalSet::new();
        let runtime = Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(unavailable)?;
        let bulk = tasks.block_on(&runtime, async {
            Ok::<Box<dyn Bulk>, StoreError>(match &location.redis {
                Some(url) => Box::new(RedisHistory::open(url, vault, &limits).await?),
                None => Box::new(
                    EmbeddedHistory::open(&location.state.join(folder::HISTORY), &limits).await?,
                ),
            })
        })?;
        Ok(Self::Async(bulk, tasks, runtime))
    }

    pub(super) fn export(
        mut self,
        take: &mut dyn FnMut(Part) -> Result<(), BackupError>,
    ) -> Result<(), BackupError> {
        let mut next = Some(Vec::new());
        while let Some(from) = next {
            let rows: Vec<HistoryRow> = match &mut self {
                Self::Async(bulk, tasks, runtime) => {
                    let page = tasks.block_on(runtime, bulk.scan(from))?;
                    next = page.next;
                    page.rows
                        .into_iter()
                        .map(|row| (row.key.0, row.day, row.data))
                        .collect()
                }
                Self::InPostgres(ledger) => {
                    let rows = ledger.snapshot(|sql| scan(sql, from))?;
                    next = rows.last().map(|(key, ..)| key.to_vec());
                    rows
                }
            };
            if !rows.is_empty() {
                take(Part::Profiles(rows))?;
            }
        }
        Ok(())
    }

    /// A user who has a profile keeps it: an older one would reset their totals.
    pub(super) fn fill(&mut self, rows: Vec<HistoryRow>) -> Result<(), BackupError> {
        match self {
            Self::Async(bulk, tasks, runtime) => {
                let rows = rows.into_iter().map(|(key, day, data)| Row {
                    key: Key(key),
                    day,
                    data,
                });
                tasks.block_on(runtime, bulk.fill(rows.collect()))?;
            }
            Self::InPostgres(ledger) => rows
                .into_iter()
                .try_for_each(|row| add(ledger.autocommit(), row))?,
        }
        Ok(())
    }
}

fn unavailable(error: impl ToString) -> StoreError {
    StoreError::Unavailable(error.to_string())
}

fn scan(sql: &mut dyn Sql, after: Vec<u8>) -> Result<Vec<HistoryRow>, StoreError> {
    let rows = sql.query(
        "SELECT key, day, data FROM profiles WHERE key > ?1 ORDER BY key LIMIT 500",
        args![after],
    )?;
    rows.into_iter()
        .map(|mut row| Ok((crypto::first(&row.blob()?), row.int()?, row.blob()?)))
        .collect()
}

/// Inserts a row unless it exists. Of two populations the larger stays, since a node saves one even
/// if it has seen nobody.
fn add(sql: &mut dyn Sql, (key, day, data): HistoryRow) -> Result<(), StoreError> {
    let size = |data: &[u8]| {
        postcard::from_bytes::<Vec<u32>>(data)
            .into_iter()
            .flatten()
            .map(u64::from)
            .sum::<u64>()
    };
    if key == POPULATION
        && let Some(mut row) = sql.row("SELECT data FROM profiles WHERE key = ?1", args![&key])?
        && size(&row.blob()?) < size(&data)
    {
        sql.execute("DELETE FROM profiles WHERE key = ?1", args![&key])?;
    }
    let statement = "INSERT INTO profiles (key, version, day, data) VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
    sql.execute(
        statement,
        args![&key, i64::from_be_bytes(crypto::random()), day, data],
    )?;
    Ok(())
}
