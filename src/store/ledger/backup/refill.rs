//! Puts a backup's records back into the ledger that it was taken from, which has been in use
//! since.
//!
//! That ledger knows what was spent, so it stays the authority on holds, sessions, lockout state,
//! keys and tokens. Nothing in the ledger cache changes, which is why gateways may be running.

use super::rewound::void_written_codes;
use super::tables::{Rows, Table};
use crate::domain::audit::Link;
use crate::domain::factors::Factors;
use crate::store::ledger::fraud::audit::START;
use crate::store::sql::args;
use crate::store::{StoreError, Tx};

/// The tables of records, which get back the rows that they have lost.
const RECORDS: [&str; 4] = ["attempts", "events", "holds", "verdicts"];

impl Rows {
    pub(crate) fn is_refilled(&self) -> bool {
        self.table == "users" || RECORDS.contains(&self.table.as_str())
    }
}

impl Tx<'_> {
    /// Whether this ledger's audit trail passes through `head`.
    pub(crate) fn follows(&mut self, head: Link) -> Result<bool, StoreError> {
        let start = self.audit_end(START)?;
        if head.id <= start.id {
            return Ok(head.id < start.id || head == start);
        }
        let row = self
            .sql
            .row("SELECT hash FROM audit WHERE id = ?1", args![head.id])?;
        Ok(row
            .map(|mut row| row.blob())
            .transpose()?
            .is_some_and(|hash| hash == head.hash))
    }

    /// Returns the number of rows that were put back.
    pub(crate) fn refill(&mut self, tables: &[Table], rows: &Rows) -> Result<u64, StoreError> {
        if rows.table == "users" {
            self.refill_users(rows)?;
            return Ok(rows.count());
        }
        let added = rows.insert(self.sql, tables, "ON CONFLICT DO NOTHING RETURNING id")?;
        let count = added.len() as u64;
        for mut row in added {
            if rows.table == "holds" {
                self.doubt_hold(&row.text()?)?;
                continue;
            }
            // Each of the others takes its ids from the counter of its own name.
            let id = row.int()?;
            self.raise_counter(&rows.table, id)?;
            if rows.table == "events"
                && let Some(event) = self.event(id)?
            {
                self.count_event(&event, 1)?;
            }
        }
        Ok(count)
    }

    fn refill_users(&mut self, rows: &Rows) -> Result<(), StoreError> {
        for mut row in rows.select(&["app", "subject", "data"]) {
            let app = row.text()?;
            let user = row.text()?;
            let mut factors: Factors = self.open("users", &format!("{app}/{user}"), row.blob()?)?;
            let live = self.factors(&app, &user)?.unwrap_or_default();
            if let Some(mut totp) = factors.totp.take() {
                totp.spend_present(self.now);
                factors.totp = Some(totp.succeed(live.totp));
            }
            for passkey in &mut factors.passkeys {
                // The live record has the signature counter.
                if let Some(same) = live
                    .passkeys
                    .iter()
                    .find(|other| other.id() == passkey.id())
                {
                    passkey.clone_from(same);
                }
            }
            void_written_codes(&mut factors);
            factors.invitation = live.invitation;
            if !live.recovery.is_empty() {
                factors.recovery = live.recovery;
            }
            self.save_factors(&app, &user, &factors)?;
        }
        Ok(())
    }
}
