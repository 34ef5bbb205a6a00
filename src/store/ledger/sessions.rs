//! Which user each of an app's session cookies belongs to.
//!
//! A cookie belongs to one user for as long as its row lasts, also after sign-out. Otherwise
//! someone with a stolen cookie could have it bound to an account of their own, and pass that
//! account's step-up.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cache::{CacheUpdate, SessionLookup};
use super::cookie_map::Expires;
use super::{Ledger, Tx};
use crate::store::StoreError;
use crate::store::sql::{Row, Value, args};
use crate::util::clock::Time;
use crate::util::crypto;

/// How long a sign-in whose result was never seen keeps its cookie from other users.
const CLAIM: Duration = Duration::from_secs(600);
/// Cookies, of which a session has a few.
const MAX_PER_USER: i64 = 800;
/// The newest sessions, which a node reads when it starts.
const PRELOADED: i64 = 100_000;

pub(crate) type CookieHash = [u8; 16];

pub(crate) fn hash(app: &str, cookie: &[u8]) -> CookieHash {
    let mut text = smallvec::SmallVec::<[u8; 256]>::from_slice(app.as_bytes());
    text.push(0);
    text.extend_from_slice(cookie);
    crypto::first(&crypto::sha256(&text))
}

/// For any credential but the session's id. `name` keeps the values of two kinds apart.
pub(crate) fn named_hash(app: &str, name: &[u8], value: &[u8]) -> CookieHash {
    let mut text = smallvec::SmallVec::<[u8; 256]>::from_slice(app.as_bytes());
    text.push(1);
    text.extend_from_slice(name);
    text.push(0);
    text.extend_from_slice(value);
    crypto::first(&crypto::sha256(&text))
}

/// The cookies that a sign-in leaves its user with.
#[derive(Clone)]
pub(crate) struct SignInCookies {
    pub(crate) session: CookieHash,
    /// Those that also stand for the session.
    pub(crate) credentials: Vec<CookieHash>,
    /// Those that the policy does not list.
    pub(crate) unlisted: Vec<CookieHash>,
}

/// Whose a cookie is.
pub(crate) struct Owner {
    pub(crate) user: Arc<str>,
    /// Nothing unless it is signed in.
    pub(crate) session: Option<u64>,
}

/// A signed-in session. Its id stays the same when its cookie is replaced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) user: Arc<str>,
    pub(crate) id: u64,
    pub(crate) expires: Time,
}

impl Session {
    pub(super) fn of(mut row: Row) -> Result<Self, StoreError> {
        Ok(Self {
            user: row.text()?.into(),
            id: row.int()?.cast_unsigned(),
            expires: row.time()?,
        })
    }
}

impl Expires for Session {
    fn expires_at(&self) -> Time {
        self.expires
    }
}

/// The answer to a sign-in that wants to use a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// Call [`Tx::drop_claim`] if the sign-in fails.
    Made,
    AlreadyOwn,
    /// The cookie is another user's, so the app must not see it.
    Foreign,
}

impl Ledger {
    pub(crate) async fn session(
        &self,
        cookie: CookieHash,
        now: Time,
    ) -> Result<Option<Session>, StoreError> {
        let found = self.look_up(cookie, now).await?;
        Ok(found.and_then(|(session, is_signed_in)| is_signed_in.then_some(session)))
    }

    pub(crate) async fn owner(
        &self,
        cookie: CookieHash,
        now: Time,
    ) -> Result<Option<Owner>, StoreError> {
        let found = self.look_up(cookie, now).await?;
        Ok(found.map(|(session, is_signed_in)| Owner {
            user: session.user,
            session: is_signed_in.then_some(session.id),
        }))
    }

    /// A cookie's row, and whether it is signed in.
    async fn look_up(
        &self,
        cookie: CookieHash,
        now: Time,
    ) -> Result<Option<(Session, bool)>, StoreError> {
        let found = match self.cache.session(&cookie) {
            SessionLookup::Hit(session) => Some((session, true)),
            SessionLookup::Miss { changes } => {
                let found = Box::pin(self.read(move |tx| tx.row_of(&cookie))).await?;
                if let Some((session, true)) = &found {
                    self.cache.cache_session(cookie, session.clone(), changes);
                }
                found
            }
        };
        let current = found.filter(|(session, _)| session.expires > now);
        Ok(current.map(|(session, is_active)| {
            let is_signed_in = is_active && !self.cache.sign_outs.covers(&cookie, session.id);
            (session, is_signed_in)
        }))
    }

    /// A signed-in session that is in memory. Most are.
    pub(crate) fn cached_session(&self, cookie: &CookieHash) -> Option<Session> {
        match self.cache.session(cookie) {
            SessionLookup::Hit(session) if !self.cache.sign_outs.covers(cookie, session.id) => {
                Some(session)
            }
            _ => None,
        }
    }
}

