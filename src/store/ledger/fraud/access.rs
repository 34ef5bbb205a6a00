//! Named admin tokens and console sessions. Only hashes of their secrets are stored.

use super::Tx;
use crate::domain::operator::{Session, Token};
use crate::store::StoreError;
use crate::store::sql::{Value, args};

/// One person's sessions beyond this many end, the oldest first.
const MAX_SESSIONS: i64 = 20;

impl Tx<'_> {
    pub(crate) fn admin_tokens(&mut self) -> Result<Vec<Token>, StoreError> {
        self.tokens_where("ORDER BY name", &[])
    }

    pub(crate) fn admin_token(&mut self, hash: &str) -> Result<Option<Token>, StoreError> {
        Ok(self.tokens_where("WHERE hash = ?1", args![hash])?.pop())
    }

    /// The hash is the sealing context, so a row cannot be given another secret.
    fn tokens_where(&mut self, clause: &str, args: &[Value<'_>]) -> Result<Vec<Token>, StoreError> {
        let rows = self.sql.query(
            &format!("SELECT hash, data FROM admin_tokens {clause}"),
            args,
        )?;
        rows.into_iter()
            .map(|mut row| self.open("admin_tokens", &row.text()?, row.blob()?))
            .collect()
    }

    pub(crate) fn save_admin_token(&mut self, token: &Token) -> Result<(), StoreError> {
        let data = self.seal("admin_tokens", &token.hash, token)?;
        let statement = "INSERT INTO admin_tokens (name, hash, data) VALUES (?1, ?2, ?3)
            ON CONFLICT (name) DO UPDATE SET hash = excluded.hash, data = excluded.data";
        self.sql
            .execute(statement, args![&token.holder.name, &token.hash, data])?;
        Ok(())
    }

    pub(crate) fn console_session(&mut self, hash: &str) -> Result<Option<Session>, StoreError> {
        let row = self.sql.row(
            "SELECT data FROM console_sessions WHERE hash = ?1",
            args![hash],
        )?;
        row.map(|mut row| self.open("console_sessions", hash, row.blob()?))
            .transpose()
    }

    pub(crate) fn add_console_session(
        &mut self,
        hash: &str,
        actor: &str,
        session: &Session,
    ) -> Result<(), StoreError> {
        self.sql.execute(
            "DELETE FROM console_sessions WHERE actor = ?1 AND hash NOT IN
                 (SELECT hash FROM console_sessions WHERE actor = ?1 ORDER BY expires DESC LIMIT ?2)",
            args![actor, MAX_SESSIONS - 1],
        )?;
        let data = self.seal("console_sessions", hash, session)?;
        let statement =
            "INSERT INTO console_sessions (hash, actor, expires, data) VALUES (?1, ?2, ?3, ?4)";
        self.sql
            .execute(statement, args![hash, actor, session.expires, data])?;
        Ok(())
    }

    pub(crate) fn end_console_session(&mut self, hash: &str) -> Result<(), StoreError> {
        self.sql
            .execute("DELETE FROM console_sessions WHERE hash = ?1", args![hash])?;
        Ok(())
    }
}
