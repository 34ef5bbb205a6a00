//! The saved rows, in bulk. What a running gateway has only in memory is not among them.

use super::EmbeddedHistory;
use crate::store::StoreError;
use crate::store::database::Lane;
use crate::store::history::bulk::{Bulk, PAGE, Page, Row, StoreFuture};
use crate::store::history::{Key, Pending};
use crate::store::sql::{self, Sql, args};

impl Bulk for EmbeddedHistory {
    fn scan(&self, from: Vec<u8>) -> StoreFuture<'_, Page> {
        let scan = move |sql: &mut dyn Sql| {
            let statement =
                "SELECT key, day, data FROM profiles WHERE key > ?1 ORDER BY key LIMIT ?2";
            let read = |mut row: sql::Row| {
                Ok(Row {
                    key: Key(crate::util::crypto::first(&row.blob()?)),
                    day: row.int()?,
                    data: row.blob()?,
                })
            };
            let rows = sql
                .query(statement, args![from, PAGE as i64])?
                .into_iter()
                .map(read);
            let rows = rows.collect::<Result<Vec<_>, StoreError>>()?;
            Ok(Page {
                next: rows.last().map(|row| row.key.0.to_vec()),
                rows,
            })
        };
        Box::pin(self.database.run(Lane::Report, scan, |_| ()))
    }

    fn fill(&self, rows: Vec<Row>) -> Pending<'_> {
        let fill = move |sql: &mut dyn Sql| {
            let statement = "INSERT INTO profiles (key, day, data) VALUES (?1, ?2, ?3) ON CONFLICT (key) DO NOTHING";
            rows.into_iter().try_for_each(|row| {
                sql.execute(statement, args![&row.key.0, row.day, row.data])
                    .map(drop)
            })
        };
        Box::pin(self.database.run(Lane::Bulk, fill, |_| ()))
    }
}
