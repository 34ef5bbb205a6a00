//! Reading and writing every profile in Redis, one master after another.

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};

use super::RedisHistory;
use super::change::unexpected;
use crate::store::StoreError;
use crate::store::history::bulk::{Bulk, PAGE, POPULATION, Page, Row, StoreFuture};
use crate::store::history::redis::{Command, Reply};
use crate::store::history::{KEEP, Key, Pending, day};
use crate::util::clock::{DAY, Time};

#[derive(Serialize, Deserialize)]
struct ScanCursor {
    /// A cursor means nothing to another server, so the scan fails if these change.
    masters: Vec<String>,
    done: usize,
    cursor: String,
}

impl Bulk for RedisHistory {
    fn scan(&self, from: Vec<u8>) -> StoreFuture<'_, Page> {
        Box::pin(async move {
            self.client.discover().await?;
            let masters = self.client.masters();
            let names: Vec<_> = masters.iter().map(|master| master.name()).collect();
            let Ok(mut position) = postcard::from_bytes::<ScanCursor>(&from) else {
                let data = postcard::to_stdvec(&self.population.fetch(&self.client).await?)
                    .unwrap_or_default();
                let next = postcard::to_stdvec(&ScanCursor {
                    masters: names,
                    done: 0,
                    cursor: "0".into(),
                })
                .ok();
                return Ok(Page {
                    rows: vec![Row {
                        key: POPULATION,
                        day: day(Time::now()),
                        data,
                    }],
                    next,
                });
            };
            let master = match masters.get(position.done) {
                Some(master) if names == position.masters => master,
                _ => {
                    return Err(StoreError::Unavailable(
                        "Redis changed masters during the copy".into(),
                    ));
                }
            };
            let scan = Command::new("SCAN")
                .arg(&position.cursor)
                .arg("MATCH")
                .arg(self.records.pattern());
            let reply = self
                .client
                .run_on(master, &scan.arg("COUNT").number(PAGE))
                .await?;
            let [cursor, found] = reply.items() else {
                return Err(unexpected());
            };
            let keys = found
                .items()
                .iter()
                .filter_map(|name| self.records.key(name.text()?));
            let rows = try_join_all(keys.map(|key| self.row(key)))
                .await?
                .into_iter()
                .flatten()
                .collect();
            position.cursor = cursor.text().ok_or_else(unexpected)?.to_owned();
            if position.cursor == "0" {
                position.done += 1;
            }
            let next = if position.done < masters.len() {
                postcard::to_stdvec(&position).ok()
            } else {
                None
            };
            Ok(Page { rows, next })
        })
    }

    fn fill(&self, rows: Vec<Row>) -> Pending<'_> {
        Box::pin(async move {
            try_join_all(rows.iter().map(|row| self.fill_row(row)))
                .await
                .map(drop)
        })
    }
}

impl RedisHistory {
    async fn row(&self, key: Key) -> Result<Option<Row>, StoreError> {
        let [get, life] =
            ["GET", "TTL"].map(|name| Command::new(name).key(&self.records.name(key)));
        match tokio::try_join!(self.client.run(&get), self.client.run(&life))? {
            (Reply::Bytes(value), Reply::Number(life)) => {
                let left = u64::try_from(life).map_or(KEEP, std::time::Duration::from_secs);
                let day = day(Time::now() - KEEP.saturating_sub(left));
                Ok(self
                    .records
                    .open(key, value)?
                    .map(|data| Row { key, day, data }))
            }
            (Reply::Nil, _) => Ok(None),
            _ => Err(unexpected()),
        }
    }

    async fn fill_row(&self, row: &Row) -> Result<(), StoreError> {
        if row.key == POPULATION {
            let damaged = |_| StoreError::Damaged("the population's counters do not parse".into());
            return self
                .population
                .raise(
                    &self.client,
                    &postcard::from_bytes::<Vec<u32>>(&row.data).map_err(damaged)?,
                )
                .await;
        }
        let age =
            u32::try_from(day(Time::now()).saturating_sub(row.day).max(0)).unwrap_or(u32::MAX);
        let life = KEEP.saturating_sub(DAY * age).as_secs();
        if life > 0 {
            let set = Command::new("SET")
                .key(&self.records.name(row.key))
                .arg(self.records.seal(row.key, &row.data)?);
            self.client
                .run(&set.arg("NX").arg("EX").number(life))
                .await?;
        }
        Ok(())
    }
}
