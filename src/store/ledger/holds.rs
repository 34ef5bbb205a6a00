//! Holds: storing them, listing them and expiring them.

use super::cache::{CacheUpdate, HoldChange};
use super::messages::HELD_BYTES;
pub(crate) use super::messages::Message;
use super::{SWEEP_BATCH, Swept, Tx};
use crate::domain::audit::AuditRecord;
use crate::domain::fraud::tally::Tally;
use crate::domain::hold::{Hold, State};
use crate::store::StoreError;
use crate::store::sql::{Filter, Page, Row, Value, args};

/// What is already held, before one more hold is added.
pub(crate) struct Usage {
    pub(crate) holds: usize,
    pub(crate) bytes: usize,
    pub(crate) bytes_in_all: usize,
}

#[derive(Default)]
pub(crate) struct HoldFilter {
    pub(crate) apps: Option<Vec<String>>,
    pub(crate) user: Option<String>,
    pub(crate) state: Option<State>,
    pub(crate) oldest_first: bool,
}

impl Tx<'_> {
    pub(crate) fn hold(&mut self, id: &str) -> Result<Option<Hold>, StoreError> {
        Ok(self.holds_where("WHERE id = ?1", args![id])?.pop())
    }

    pub(crate) fn hold_of_decision(&mut self, decision: &str) -> Result<Option<Hold>, StoreError> {
        Ok(self
            .holds_where("WHERE decision = ?1", args![decision])?
            .pop())
    }

    /// The open holds of the same request, the newest first.
    pub(crate) fn holds_of_request(
        &mut self,
        quota: &str,
        fingerprint: &[u8; 16],
    ) -> Result<Vec<Hold>, StoreError> {
        let clause = "WHERE is_open = 1 AND quota = ?1 AND fingerprint = ?2 AND expires > ?3 ORDER BY created DESC";
        self.holds_where(clause, args![quota, fingerprint, self.now])
    }

    pub(crate) fn open_holds_of(&mut self, app: &str, user: &str) -> Result<Vec<Hold>, StoreError> {
        let clause =
            "WHERE app = ?1 AND subject = ?2 AND is_open = 1 AND expires > ?3 ORDER BY created";
        self.holds_where(clause, args![app, user, self.now])
    }

    /// Some of the verified holds that the gateway is to release by itself.
    pub(crate) fn self_releasing(&mut self) -> Result<Vec<Hold>, StoreError> {
        self.holds_where(
            "WHERE state = 'verified' AND self_release = 1 AND expires > ?1 ORDER BY random() LIMIT 32",
            args![self.now],
        )
    }

    /// Ends and removes every hold of a user.
    pub(super) fn erase_holds(&mut self, app: &str, user: &str) -> Result<(), StoreError> {
        for mut row in self.sql.query(
            "DELETE FROM holds WHERE app = ?1 AND subject = ?2 RETURNING id",
            args![app, user],
        )? {
            let id = row.text()?;
            self.erase_message(&id)?;
            self.take_answer(&id)?;
        }
        Ok(())
    }

    /// A page of holds, and how many there are.
    pub(crate) fn holds(
        &mut self,
        wanted: &HoldFilter,
        page: Page,
    ) -> Result<(Vec<Hold>, i64), StoreError> {
        // A hold whose time is up counts as expired, even before the sweep has marked it so.
        let is_expired = wanted.state == Some(State::Expired);
        let is_open = wanted.state.is_some_and(|state| state.is_open());
        let stored_state = if is_expired { None } else { wanted.state };
        let filter = Filter::default()
            .among("app", wanted.apps.as_deref())
            .and("subject = ?", wanted.user.as_deref())
            .and("state = ?", stored_state.map(State::name))
            .and("expires > ?", is_open.then_some(self.now))
            .and(
                "(state = 'expired' OR (is_open = 1 AND expires <= ?))",
                is_expired.then_some(self.now),
            );
        let clause = filter.clause();
        let order = if wanted.oldest_first { "ASC" } else { "DESC" };
        let holds = self.holds_where(
            &format!("{clause} ORDER BY created {order} {page}"),
            &filter.args,
        )?;
        let total = self.sql.number(
            &format!("SELECT COUNT(*) FROM holds {clause}"),
            &filter.args,
        )?;
        Ok((holds, total))
    }

    pub(super) fn holds_where(
        &mut self,
        clause: &str,
        args: &[Value<'_>],
    ) -> Result<Vec<Hold>, StoreError> {
        let rows = self
            .sql
            .query(&format!("SELECT id, data FROM holds {clause}"), args)?;
        rows.into_iter()
            .map(|mut row: Row| self.open("holds", &row.text()?, row.blob()?))
            .collect()
    }

    pub(crate) fn usage(&mut self, quota: &str) -> Result<Usage, StoreError> {
        let statement = "SELECT COUNT(*), CAST(SUM(size) AS BIGINT) FROM holds WHERE is_open = 1 AND quota = ?1 AND expires > ?2";
        let mut row = self.sql.row(statement, args![quota, self.now])?;
        let mut next = || row.as_mut().and_then(Row::maybe_int).unwrap_or(0) as usize;
        let in_all = self.sql.number(
            "SELECT value FROM counters WHERE name = ?1",
            args![HELD_BYTES],
        )?;
        Ok(Usage {
            holds: next(),
            bytes: next(),
            bytes_in_all: in_all as usize,
        })
    }

    pub(crate) fn add_hold(
        &mut self,
        hold: &Hold,
        quota: &str,
        fingerprint: &[u8; 16],
        message: &Message,
    ) -> Result<(), StoreError> {
        let about = &hold.about;
        let data = self.seal("holds", &hold.id, hold)?;
        self.sql.execute(
            "INSERT INTO holds (id, app, subject, decision, state, is_open, quota, fingerprint, size, created, expires, data, self_release)
             VALUES (?1, ?2, ?3, ?4, ?5, 1, ?6, ?7, ?8, ?9, ?10, ?11, ?12)",
            args![
                &hold.id, &about.app, &about.user, &about.decision, hold.state(hold.created).name(), quota, fingerprint,
                message.size() as i64, hold.created, hold.expires, data, about.self_release ],
        )?;
        self.keep_message(&hold.id, message)?;
        self.hold_changed(hold)
    }

    /// Stores a hold's new state. If that ends it, its message is erased in the same step.
    pub(crate) fn save_hold(&mut self, hold: &Hold) -> Result<(), StoreError> {
        let mut hold = hold.clone();
        hold.persist_expiry(self.now);
        // An analyst's approval, which has not been through a verifier.
        if hold.last_revocation.is_none() && hold.state(self.now) == State::Verified {
            hold.last_revocation = Some(self.last_revocation(&hold.about.app, &hold.about.user)?);
        }
        let state = hold.state(self.now);
        let data = self.seal("holds", &hold.id, &hold)?;
        let before = self
            .sql
            .row("SELECT state FROM holds WHERE id = ?1", args![&hold.id])?
            .and_then(|mut row| row.maybe_text());
        self.sql.execute(
            "UPDATE holds SET state = ?2, is_open = ?3, expires = ?4, data = ?5 WHERE id = ?1",
            args![&hold.id, state.name(), state.is_open(), hold.expires, data],
        )?;
        if !state.is_open() {
            self.erase_message(&hold.id)?;
        }
        if before.as_deref() == Some(state.name()) {
            Ok(())
        } else {
            self.hold_changed(&hold)
        }
    }

    /// Every new hold, and every change of state, passes here.
    fn hold_changed(&mut self, hold: &Hold) -> Result<(), StoreError> {
        let change = HoldChange {
            id: hold.id.clone(),
            app: hold.about.app.clone(),
            state: hold.state(self.now),
        };
        self.updates.push(CacheUpdate::Hold(change.into()));
        for tally in Tally::of_hold(hold, self.now) {
            self.add_tally(&tally)?;
        }
        self.audit(AuditRecord::of_hold(hold, self.now))
    }

    /// Ends a batch of holds whose time is up, and erases answers that nobody collected.
    pub(super) fn expire_holds(&mut self) -> Result<Swept, StoreError> {
        let expired = self.holds_where(
            "WHERE is_open = 1 AND expires <= ?1 LIMIT ?2",
            args![self.now, SWEEP_BATCH],
        )?;
        for hold in &expired {
            self.save_hold(hold)?;
        }
        for mut row in self.sql.query(
            "SELECT id FROM held WHERE expires <= ?1 LIMIT ?2",
            args![self.now, SWEEP_BATCH],
        )? {
            self.erase_message(&row.text()?)?;
        }
        Ok(Swept::after(expired.len() as u64))
    }
}
