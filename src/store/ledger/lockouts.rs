//! Each user's lockout state: failed attempts, lockouts and revocations. Its table is `standings`.

use std::time::Duration;

use super::Tx;
use super::cache::CacheUpdate;
use crate::domain::lockout::LockoutState;
use crate::store::StoreError;
use crate::store::history::Key;
use crate::store::sql::args;
use crate::util::clock::Time;

impl Tx<'_> {
    pub(crate) fn lockout_state(
        &mut self,
        app: &str,
        user: &str,
    ) -> Result<LockoutState, StoreError> {
        let id = format!("{app}/{user}");
        let row = self
            .sql
            .row("SELECT data FROM standings WHERE id = ?1", args![&id])?;
        row.map_or(Ok(LockoutState::default()), |mut row| {
            self.open("standings", &id, row.blob()?)
        })
    }

    pub(crate) fn change_lockout_state<T>(
        &mut self,
        app: &str,
        user: &str,
        change: impl FnOnce(&mut LockoutState) -> T,
    ) -> Result<T, StoreError> {
        let before = self.lockout_state(app, user)?;
        let mut lockout_state = before.clone();
        let result = change(&mut lockout_state);
        if lockout_state != before {
            let id = format!("{app}/{user}");
            let data = self.seal("standings", &id, &lockout_state)?;
            self.sql.execute(
                "INSERT INTO standings (id, marked_until, expires, data) VALUES (?1, ?2, ?3, ?4) ON CONFLICT (id)
                 DO UPDATE SET marked_until = excluded.marked_until, expires = excluded.expires, data = excluded.data",
                args![&id, lockout_state.flags.matters_until(), lockout_state.matters_until(), data],
            )?;
        }
        if lockout_state.flags != before.flags {
            self.updates.push(CacheUpdate::UserFlags(
                Key::of(app, user).0,
                lockout_state.flags,
            ));
        }
        Ok(result)
    }

    /// Ends the user's freshness, and cancels their open holds.
    pub(crate) fn revoke(&mut self, app: &str, user: &str, cause: &str) -> Result<(), StoreError> {
        let revoked_at = self.next_revocation(app, user)?;
        self.change_lockout_state(app, user, |lockout_state| {
            lockout_state.flags.revoked_at = revoked_at
        })?;
        for mut hold in self.holds_where(
            "WHERE app = ?1 AND subject = ?2 AND is_open = 1",
            args![app, user],
        )? {
            // One that is too late to cancel is saved as expired, so that no clock set back can open it again.
            let _ = hold.cancel(cause, self.now);
            self.save_hold(&hold)?;
        }
        Ok(())
    }

    /// The latest revocation that holds for a user: their own, or that of a restored ledger.
    pub(crate) fn last_revocation(&mut self, app: &str, user: &str) -> Result<Time, StoreError> {
        Ok(self
            .lockout_state(app, user)?
            .flags
            .revoked_at
            .max(self.rewound_at()?))
    }

    /// The time for a new revocation. Whatever the clock says, it is later than the last one, and not
    /// before any of the user's verifications, so it is kept for as long as one could be fresh.
    pub(super) fn next_revocation(&mut self, app: &str, user: &str) -> Result<Time, StoreError> {
        let statement = "SELECT MAX(time) FROM attempts WHERE subject = ?1 AND app = ?2";
        let last_attempt = Time(self.sql.number(statement, args![user, app])?);
        let after_last = self.last_revocation(app, user)? + Duration::from_millis(1);
        Ok(Time::latest().max(last_attempt).max(after_last))
    }

    /// The same for a revocation that holds for everyone.
    pub(super) fn next_general_revocation(&mut self) -> Result<Time, StoreError> {
        let mut last = self.rewound_at()?;
        for mut row in self.sql.query(
            "SELECT id, data FROM standings WHERE marked_until > ?1",
            args![self.now],
        )? {
            let lockout_state: LockoutState = self.open("standings", &row.text()?, row.blob()?)?;
            last = last.max(lockout_state.flags.revoked_at);
        }
        let last_attempt = Time(self.sql.number("SELECT MAX(time) FROM attempts", &[])?);
        Ok(self
            .now
            .max(last_attempt)
            .max(last + Duration::from_millis(1)))
    }

    pub(super) fn load_flags(&mut self) -> Result<(), StoreError> {
        let statement = "SELECT id, data FROM standings WHERE marked_until > ?1";
        for mut row in self.sql.query(statement, args![Time::earliest()])? {
            let id = row.text()?;
            let lockout_state: LockoutState = self.open("standings", &id, row.blob()?)?;
            let (app, user) = id.split_once('/').unwrap_or_default();
            self.updates.push(CacheUpdate::UserFlags(
                Key::of(app, user).0,
                lockout_state.flags,
            ));
        }
        Ok(())
    }
}
