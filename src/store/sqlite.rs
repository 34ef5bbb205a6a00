//! The embedded back end.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ToSql, params_from_iter};

use super::StoreError;
use super::database::Connect;
use super::sql::{Row, Sql, Value};

/// For each connection, at most. A ledger that only grows would fill any cache in time.
const CACHE_KIB: u32 = 2 << 10;
/// An import writes all over the index of addresses, about 5 MiB for 100,000 users, and with less
/// room than that each row costs a read and a write. Saving histories is much the same.
const LARGE_CACHE_KIB: u32 = 16 << 10;
const CHECKPOINT_PAGES: i64 = 1000;

/// With `is_durable`, a commit has reached the disk when it returns. Without, a power cut may
/// lose the last ones, but never damages the file.
pub(super) fn connect(path: &Path, is_durable: bool) -> Connect {
    let path = path.to_owned();
    Arc::new(move || {
        super::folder::touch_private(&path).map_err(|error| {
            match super::is_out_of_files(&error) {
                true => StoreError::Busy,
                false => StoreError::Unavailable(format!("{}: {error}", path.display())),
            }
        })?;
        let connection = Connection::open(&path)?;
        connection.busy_timeout(Duration::from_secs(2))?;
        connection.set_prepared_statement_cache_capacity(64);
        let (sync, erase, cache) = if is_durable {
            ("FULL", "ON", CACHE_KIB)
        } else {
            ("NORMAL", "FAST", LARGE_CACHE_KIB)
        };
        connection.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = {sync}; PRAGMA secure_delete = {erase};
             PRAGMA journal_size_limit = 16777216; PRAGMA cache_size = -{cache}; PRAGMA wal_autocheckpoint = 0;"
        ))?;
        Ok(Box::new(connection))
    })
}

impl Sql for Connection {
    fn execute(&mut self, statement: &str, args: &[Value<'_>]) -> Result<u64, StoreError> {
        Ok(self
            .prepare_cached(statement)?
            .execute(params_from_iter(args))? as u64)
    }

    fn query(&mut self, statement: &str, args: &[Value<'_>]) -> Result<Vec<Row>, StoreError> {
        let mut statement = self.prepare_cached(statement)?;
        let columns = statement.column_count();
        let rows = statement.query_map(params_from_iter(args), |row| {
            let values = (0..columns).map(|column| row.get_ref(column).map(owned));
            Ok(Row(values.collect::<Result<Vec<_>, _>>()?.into_iter()))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn script(&mut self, statements: &str) -> Result<(), StoreError> {
        // Only this spelling makes the key the row's own id, which saves an index.
        let statements = statements
            .replace(" BYTEA", " BLOB")
            .replace("BIGINT PRIMARY KEY", "INTEGER PRIMARY KEY");
        Ok(self.execute_batch(&statements)?)
    }

    fn begin(&mut self) -> Result<(), StoreError> {
        self.script("BEGIN IMMEDIATE")
    }

    fn set_large_cache(&mut self, is_wanted: bool) {
        let _ = self.script(&format!(
            "PRAGMA cache_size = -{}",
            if is_wanted {
                LARGE_CACHE_KIB
            } else {
                CACHE_KIB
            }
        ));
    }

    /// Copies a long write-ahead log into the file. What fails now is done after a later commit.
    fn after_commit(&mut self) {
        let waiting =
            self.prepare_cached("PRAGMA wal_checkpoint(NOOP)")
                .and_then(|mut statement| {
                    statement.query_row((), |row| Ok(row.get::<_, i64>(1)? - row.get::<_, i64>(2)?))
                });
        if waiting.is_ok_and(|pages| pages >= CHECKPOINT_PAGES) {
            let _ = self.script("PRAGMA wal_checkpoint(PASSIVE)");
        }
    }
}

fn owned(value: ValueRef<'_>) -> Value<'static> {
    match value {
        ValueRef::Null | ValueRef::Real(_) => Value::Int(None),
        ValueRef::Integer(number) => Value::Int(Some(number)),
        ValueRef::Text(text) => {
            Value::Text(Some(Cow::Owned(String::from_utf8_lossy(text).into_owned())))
        }
        ValueRef::Blob(bytes) => bytes.to_vec().into(),
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, to: Assign<'_>) -> rusqlite::Result<()> {
        match self {
            Self::Int(number) => number.to_sql(to),
            Self::Text(text) => text.as_deref().to_sql(to),
            Self::Blob(bytes) => bytes.as_deref().to_sql(to),
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        // SQLite does not say why it cannot open a file, so see whether any file can be opened.
        let lacks_files = error.sqlite_error_code() == Some(rusqlite::ErrorCode::CannotOpen)
            && std::fs::File::open("/dev/null").is_err_and(|cause| super::is_out_of_files(&cause));
        if lacks_files {
            Self::Busy
        } else {
            Self::Unavailable(error.to_string())
        }
    }
}
