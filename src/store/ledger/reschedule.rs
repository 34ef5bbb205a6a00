//! Repairs stored schedules after the clock has stepped back.
//!
//! A row that was written in what is now the future would wait for the clock to catch up. The rows
//! themselves show this, so it also works across a restart and for another node's rows.

use std::time::Duration;

use super::{Ledger, SWEEP_BATCH, Tx};
use crate::domain::outbox::MAX_BACKOFF;
use crate::store::StoreError;
use crate::store::sql::Value;
use crate::util::clock::{DAY, MINUTE};

/// Nodes' clocks may differ by this much without one undoing another's schedule.
const TOLERANCE: Duration = Duration::from_secs(15);
/// Nothing in a provider's call budget lasts this long.
const LONGEST_BUDGET: Duration = MINUTE.saturating_mul(6);

// In each condition, `?1` is the present and `?2` is that plus the tolerance.

/// Added in the future, or put off for longer than any wait.
fn outbox() -> String {
    format!(
        "due > ?2 AND (created > ?2 OR due > ?2 + {})",
        MAX_BACKOFF.as_millis()
    )
}

/// Saved in the future: a check expires a day after it was last saved.
fn checks() -> String {
    format!("due > ?1 AND expires > ?2 + {}", DAY.as_millis())
}

/// Providers' call budgets are the lockout states whose app has an empty name.
fn budgets() -> String {
    format!(
        "id >= '/' AND id < '0' AND expires > ?2 + {}",
        LONGEST_BUDGET.as_millis()
    )
}

/// Made further in the future than it was meant to last.
const HOLDS: &str = "is_open = 1 AND created > ?2 AND created - ?1 > expires - created";

impl Ledger {
    pub(super) async fn reschedule(&self) -> Result<(), StoreError> {
        if self.read(|tx| tx.has_rows_from_the_future()).await? {
            self.write(|tx| tx.reschedule()).await?;
        }
        Ok(())
    }
}

impl Tx<'_> {
    fn present(&self) -> [Value<'static>; 2] {
        [self.now.into(), (self.now + TOLERANCE).into()]
    }

    fn has_rows_from_the_future(&mut self) -> Result<bool, StoreError> {
        let tables = [
            ("outbox", outbox()),
            ("checks", checks()),
            ("standings", budgets()),
            ("holds", HOLDS.into()),
        ];
        let any = tables
            .map(|(table, condition)| format!("EXISTS (SELECT 1 FROM {table} WHERE {condition})"));
        let statement = format!("SELECT CAST(1 AS BIGINT) WHERE {}", any.join(" OR "));
        let present = self.present();
        Ok(self.sql.row(&statement, &present)?.is_some())
    }

    fn reschedule(&mut self) -> Result<(), StoreError> {
        let present = self.present();
        let created = "CASE WHEN created > ?1 THEN ?1 ELSE created END";
        self.sql.execute(
            &format!(
                "UPDATE outbox SET due = ?1, created = {created} WHERE {}",
                outbox()
            ),
            &present,
        )?;
        let day = DAY.as_millis();
        self.sql.execute(
            &format!(
                "UPDATE checks SET due = ?1, expires = ?1 + {day} WHERE {}",
                checks()
            ),
            &present,
        )?;
        self.sql.execute(
            &format!("DELETE FROM standings WHERE {}", budgets()),
            &present,
        )?;
        for mut hold in self.holds_where(&format!("WHERE {HOLDS} LIMIT {SWEEP_BATCH}"), &present)? {
            hold.expires = self.now;
            self.save_hold(&hold)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::sql::args;
    use crate::util::clock::HOUR;

    #[tokio::test]
    async fn polls_and_their_budget_go_on_after_a_step_back_and_other_allowances_stay() {
        let folder = tempfile::tempdir().unwrap();
        let ledger = Ledger::embedded(&folder.path().join("ledger"), &[7; 32], MINUTE)
            .await
            .unwrap();
        let test = |tx: &mut Tx<'_>| {
            let before = tx.now;
            let check =
                "INSERT INTO checks (id, app, subject, provider, hold, due, created, expires, data)
                VALUES ('c', 'bank', 'ann', 'face', 'h', ?1, ?2, ?3, '')";
            tx.sql
                .execute(check, args![before + MINUTE, before, before + DAY])?;
            for app in ["", "bank"] {
                tx.change_lockout_state(app, "name", |lockout_state| {
                    lockout_state.take("calls", 1, MINUTE, before)
                })?
                .unwrap();
            }
            assert!(!tx.has_rows_from_the_future()?);

            tx.now = before - HOUR;
            assert!(tx.has_rows_from_the_future()?);
            tx.reschedule()?;
            assert!(!tx.has_rows_from_the_future()?);
            assert_eq!(
                tx.providers_due()?,
                [("bank".to_owned(), "face".to_owned())]
            );
            assert_eq!(tx.lockout_state("", "name")?.used("calls", tx.now), 0);
            assert_eq!(tx.lockout_state("bank", "name")?.used("calls", tx.now), 1);
            Ok::<_, StoreError>(())
        };
        ledger.write(test).await.unwrap();
    }
}
