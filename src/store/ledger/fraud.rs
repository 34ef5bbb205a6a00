//! The tables of fraud review, and the queries that list their records.

mod access;
pub(crate) mod audit;
pub(crate) mod counts;
mod events;
pub(crate) mod retention;
pub(crate) mod tallies;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Tx;
use super::attempts::Attempt;
use crate::store::StoreError;
use crate::store::sql::{Filter, Page, Value};
use crate::util::clock::Time;

pub(crate) const OLDEST_FIRST: &str = "time, id";
pub(crate) const NEWEST_FIRST: &str = "time DESC, id DESC";
/// Records in one step of an export.
const BATCH: u64 = 500;

/// A record in a table with the columns `id`, `time`, `app`, `subject` and `data`.
pub(crate) trait Listed: Serialize + DeserializeOwned + Send + 'static {
    const TABLE: &'static str;

    fn position(&self) -> (Time, i64);
}

impl Listed for Attempt {
    const TABLE: &'static str = "attempts";

    fn position(&self) -> (Time, i64) {
        (self.time, self.id)
    }
}

/// Which records are wanted.
#[derive(Clone, Default)]
pub(crate) struct Query {
    pub(crate) apps: Option<Vec<String>>,
    pub(crate) user: Option<String>,
    pub(crate) from: Option<Time>,
    pub(crate) before: Option<Time>,
    equal: Vec<(&'static str, Value<'static>)>,
}

impl Query {
    pub(crate) fn about(app: &str, user: &str) -> Self {
        Self {
            apps: Some(vec![app.to_owned()]),
            user: Some(user.to_owned()),
            ..Self::default()
        }
    }

    pub(crate) fn with_text(mut self, column: &'static str, text: Option<&str>) -> Self {
        self.equal
            .extend(text.map(|text| (column, Value::Text(Some(text.to_owned().into())))));
        self
    }

    pub(crate) fn with_number(mut self, column: &'static str, number: Option<i64>) -> Self {
        self.equal
            .extend(number.map(|number| (column, number.into())));
        self
    }

    /// A `WHERE` clause that is never empty, and its arguments.
    fn clause(&self) -> (String, Vec<Value<'_>>) {
        let filter = Filter::default()
            .among("app", self.apps.as_deref())
            .and("subject = ?", self.user.as_deref())
            .and("time >= ?", self.from)
            .and("time < ?", self.before);
        let mut clause = filter.clause();
        if clause.is_empty() {
            clause = "WHERE 1 = 1".to_owned();
        }
        let mut args = filter.args;
        for (column, value) in &self.equal {
            args.push(value.clone());
            // One user's records are few. SQLite cannot know that, so it is offered no other index.
            clause += &match self.user {
                Some(_) => format!(" AND COALESCE({column}, {column}) = ?{}", args.len()),
                None => format!(" AND {column} = ?{}", args.len()),
            };
        }
        (clause, args)
    }
}

impl Tx<'_> {
    pub(crate) fn page_of<T: Listed>(
        &mut self,
        query: &Query,
        order: &'static str,
        page: Page,
    ) -> Result<Vec<T>, StoreError> {
        let (clause, args) = query.clause();
        self.listed(&format!("{clause} ORDER BY {order} {page}"), &args)
    }

    pub(crate) fn total_of<T: Listed>(&mut self, query: &Query) -> Result<i64, StoreError> {
        let (clause, args) = query.clause();
        self.sql.number(
            &format!("SELECT COUNT(*) FROM {} {clause}", T::TABLE),
            &args,
        )
    }

    /// The next records in time after a position. Unlike a page, it costs the same at any depth.
    pub(crate) fn batch_of<T: Listed>(
        &mut self,
        query: &Query,
        after: Option<(Time, i64)>,
    ) -> Result<Vec<T>, StoreError> {
        let (time, id) = after.unwrap_or((query.from.unwrap_or_default(), 0));
        let rest = Query {
            from: Some(time),
            ..query.clone()
        };
        let (clause, mut args) = rest.clause();
        args.extend([time.into(), id.into()]);
        let time = args.len() - 1;
        let id = args.len();
        self.listed(
            &format!(
                "{clause} AND (time > ?{time} OR id > ?{id}) ORDER BY {OLDEST_FIRST} LIMIT {BATCH}"
            ),
            &args,
        )
    }

    /// Calls `visit` with each record in turn, holding only a batch in memory.
    pub(crate) fn each_of<T: Listed>(
        &mut self,
        query: &Query,
        mut visit: impl FnMut(&mut Self, T) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut after = None;
        loop {
            let batch: Vec<T> = self.batch_of(query, after)?;
            let Some(last) = batch.last() else {
                return Ok(());
            };
            after = Some(last.position());
            batch
                .into_iter()
                .try_for_each(|record| visit(self, record))?;
        }
    }

    fn listed<T: Listed>(
        &mut self,
        clause: &str,
        args: &[Value<'_>],
    ) -> Result<Vec<T>, StoreError> {
        let rows = self
            .sql
            .query(&format!("SELECT id, data FROM {} {clause}", T::TABLE), args)?;
        rows.into_iter()
            .map(|mut row| self.open(T::TABLE, &row.int()?.to_string(), row.blob()?))
            .collect()
    }
}
