//! The other cookies that sign-ins set. Any of them may be a credential that the policy does not list.
//!
//! They are rows of `sessions` in the state `seen`, and every node has them all in memory.

use std::sync::Arc;

use super::cache::CacheUpdate;
use super::sessions::{CookieHash, Session};
use super::{Ledger, Tx};
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;
use crate::util::crypto;

/// In a [`CacheUpdate::Session`], this id marks such a cookie.
pub(super) const NO_SESSION: u64 = 0;
/// The owner of a cookie that two users were given. It names neither.
const EVERYBODY: &str = "";
const MAX_PER_USER: i64 = 800;

impl Ledger {
    pub(crate) fn has_cookie_owners(&self) -> bool {
        !self.cache.cookie_owners.is_empty()
    }

    /// The one user whose sign-in set this cookie. It asks no store.
    pub(crate) fn cookie_owner(&self, cookie: &CookieHash) -> Option<Arc<str>> {
        let owner = self.cache.cookie_owners.get(cookie)?.user;
        (&*owner != EVERYBODY).then_some(owner)
    }
}

impl Tx<'_> {
    pub(super) fn note_cookies(
        &mut self,
        app: &str,
        user: &str,
        cookies: &[CookieHash],
        expires: Time,
    ) -> Result<(), StoreError> {
        if cookies.is_empty() {
            return Ok(());
        }
        for cookie in cookies {
            let owner = match self.owner(cookie)? {
                Some((other, _)) if other != user => EVERYBODY,
                _ => user,
            };
            self.put_cookie(app, owner, cookie, NO_SESSION, "seen", expires)?;
            self.cache_owner(*cookie, owner, expires);
        }
        self.change_cookies(
            "DELETE FROM sessions WHERE cookie IN (SELECT cookie FROM sessions WHERE app = ?1 AND subject = ?2
             AND state = 'seen' ORDER BY expires DESC LIMIT 1000 OFFSET ?3)",
            args![app, user, MAX_PER_USER],
        )
    }

    pub(super) fn load_cookie_owners(&mut self) -> Result<(), StoreError> {
        let statement = "SELECT cookie, subject, expires FROM sessions WHERE state = 'seen'";
        for mut row in self.sql.query(statement, &[])? {
            self.cache_owner(crypto::first(&row.blob()?), &row.text()?, row.time()?);
        }
        Ok(())
    }

    fn cache_owner(&mut self, cookie: CookieHash, user: &str, expires: Time) {
        let owner = Session {
            user: user.into(),
            id: NO_SESSION,
            expires,
        };
        self.updates.push(CacheUpdate::Session(cookie, owner));
    }
}
