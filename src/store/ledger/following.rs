//! What follows from an app's answers, with no request waiting for a store.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::cache::CacheUpdate;
use super::cookie_map::{CookieMap, Expires};
use super::sessions::{CookieHash, Session};
use super::{Ledger, Tx};
use crate::domain::token::voucher::Lineage;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;

const MAX_LINEAGES: usize = 1 << 17;
/// Each costs a look-up, and anybody can make up a cookie.
const MAX_CHORES: usize = 200;
/// A session is renewed once this part of its lifetime has passed.
const RENEWAL_STEPS: u32 = 10;

#[derive(Default)]
pub(super) struct Following {
    /// Of the latest cookies that this node has seen issued, for clients that keep no voucher.
    pub(super) lineages: CookieMap<(Lineage, Time)>,
    chores: Mutex<HashMap<CookieHash, Chore>>,
}

enum Chore {
    Renew { lifetime: Duration },
    SignOut { app: String },
}

impl Expires for (Lineage, Time) {
    fn expires_at(&self) -> Time {
        self.1
    }
}

impl Ledger {
    pub(crate) fn lineage(&self, cookie: &CookieHash) -> Option<Lineage> {
        let (lineage, _) = self.cache.following.lineages.get(cookie)?;
        Some(lineage)
    }

    pub(crate) fn remember_lineage(&self, cookie: CookieHash, lineage: Lineage, until: Time) {
        let lineages = &self.cache.following.lineages;
        lineages.cache(cookie, (lineage, until), MAX_LINEAGES, || true);
    }

    /// Makes a cookie's session, if it has one, last for `lifetime` again.
    pub(crate) fn renew_soon(&self, cookie: CookieHash, lifetime: Duration) {
        let cached = self.cached_session(&cookie);
        if cached.is_none_or(|session| is_due(&session, lifetime)) {
            let mut chores = self.cache.following.chores.lock();
            // Half of the room is kept for sign-outs. The session's next cookie asks again.
            if chores.len() < MAX_CHORES / 2 {
                chores.entry(cookie).or_insert(Chore::Renew { lifetime });
            }
        }
    }

    /// Ends the session of a cookie that the app has cleared: at once on this node, if it is cached.
    pub(crate) fn sign_out_soon(&self, app: &str, cookie: CookieHash) {
        if self.sign_out_cached(app, &cookie) {
            return;
        }
        let mut chores = self.cache.following.chores.lock();
        if chores.len() < MAX_CHORES {
            let app = app.to_owned();
            chores.insert(cookie, Chore::SignOut { app });
        }
    }

    pub(super) async fn do_session_chores(&self) -> Result<(), StoreError> {
        let chores = std::mem::take(&mut *self.cache.following.chores.lock());
        let mut chores = Vec::from_iter(chores);
        // A renewal that fails is asked for again, but a sign-out is not.
        chores.sort_by_key(|(_, chore)| matches!(chore, Chore::Renew { .. }));
        let mut due = Vec::new();
        for (cookie, chore) in chores {
            match chore {
                Chore::SignOut { app } => self.sign_out(&app, cookie).await?,
                Chore::Renew { lifetime } => {
                    let session = self.session(cookie, Time::now()).await?;
                    if session.is_some_and(|session| is_due(&session, lifetime)) {
                        due.push((cookie, lifetime));
                    }
                }
            }
        }
        // Small transactions, since other writers wait for each.
        for batch in due.chunks(10).map(<[_]>::to_vec) {
            let renew = move |tx: &mut Tx<'_>| batch.iter().try_for_each(|it| tx.renew(it.0, it.1));
            self.write(renew).await?;
        }
        Ok(())
    }
}

impl Tx<'_> {
    fn renew(&mut self, cookie: CookieHash, lifetime: Duration) -> Result<(), StoreError> {
        let statement = "UPDATE sessions SET expires = ?2 WHERE cookie = ?1 AND state = 'active'
            RETURNING subject, session, expires";
        if let Some(row) = self
            .sql
            .row(statement, args![&cookie, self.now + lifetime])?
        {
            self.updates
                .push(CacheUpdate::Session(cookie, Session::of(row)?));
        }
        Ok(())
    }
}

fn is_due(session: &Session, lifetime: Duration) -> bool {
    session.expires.since(Time::now()) < lifetime - lifetime / RENEWAL_STEPS
}