impl Tx<'_> {
    pub(crate) fn session(&mut self, cookie: &CookieHash) -> Result<Option<Session>, StoreError> {
        let statement = "SELECT subject, session, expires FROM sessions WHERE cookie = ?1 AND state = 'active' AND expires > ?2";
        self.sql
            .row(statement, args![cookie, self.now])?
            .map(Session::of)
            .transpose()
    }

    fn row_of(&mut self, cookie: &CookieHash) -> Result<Option<(Session, bool)>, StoreError> {
        let statement = "SELECT state, subject, session, expires FROM sessions WHERE cookie = ?1 AND expires > ?2";
        let Some(mut row) = self.sql.row(statement, args![cookie, self.now])? else {
            return Ok(None);
        };
        let is_active = row.text()? == "active";
        Ok(Some((Session::of(row)?, is_active)))
    }

    /// Whether a session that a hold belongs to is still signed in.
    pub(crate) fn is_signed_in(
        &mut self,
        app: &str,
        user: &str,
        session: u64,
    ) -> Result<bool, StoreError> {
        let statement = "SELECT cookie FROM sessions WHERE app = ?1 AND subject = ?2 AND session = ?3 AND state = 'active' AND expires > ?4";
        let rows = self
            .sql
            .query(statement, args![app, user, session.cast_signed(), self.now])?;
        let is_stored = !rows.is_empty();
        for mut row in rows {
            let cookie = crypto::first(&row.blob()?);
            if self
                .sign_outs
                .is_some_and(|unsaved| unsaved.covers(&cookie, session))
            {
                return Ok(false);
            }
        }
        Ok(is_stored)
    }

    /// The user and state of a cookie's row.
    pub(super) fn owner(
        &mut self,
        cookie: &CookieHash,
    ) -> Result<Option<(String, String)>, StoreError> {
        let row = self.sql.row(
            "SELECT subject, state FROM sessions WHERE cookie = ?1 AND expires > ?2",
            args![cookie, self.now],
        )?;
        row.map(|mut row| Ok((row.text()?, row.text()?)))
            .transpose()
    }

    /// Reserves a cookie for a sign-in that is about to be forwarded. With `withhold_for`, the
    /// cookie is also kept from the app, in case the app makes it a signed-in one.
    pub(crate) fn claim_cookie(
        &mut self,
        app: &str,
        user: &str,
        cookie: &CookieHash,
        withhold_for: Option<Duration>,
    ) -> Result<Claim, StoreError> {
        match self.owner(cookie)? {
            Some((owner, state)) if owner != user || state == "withheld" => {
                return Ok(Claim::Foreign);
            }
            Some((_, state)) if state == "active" => return Ok(Claim::AlreadyOwn),
            Some((_, state)) if state == "claimed" && withhold_for.is_none() => {
                self.sql.execute(
                    "UPDATE sessions SET claims = claims + 1 WHERE cookie = ?1",
                    args![cookie],
                )?;
            }
            // Another sign-in under this cookie may yet succeed, and that one is not withheld.
            Some((_, state)) if state == "claimed" => return Ok(Claim::Foreign),
            _ => {
                let (state, time) =
                    withhold_for.map_or(("claimed", CLAIM), |time| ("withheld", time));
                self.put_cookie(app, user, cookie, 0, state, self.now + time)?;
            }
        }
        Ok(Claim::Made)
    }

    pub(crate) fn drop_claim(&mut self, cookie: &CookieHash) -> Result<(), StoreError> {
        self.sql.execute(
            "UPDATE sessions SET claims = claims - 1 WHERE cookie = ?1",
            args![cookie],
        )?;
        self.change_cookies(
            "DELETE FROM sessions WHERE cookie = ?1 AND claims <= 0 AND state IN ('claimed', 'withheld')",
            args![cookie],
        )
    }

    /// For the cookie that a sign-in came with, when the app has answered with another.
    pub(crate) fn retire_cookie(&mut self, cookie: &CookieHash) -> Result<(), StoreError> {
        self.change_cookies(
            "UPDATE sessions SET state = 'ended' WHERE cookie = ?1",
            args![cookie],
        )
    }

    pub(crate) fn withheld_count(&mut self, app: &str, user: &str) -> Result<i64, StoreError> {
        let statement = "SELECT COUNT(*) FROM sessions WHERE app = ?1 AND subject = ?2 AND state = 'withheld' AND expires > ?3";
        self.sql.number(statement, args![app, user, self.now])
    }

    /// Keeps a cookie from the app for `time`, unless it is already a signed-in one.
    pub(crate) fn withhold_cookie(
        &mut self,
        app: &str,
        user: &str,
        cookie: &CookieHash,
        time: Duration,
    ) -> Result<(), StoreError> {
        match self.owner(cookie)? {
            Some((_, state)) if state == "active" => Ok(()),
            _ => self.put_cookie(app, user, cookie, 0, "withheld", self.now + time),
        }
    }

    /// Hands a claim to the user whom the sign-in turned out to be for.
    pub(crate) fn pass_claim(&mut self, cookie: &CookieHash, user: &str) -> Result<(), StoreError> {
        let statement = "UPDATE sessions SET subject = ?2 WHERE cookie = ?1 AND state IN ('claimed', 'withheld')";
        self.sql.execute(statement, args![cookie, user]).map(drop)
    }

    /// Notes the name that a sign-in has given before its password, unless the session has been
    /// given another. Returns whether it did.
    pub(crate) fn note_name(
        &mut self,
        app: &str,
        user: &str,
        key: &CookieHash,
        time: Duration,
    ) -> Result<bool, StoreError> {
        if self.owner(key)?.is_some_and(|(other, _)| other != user) {
            return Ok(false);
        }
        self.put_cookie(app, user, key, 0, "named", self.now + time)?;
        Ok(true)
    }

    /// Binds a sign-in's cookies, unless its session is another user's. Returns whether it did.
    pub(crate) fn bind_sign_in(
        &mut self,
        app: &str,
        cookies: &SignInCookies,
        session: &Session,
    ) -> Result<bool, StoreError> {
        if !self.bind_cookie(app, &cookies.session, session)? {
            return Ok(false);
        }
        for cookie in &cookies.credentials {
            self.bind_cookie(app, cookie, session)?;
        }
        self.note_cookies(app, &session.user, &cookies.unlisted, session.expires)?;
        self.change_cookies(
            "DELETE FROM sessions WHERE cookie IN (SELECT cookie FROM sessions WHERE app = ?1 AND subject = ?2
             AND state IN ('active', 'ended') ORDER BY expires DESC LIMIT 1000 OFFSET ?3)",
            args![app, &*session.user, MAX_PER_USER],
        )?;
        Ok(true)
    }

    fn bind_cookie(
        &mut self,
        app: &str,
        cookie: &CookieHash,
        session: &Session,
    ) -> Result<bool, StoreError> {
        if self
            .owner(cookie)?
            .is_some_and(|(owner, _)| owner != *session.user)
        {
            return Ok(false);
        }
        self.put_cookie(
            app,
            &session.user,
            cookie,
            session.id,
            "active",
            session.expires,
        )?;
        self.updates
            .push(CacheUpdate::Session(*cookie, session.clone()));
        Ok(true)
    }

    /// Signs out one session of a user, or all of them.
    pub(crate) fn end_sessions(
        &mut self,
        app: &str,
        user: &str,
        only: Option<u64>,
    ) -> Result<(), StoreError> {
        self.change_cookies(
            "UPDATE sessions SET state = 'ended' WHERE app = ?1 AND subject = ?2 AND state = 'active' AND (session = ?3 OR ?4 = 1)",
            args![app, user, only.unwrap_or(0).cast_signed(), only.is_none()],
        )
    }

    pub(super) fn put_cookie(
        &mut self,
        app: &str,
        user: &str,
        cookie: &CookieHash,
        session: u64,
        state: &str,
        expires: Time,
    ) -> Result<(), StoreError> {
        self.sql.execute(
            "INSERT INTO sessions (cookie, app, subject, session, state, claims, expires) VALUES (?1, ?2, ?3, ?4, ?5, 1, ?6)
             ON CONFLICT (cookie) DO UPDATE SET subject = excluded.subject, session = excluded.session,
             state = excluded.state, claims = 1, expires = excluded.expires",
            args![cookie, app, user, session.cast_signed(), state, expires],
        )?;
        self.updates.push(CacheUpdate::Cookie(
            *cookie,
            (state == "withheld").then_some(expires),
        ));
        Ok(())
    }

    /// Runs a statement that leaves none of its rows withheld, and tells the caches which they were.
    pub(super) fn change_cookies(
        &mut self,
        statement: &str,
        args: &[Value<'_>],
    ) -> Result<(), StoreError> {
        for mut row in self
            .sql
            .query(&format!("{statement} RETURNING cookie"), args)?
        {
            self.updates
                .push(CacheUpdate::Cookie(crypto::first(&row.blob()?), None));
        }
        Ok(())
    }

    pub(super) fn load_sessions(&mut self) -> Result<(), StoreError> {
        let statement = "SELECT cookie, subject, session, expires FROM sessions WHERE state = 'active' AND expires > ?1
            ORDER BY expires DESC LIMIT ?2";
        for mut row in self.sql.query(statement, args![self.now, PRELOADED])? {
            self.updates.push(CacheUpdate::Session(
                crypto::first(&row.blob()?),
                Session::of(row)?,
            ));
        }
        Ok(())
    }

    pub(super) fn load_withheld(&mut self) -> Result<(), StoreError> {
        for mut row in self.sql.query(
            "SELECT cookie, expires FROM sessions WHERE state = 'withheld'",
            &[],
        )? {
            self.updates.push(CacheUpdate::Cookie(
                crypto::first(&row.blob()?),
                Some(row.time()?),
            ));
        }
        Ok(())
    }
}
