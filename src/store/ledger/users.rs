//! Users and their factors.

use super::Tx;
use crate::domain::factors::Factors;
use crate::domain::lockout::UserFlags;
use crate::store::StoreError;
use crate::store::sql::{Filter, Page, args};

impl Tx<'_> {
    pub(crate) fn factors(&mut self, app: &str, user: &str) -> Result<Option<Factors>, StoreError> {
        let row = self.sql.row(
            "SELECT data FROM users WHERE app = ?1 AND subject = ?2",
            args![app, user],
        )?;
        row.map(|mut row| self.open("users", &format!("{app}/{user}"), row.blob()?))
            .transpose()
    }

    pub(crate) fn save_factors(
        &mut self,
        app: &str,
        user: &str,
        factors: &Factors,
    ) -> Result<(), StoreError> {
        let data = self.seal("users", &format!("{app}/{user}"), factors)?;
        let email = factors
            .email
            .as_deref()
            .map(|email| self.email_tag(app, email));
        self.sql.execute(
            "INSERT INTO users (app, subject, email_tag, is_enrolled, data) VALUES (?1, ?2, ?3, ?4, ?5)
             ON CONFLICT (app, subject)
             DO UPDATE SET email_tag = excluded.email_tag, is_enrolled = excluded.is_enrolled, data = excluded.data",
            args![app, user, email.as_deref(), factors.is_enrolled(), data],
        )?;
        Ok(())
    }

    /// The user whom `name` stands for: the one of that name, or else the only one at that address.
    pub(crate) fn resolve_alias(&mut self, app: &str, name: String) -> Result<String, StoreError> {
        if self
            .sql
            .row(
                "SELECT app FROM users WHERE app = ?1 AND subject = ?2",
                args![app, &name],
            )?
            .is_some()
        {
            return Ok(name);
        }
        let tag = self.email_tag(app, &name);
        match self
            .sql
            .query(
                "SELECT subject FROM users WHERE email_tag = ?1 LIMIT 2",
                args![&tag],
            )?
            .as_mut_slice()
        {
            [only] => only.text(),
            _ => Ok(name),
        }
    }

    /// A page of users by name, and how many there are.
    pub(crate) fn users(
        &mut self,
        app: &str,
        is_enrolled: Option<bool>,
        page: Page,
    ) -> Result<(Vec<(String, Factors)>, i64), StoreError> {
        let filter = Filter::default()
            .and("app = ?", Some(app))
            .and("is_enrolled = ?", is_enrolled);
        let clause = filter.clause();
        let rows = self.sql.query(
            &format!("SELECT subject, data FROM users {clause} ORDER BY subject {page}"),
            &filter.args,
        )?;
        let users = rows.into_iter().map(|mut row| {
            let user = row.text()?;
            self.open("users", &format!("{app}/{user}"), row.blob()?)
                .map(|factors| (user, factors))
        });
        let users = users.collect::<Result<_, _>>()?;
        let total = self.sql.number(
            &format!("SELECT COUNT(*) FROM users {clause}"),
            &filter.args,
        )?;
        Ok((users, total))
    }

    /// Removes a user's factors, sessions and holds. The revocation stays until it has no more
    /// tokens to stop, and a withheld session until it would have expired.
    pub(crate) fn erase_user(&mut self, app: &str, user: &str) -> Result<(), StoreError> {
        let flags = UserFlags {
            revoked_at: self.next_revocation(app, user)?,
            ..UserFlags::default()
        };
        self.change_lockout_state(app, user, |lockout_state| {
            lockout_state.unlock();
            lockout_state.flags = flags;
        })?;
        self.erase_holds(app, user)?;
        self.sql.execute(
            "DELETE FROM checks WHERE app = ?1 AND subject = ?2",
            args![app, user],
        )?;
        self.change_cookies(
            "DELETE FROM sessions WHERE app = ?1 AND subject = ?2 AND state <> 'withheld'",
            args![app, user],
        )?;
        self.sql.execute(
            "DELETE FROM users WHERE app = ?1 AND subject = ?2",
            args![app, user],
        )?;
        Ok(())
    }

    fn email_tag(&self, app: &str, email: &str) -> String {
        hex::encode(
            self.vault
                .tag("email", &[app.as_bytes(), email.to_lowercase().as_bytes()]),
        )
    }
}
