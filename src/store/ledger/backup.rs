//! The ledger as the commands that copy it see it: one connection, and transactions of any length.

mod refill;
pub(crate) mod rewound;
pub(crate) mod root;
pub(crate) mod tables;

use super::{MIGRATIONS, Tx};
use crate::domain::token::vault::Vault;
use crate::store::sql::Sql;
use crate::store::{StoreError, database};
use crate::util::clock::Time;

/// The schema version of this release.
pub(crate) const SCHEMA: usize = MIGRATIONS.len();

/// A command's own connection to the ledger. Every call blocks.
pub(crate) struct LedgerConnection {
    sql: Box<dyn Sql>,
    is_embedded: bool,
}

impl LedgerConnection {
    pub(crate) fn new(sql: Box<dyn Sql>, is_embedded: bool) -> Self {
        Self { sql, is_embedded }
    }

    /// For statements that commit one by one, and are safe to repeat.
    pub(crate) fn autocommit(&mut self) -> &mut dyn Sql {
        &mut *self.sql
    }

    /// Zero for a database that has no ledger yet.
    pub(crate) fn version(&mut self) -> Result<usize, StoreError> {
        let exists = match self.is_embedded {
            true => "SELECT COUNT(*) FROM sqlite_schema WHERE name = 'schema_version'",
            false => "SELECT COUNT(to_regclass('schema_version'))",
        };
        let found = match self.sql.number(exists, &[])? {
            0 => 0,
            _ => self
                .sql
                .number("SELECT MAX(version) FROM schema_version", &[])?,
        };
        let newer = StoreError::Newer {
            name: "ledger",
            found,
            known: SCHEMA as i64,
        };
        usize::try_from(found)
            .ok()
            .filter(|found| *found <= SCHEMA)
            .ok_or(newer)
    }

    pub(crate) fn upgrade(&mut self) -> Result<(), StoreError> {
        database::migrate("ledger", &mut *self.sql, &MIGRATIONS)
    }

    /// Runs `work` on the ledger as it is at one instant. Writers go on meanwhile.
    pub(crate) fn snapshot<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        self.sql.script(if self.is_embedded {
            "BEGIN"
        } else {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        })?;
        self.finish(work)
    }

    /// Runs `work` while no other writer does. It is durable on return, and undone if it fails.
    pub(crate) fn atomically<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        self.sql.begin()?;
        let value = self.finish(work)?;
        self.sql.after_commit();
        Ok(value)
    }

    fn finish<T, E: From<StoreError>>(
        &mut self,
        work: impl FnOnce(&mut dyn Sql) -> Result<T, E>,
    ) -> Result<T, E> {
        let result = work(&mut *self.sql);
        if result.is_err() {
            let _ = self.sql.script("ROLLBACK");
            return result;
        }
        // In a transaction that PostgreSQL has aborted, a commit alone would seem to work.
        self.sql.script("SELECT 1; COMMIT")?;
        result
    }
}

impl<'a> Tx<'a> {
    /// A transaction whose changes do not go to the change feed. It must not change anything that a
    /// running gateway has cached.
    pub(crate) fn without_feed(sql: &'a mut dyn Sql, vault: &'a Vault) -> Self {
        Self {
            sql,
            vault,
            now: Time::now(),
            updates: Vec::new(),
            sign_outs: None,
        }
    }
}

/// Whether the ledger has anything besides what a gateway writes just by starting.
pub(crate) fn is_used(sql: &mut dyn Sql) -> Result<bool, StoreError> {
    let tables = [
        "users",
        "holds",
        "sessions",
        "standings",
        "events",
        "tallies",
        "admin_tokens",
    ];
    let any = tables
        .map(|table| format!("EXISTS (SELECT 1 FROM {table})"))
        .join(" OR ");
    Ok(sql
        .row(&format!("SELECT CAST(1 AS BIGINT) WHERE {any}"), &[])?
        .is_some())
}
