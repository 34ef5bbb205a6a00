//! Removes expired rows, in batches that never hold up the writer for long.

use super::{Ledger, Tx};
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;

/// The most rows of one table that a batch removes.
pub(super) const SWEEP_BATCH: i64 = 200;

/// Whether a batch has finished the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Swept {
    Done,
    /// The batch was full, so another may find more.
    More,
}

impl Swept {
    /// The result of a batch that dealt with this many rows.
    pub(super) fn after(rows: u64) -> Self {
        if rows == SWEEP_BATCH.unsigned_abs() {
            Self::More
        } else {
            Self::Done
        }
    }

    /// Done only if each of `batches` is.
    pub(super) fn all(batches: &[Self]) -> Self {
        if batches.contains(&Self::More) {
            Self::More
        } else {
            Self::Done
        }
    }

    pub(crate) fn has_more(self) -> bool {
        self == Self::More
    }
}

impl Ledger {
    /// Ends the holds whose time is up, and drops what no longer matters.
    pub(crate) async fn sweep(&self) -> Result<(), StoreError> {
        self.cache.remove_expired(Time::now(), Time::earliest());
        if self.read(|tx| tx.has_expired_rows()).await? {
            while self.write(|tx| tx.sweep()).await?.has_more() {}
        }
        if self.cache.keys.load().has_retired_keys(Time::now()) {
            self.write(|tx| tx.drop_retired_keys()).await?;
        }
        self.reschedule().await
    }
}

impl Tx<'_> {
    fn has_expired_rows(&mut self) -> Result<bool, StoreError> {
        let statement =
            "SELECT CAST(1 AS BIGINT) WHERE EXISTS (SELECT 1 FROM holds WHERE is_open = 1 AND expires <= ?1)
            OR EXISTS (SELECT 1 FROM held WHERE expires <= ?1)
            OR EXISTS (SELECT 1 FROM sessions WHERE expires <= ?1 AND (state <> 'withheld' OR expires <= ?2))
            OR EXISTS (SELECT 1 FROM standings WHERE expires <= ?2)";
        Ok(self
            .sql
            .row(statement, args![self.now, Time::earliest()])?
            .is_some())
    }

    /// Revocations, lockouts and withheld cookies protect users, so they expire by
    /// [`Time::earliest`]: a forward step of the clock may be a mistake.
    fn sweep(&mut self) -> Result<Swept, StoreError> {
        let now = self.now;
        let earliest = Time::earliest();
        let tables = [
            self.expire_holds()?,
            self.delete_batch(
                "sessions",
                "cookie",
                "expires <= ?1 AND state <> 'withheld'",
                now,
            )?,
            self.delete_batch("sessions", "cookie", "expires <= ?1", earliest)?,
            self.delete_batch("standings", "id", "expires <= ?1", earliest)?,
        ];
        Ok(Swept::all(&tables))
    }

    /// Deletes a batch of the rows whose `expires` has passed.
    pub(super) fn delete_expired(
        &mut self,
        table: &'static str,
        key: &'static str,
    ) -> Result<Swept, StoreError> {
        self.delete_batch(table, key, "expires <= ?1", self.now)
    }

    /// Deletes a batch of the rows that meet `condition`, in which `?1` is `time`.
    pub(super) fn delete_batch(
        &mut self,
        table: &'static str,
        key: &'static str,
        condition: &'static str,
        time: Time,
    ) -> Result<Swept, StoreError> {
        let statement = format!(
            "DELETE FROM {table} WHERE {key} IN (SELECT {key} FROM {table} WHERE {condition} LIMIT {SWEEP_BATCH})"
        );
        let deleted = self.sql.execute(&statement, args![time])?;
        Ok(Swept::after(deleted))
    }
}
