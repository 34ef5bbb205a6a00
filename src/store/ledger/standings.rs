//! Failures, lockouts and revocations.

use super::Tx;
use super::known::Notice;
use crate::hold::standing::Standing;
use crate::store::StoreError;
use crate::store::history::Key;
use crate::store::sql::args;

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
        let now = self.now;
        self.change_standing(app, user, |standing| standing.marks.revoked_at = now)?;
        for mut hold in self.open_holds_of(app, user)? {
            if hold.cancel(cause, now).is_ok() {
                self.save_hold(&hold)?;
            }
        }
        Ok(())
    }

    pub(super) fn recall_marks(&mut self) -> Result<(), StoreError> {
        for mut row in self.sql.query("SELECT id, data FROM standings WHERE marked_until > ?1", args![self.now])? {
            let id = row.text()?;
            let standing: Standing = self.open("standings", &id, row.blob()?)?;
            let (app, user) = id.split_once('/').unwrap_or_default();
            self.notices.push(Notice::Marks(Key::of(app, user).0, standing.marks));
        }
        Ok(())
    }
}
