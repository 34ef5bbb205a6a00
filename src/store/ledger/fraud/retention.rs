//! Removing what is too old to keep, and what is about an erased user.

use std::time::Duration;

use super::{Query, Tx};
use crate::domain::fraud::event::Event;
use crate::store::StoreError;
use crate::store::ledger::{SWEEP_BATCH, Swept};
use crate::store::sql::args;
use crate::util::clock::Time;

/// How long each kind of record is kept.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub(crate) events: Duration,
    pub(crate) attempts: Duration,
    pub(crate) holds: Duration,
    pub(crate) audit: Duration,
}

impl Retention {
    pub(crate) fn shortest(self) -> Duration {
        self.events
            .min(self.attempts)
            .min(self.holds)
            .min(self.audit)
    }
}

impl Tx<'_> {
    /// Removes a batch of each kind. Ages go by [`Time::earliest`], since a forward step of the
    /// clock may be a mistake, and a pruned audit trail cannot be brought back.
    pub(crate) fn prune(&mut self, keep: Retention) -> Result<Swept, StoreError> {
        let now = Time::earliest();
        let events: Vec<Event> = self.listed(
            "WHERE time < ?1 ORDER BY time LIMIT ?2",
            args![now - keep.events, SWEEP_BATCH],
        )?;
        for event in &events {
            self.remove_event(event)?;
        }
        let old_holds = "is_open = 0 AND created < ?1 AND expires < ?1";
        let swept = Swept::all(&[
            Swept::after(events.len() as u64),
            self.delete_batch("verdicts", "id", "time < ?1", now - keep.events)?,
            self.delete_batch("attempts", "id", "time < ?1", now - keep.attempts)?,
            self.delete_batch("holds", "id", old_holds, now - keep.holds)?,
            self.prune_audit(now - keep.audit)?,
            self.delete_expired("console_sessions", "hash")?,
        ]);
        if swept == Swept::Done {
            self.prune_tallies(now - keep.events)?;
        }
        Ok(swept)
    }

    pub(crate) fn erase_fraud_records(&mut self, app: &str, user: &str) -> Result<(), StoreError> {
        let about = Query::about(app, user);
        self.each_of(&about, |tx, event| tx.remove_event(&event))?;
        self.each_of(&about, Self::blank_audit)?;
        for table in ["verdicts", "attempts"] {
            self.sql.execute(
                &format!("DELETE FROM {table} WHERE app = ?1 AND subject = ?2"),
                args![app, user],
            )?;
        }
        Ok(())
    }
}
