//! Sign-outs, which take effect even while the ledger takes no writes.
//!
//! Each is noted in memory first, and stays there until the ledger has it. So neither a full disk nor
//! a client that hangs up leaves the session working.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::sessions::{CookieHash, Session};
use super::{Ledger, Tx};
use crate::store::StoreError;
use crate::util::clock::Time;
use crate::util::limits::warn_throttled;

/// Of each kind. Made-up cookies have their own bound, so they cannot crowd out real sessions.
const MAX_UNSAVED: usize = 100_000;
/// Sign-outs in one transaction.
const BATCH: usize = 50;

#[derive(Clone)]
enum SignOut {
    Session {
        app: String,
        session: Session,
    },
    /// The cookie's session, if it has one, could not be looked up.
    Cookie {
        app: String,
        cookie: CookieHash,
    },
}

/// The sign-outs that the ledger does not have yet.
#[derive(Default)]
pub(super) struct SignOuts {
    /// Saves requests the lock while there are none.
    has_any: AtomicBool,
    unsaved: RwLock<Unsaved>,
}

#[derive(Default)]
struct Unsaved {
    by_session: HashMap<u64, SignOut>,
    by_cookie: HashMap<CookieHash, SignOut>,
}

impl SignOuts {
    pub(super) fn covers(&self, cookie: &CookieHash, session: u64) -> bool {
        if !self.has_any.load(SeqCst) {
            return false;
        }
        let unsaved = self.unsaved.read();
        unsaved.by_session.contains_key(&session) || unsaved.by_cookie.contains_key(cookie)
    }

    fn add(&self, sign_out: SignOut) -> Result<(), StoreError> {
        let mut unsaved = self.unsaved.write();
        match sign_out {
            SignOut::Session {
                session: Session { id, .. },
                ..
            } if unsaved.by_session.len() < MAX_UNSAVED => {
                unsaved.by_session.insert(id, sign_out);
            }
            SignOut::Cookie { cookie, .. } if unsaved.by_cookie.len() < MAX_UNSAVED => {
                unsaved.by_cookie.insert(cookie, sign_out);
            }
            _ => return Err(StoreError::Busy),
        }
        self.has_any.store(true, SeqCst);
        Ok(())
    }

    fn next_batch(&self) -> Vec<SignOut> {
        let unsaved = self.unsaved.read();
        unsaved
            .by_session
            .values()
            .chain(unsaved.by_cookie.values())
            .take(BATCH)
            .cloned()
            .collect()
    }

    fn remove(&self, saved: &[SignOut]) {
        let mut unsaved = self.unsaved.write();
        for sign_out in saved {
            match sign_out {
                SignOut::Session { session, .. } => unsaved.by_session.remove(&session.id),
                SignOut::Cookie { cookie, .. } => unsaved.by_cookie.remove(cookie),
            };
        }
        if unsaved.by_session.is_empty() && unsaved.by_cookie.is_empty() {
            *unsaved = Unsaved::default();
            self.has_any.store(false, SeqCst);
        }
    }
}

impl Ledger {
    /// Ends the session of a cookie. It fails only under overload.
    pub(crate) async fn sign_out(&self, app: &str, cookie: CookieHash) -> Result<(), StoreError> {
        let app = app.to_owned();
        let sign_out = match self.session(cookie, Time::earliest()).await {
            Ok(None) => return Ok(()),
            Ok(Some(session)) => SignOut::Session { app, session },
            Err(error) if error.is_outage() => {
                return self.cache.sign_outs.add(SignOut::Cookie { app, cookie });
            }
            // Remembering these would turn a flood of made-up cookies into work for the writer.
            Err(error) => return Err(error),
        };
        let remembered = self.cache.sign_outs.add(sign_out.clone());
        let Err(error) = self.save_sign_outs(vec![sign_out]).await else {
            return Ok(());
        };
        remembered?;
        warn_throttled!(%error, "a sign-out is in force on this node, and will be written when the ledger is back");
        Ok(())
    }

    /// Ends a cached session on this node, to be written later. Returns whether there was one.
    pub(super) fn sign_out_cached(&self, app: &str, cookie: &CookieHash) -> bool {
        let Some(session) = self.cached_session(cookie) else {
            return false;
        };
        let app = app.to_owned();
        let sign_out = SignOut::Session { app, session };
        self.cache.sign_outs.add(sign_out).is_ok()
    }

    /// Writes the sign-outs and renewals that are only in memory.
    pub(crate) async fn flush_sessions(&self) -> Result<(), StoreError> {
        self.flush_sign_outs().await?;
        self.do_session_chores().await
    }

    async fn flush_sign_outs(&self) -> Result<(), StoreError> {
        loop {
            let batch = self.cache.sign_outs.next_batch();
            if batch.is_empty() {
                return Ok(());
            }
            self.save_sign_outs(batch).await?;
        }
    }

    async fn save_sign_outs(&self, batch: Vec<SignOut>) -> Result<(), StoreError> {
        let save = move |tx: &mut Tx<'_>| {
            batch
                .iter()
                .try_for_each(|sign_out| tx.save_sign_out(sign_out))?;
            Ok::<_, StoreError>(batch)
        };
        let saved = self.write(save).await?;
        // In a cluster the session stays cached until this node has read its own change back.
        self.catch_up().await?;
        self.cache.sign_outs.remove(&saved);
        Ok(())
    }
}

impl Tx<'_> {
    fn save_sign_out(&mut self, sign_out: &SignOut) -> Result<(), StoreError> {
        let (app, session) = match sign_out {
            SignOut::Session { app, session } => (app, Some(session.clone())),
            SignOut::Cookie { app, cookie } => (app, self.session(cookie)?),
        };
        match session {
            Some(session) => self.end_sessions(app, &session.user, Some(session.id)),
            None => Ok(()),
        }
    }
}
