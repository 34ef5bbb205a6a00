//! Failures, lockouts and revocations.

use std::time::Duration;

use super::Tx;
use super::cache::Notice;
use crate::domain::lockout::Standing;
use crate::store::StoreError;
use crate::store::history::Key;
use crate::store::sql::args;
use crate::util::clock::Time;

impl Tx<'_> {
    pub(crate) fn standing(&mut self, app: &str, user: &str) -> Result<Standing, StoreError> {
        let id = format!("{app}/{user}");
        let row = self.sql.row("SELECT data FROM standings WHERE id = ?1", args![&id])?;
        row.map_or(Ok(Standing::default()), |mut row| self.open("standings", &id, row.blob()?))
    }

    pub(crate) fn change_standing<T>(
        &mut self,
        app: &str,
        user: &str,
        change: impl FnOnce(&mut Standing) -> T,
    ) -> Result<T, StoreError> {
        let before = self.standing(app, user)?;
        let mut standing = before.clone();
        let result = change(&mut standing);
        if standing != before {
            let id = format!("{app}/{user}");
            let data = self.seal("standings", &id, &standing)?;
            self.sql.execute(
                "INSERT INTO standings (id, marked_until, expires, data) VALUES (?1, ?2, ?3, ?4) ON CONFLICT (id)
                 DO UPDATE SET marked_until = excluded.marked_until, expires = excluded.expires, data = excluded.data",
                args![&id, standing.marks.matter_until(), standing.matters_until(), data],
            )?;
        }
        if standing.marks != before.marks {
            self.notices.push(Notice::Marks(Key::of(app, user).0, standing.marks));
        }
        Ok(result)
    }

    /// Ends the user's freshness, and cancels their open holds.
    pub(crate) fn revoke(&mut self, app: &str, user: &str, cause: &str) -> Result<(), StoreError> {
        let revoked_at = self.next_revocation(app, user)?;
        self.change_standing(app, user, |standing| standing.marks.revoked_at = revoked_at)?;
        for mut hold in self.holds_where("WHERE app = ?1 AND subject = ?2 AND is_open = 1", args![app, user])? {
            // One that is too late to cancel is saved as expired, so that no clock set back can open it again.
            let _ = hold.cancel(cause, self.now);
            self.save_hold(&hold)?;
        }
        Ok(())
    }

    /// The latest revocation that holds for a user: their own, or that of a restored ledger.
    pub(crate) fn last_revocation(&mut self, app: &str, user: &str) -> Result<Time, StoreError> {
        Ok(self.standing(app, user)?.marks.revoked_at.max(self.rewound_at()?))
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
        for mut row in self.sql.query("SELECT id, data FROM standings WHERE marked_until > ?1", args![self.now])? {
            let standing: Standing = self.open("standings", &row.text()?, row.blob()?)?;
            last = last.max(standing.marks.revoked_at);
        }
        let last_attempt = Time(self.sql.number("SELECT MAX(time) FROM attempts", &[])?);
        Ok(self.now.max(last_attempt).max(last + Duration::from_millis(1)))
    }

    pub(super) fn recall_marks(&mut self) -> Result<(), StoreError> {
        let statement = "SELECT id, data FROM standings WHERE marked_until > ?1";
        for mut row in self.sql.query(statement, args![Time::earliest()])? {
            let id = row.text()?;
            let standing: Standing = self.open("standings", &id, row.blob()?)?;
            let (app, user) = id.split_once('/').unwrap_or_default();
            self.notices.push(Notice::Marks(Key::of(app, user).0, standing.marks));
        }
        Ok(())
    }
}
