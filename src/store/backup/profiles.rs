//! The history of any back end, read out and filled in by code that blocks.

use clap::{Args, FromArgMatches};
use tokio::runtime::{Builder, Runtime};
use tokio::task::LocalSet;

use super::KeepError;
use super::archive::{Part, Saved};
use super::location::Place;
use crate::domain::token::vault::Vault;
use crate::store::history::Key;
use crate::store::history::bulk::{Bulk, Row};
use crate::store::history::embedded::Embedded;
use crate::store::history::shared::Shared;
use crate::store::ledger::backup::Books;
use crate::store::sql::{Sql, args};
use crate::store::{StoreError, folder};
use crate::util::crypto;
use crate::util::limits::Limits;

const POPULATION: [u8; 16] = [0; 16];

pub(super) enum Profiles {
    /// In a store of their own, which is async.
    Apart(Box<dyn Bulk>, LocalSet, Runtime),
    InPostgres(Books),
}

impl Profiles {
    pub(super) fn open(place: &Place, vault: &Vault) -> Result<Self, KeepError> {
        if place.postgres.is_some() && place.redis.is_none() {
            return place.books().map(Self::InPostgres);
        }
        // The variables that set a gateway's deadlines count here too.
        let limits = Limits::augment_args(clap::Command::new("")).try_get_matches_from([""]);
        let limits = limits
            .and_then(|found| Limits::from_arg_matches(&found))
            .map_err(away)?;
        let (tasks, runtime) = (
            LocalSet::new(),
            Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(away)?,
        );
        let bulk = tasks.block_on(&runtime, async {
            Ok::<Box<dyn Bulk>, StoreError>(match &place.redis {
                Some(url) => Box::new(Shared::open(url, vault, &limits).await?),
                None => {
                    Box::new(Embedded::open(&place.state.join(folder::HISTORY), &limits).await?)
                }
            })
        })?;
        Ok(Self::Apart(bulk, tasks, runtime))
    }

    pub(super) fn export(
        mut self,
        take: &mut dyn FnMut(Part) -> Result<(), KeepError>,
    ) -> Result<(), KeepError> {
        let mut next = Some(Vec::new());
        while let Some(from) = next {
            let rows: Vec<Saved>;
            (rows, next) = match &mut self {
                Self::Apart(bulk, tasks, runtime) => {
                    let page = tasks.block_on(runtime, bulk.scan(from))?;
                    (
                        page.rows
                            .into_iter()
                            .map(|row| (row.key.0, row.day, row.data))
                            .collect(),
                        page.next,
                    )
                }
                Self::InPostgres(books) => {
                    let rows = books.snapshot(|sql| scan(sql, from))?;
                    let last = rows.last().map(|(key, ..)| key.to_vec());
                    (rows, last)
                }
            };
            if !rows.is_empty() {
                take(Part::Profiles(rows))?;
            }
        }
        Ok(())
    }

    /// A user who has a profile keeps it: an older one would reset their totals.
    pub(super) fn fill(&mut self, rows: Vec<Saved>) -> Result<(), KeepError> {
        match self {
            Self::Apart(bulk, tasks, runtime) => {
                let rows = rows.into_iter().map(|(key, day, data)| Row {
                    key: Key(key),
                    day,
                    data,
                });
                tasks.block_on(runtime, bulk.fill(rows.collect()))?;
            }
            Self::InPostgres(books) => rows
                .into_iter()
                .try_for_each(|row| add(books.aside(), row))?,
        }
        Ok(())
    }
}

fn away(error: impl ToString) -> StoreError {
    StoreError::Unavailable(error.to_string())
}

fn scan(sql: &mut dyn Sql, after: Vec<u8>) -> Result<Vec<Saved>, StoreError> {
    let rows = sql.query(
        "SELECT key, day, data FROM profiles WHERE key > ?1 ORDER BY key LIMIT 500",
        args![after],
    )?;
    rows.into_iter()
        .map(|mut row| Ok((crypto::first(&row.blob()?), row.int()?, row.blob()?)))
        .collect()
}

/// Of two populations the larger stays, since a node saves one even if it has seen nobody.
fn add(sql: &mut dyn Sql, (key, day, data): Saved) -> Result<(), StoreError> {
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
    )
    .map(drop)
}
