//! Biometric checks that are running at a vendor.

use super::{Swept, Tx};
use crate::domain::biometric::check::Check;
use crate::store::StoreError;
use crate::store::sql::{Row, Value, args};
use crate::util::clock::DAY;

impl Tx<'_> {
    pub(crate) fn check(&mut self, id: &str) -> Result<Option<Check>, StoreError> {
        Ok(self.checks_where("id = ?1", args![id])?.pop())
    }

    pub(crate) fn check_of_session(
        &mut self,
        app: &str,
        provider: &str,
        id: &str,
    ) -> Result<Option<Check>, StoreError> {
        let clause = "session = ?1 AND app = ?2 AND provider = ?3 ORDER BY created DESC LIMIT 1";
        Ok(self.checks_where(clause, args![id, app, provider])?.pop())
    }

    pub(crate) fn latest_check(
        &mut self,
        hold: &str,
        provider: &str,
    ) -> Result<Option<Check>, StoreError> {
        Ok(self
            .checks_where(
                "hold = ?1 AND provider = ?2 ORDER BY created DESC LIMIT 1",
                args![hold, provider],
            )?
            .pop())
    }

    /// The apps and providers that have a poll due.
    pub(crate) fn providers_due(&mut self) -> Result<Vec<(String, String)>, StoreError> {
        let rows = self.sql.query(
            "SELECT DISTINCT app, provider FROM checks WHERE due <= ?1",
            args![self.now],
        )?;
        rows.into_iter()
            .map(|mut row| Ok((row.text()?, row.text()?)))
            .collect()
    }

    /// The longest overdue first.
    pub(crate) fn checks_due(
        &mut self,
        app: &str,
        provider: &str,
        max: usize,
    ) -> Result<Vec<Check>, StoreError> {
        let clause = "due <= ?1 AND app = ?2 AND provider = ?3 ORDER BY due LIMIT ?4";
        self.checks_where(clause, args![self.now, app, provider, max as i64])
    }

    fn checks_where(&mut self, clause: &str, args: &[Value<'_>]) -> Result<Vec<Check>, StoreError> {
        let rows = self
            .sql
            .query(&format!("SELECT id, data FROM checks WHERE {clause}"), args)?;
        rows.into_iter()
            .map(|mut row: Row| self.open("checks", &row.text()?, row.blob()?))
            .collect()
    }

    /// It is kept for a day after its last change, since an analysis can come late.
    pub(crate) fn save_check(&mut self, check: &Check) -> Result<(), StoreError> {
        let data = self.seal("checks", &check.id, check)?;
        self.sql.execute(
            "INSERT INTO checks (id, app, subject, provider, hold, session, due, created, expires, data)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10) ON CONFLICT (id) DO UPDATE
             SET session = excluded.session, due = excluded.due, expires = excluded.expires, data = excluded.data",
            args![
                &check.id,
                &check.app,
                &check.user,
                &check.provider,
                &check.hold,
                check.session.as_deref(),
                check.due,
                check.created,
                self.now + DAY,
                data
            ],
        )?;
        Ok(())
    }

    pub(crate) fn drop_old_checks(&mut self) -> Result<Swept, StoreError> {
        self.delete_expired("checks", "id")
    }
}
