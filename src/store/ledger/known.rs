//! What requests need from the ledger without asking it, kept in step by [`Notice`]s.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::sessions::{CookieHash, Session};
use crate::clock::Time;
use crate::hold::State;
use crate::hold::standing::Marks;
use crate::store::history::Key;
use crate::token::keys::{self, Keyring};

const MAX_CACHED_SESSIONS: usize = 1 << 20;
/// A revocation under this key, which no user's hash will meet, holds for every user.
pub(super) const EVERYONE: Key = Key([0; 16]);

/// A committed change that memory has to follow.
#[derive(Serialize, Deserialize)]
pub(super) enum Notice {
    Keys(Vec<keys::Key>),
    Marks([u8; 16], Marks),
    /// The row of this cookie has changed. With a time, it is withheld until then.
    Cookie(CookieHash, Option<Time>),
    /// It is signed in. This saves each node a look-up at the session's first request.
    Session(CookieHash, Session),
    Hold(Arc<Change>),
}

/// A hold has been made, or has moved to another state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) id: String,
    pub(crate) app: String,
    pub(crate) state: State,
}

pub(crate) struct Known {
    pub(crate) keys: ArcSwap<Keyring>,
    /// Complete, and never evicted: a missing entry means a clean record.
    marks: RwLock<HashMap<Key, Marks>>,
    /// Complete as well. It is read on unguarded requests, so it takes no lock.
    pub(crate) withheld: ArcSwap<HashMap<CookieHash, Time>>,
    /// Only a cache.
    sessions: RwLock<HashMap<CookieHash, Session>>,
    session_changes: AtomicU64,
    /// The changes that any node makes.
    pub(crate) holds: broadcast::Sender<Arc<Change>>,
    /// Those that this node makes.
    pub(crate) own_holds: broadcast::Sender<Arc<Change>>,
}

impl Default for Known {
    fn default() -> Self {
        Self {
            keys: ArcSwap::default(),
            marks: RwLock::default(),
            withheld: ArcSwap::default(),
            sessions: RwLock::default(),
            session_changes: AtomicU64::new(0),
            holds: broadcast::Sender::new(1024),
            own_holds: broadcast::Sender::new(1024),
        }
    }
}

impl Known {
    pub(super) fn apply(&self, notices: Vec<Notice>) {
        let mut cookies = Vec::new();
        for notice in notices {
            match notice {
                Notice::Keys(keys) => self.keys.store(Arc::new(Keyring::new(keys))),
                Notice::Marks(user, marks) => drop(self.marks.write().insert(Key(user), marks)),
                Notice::Hold(change) => drop(self.holds.send(change)),
                Notice::Session(cookie, session) => {
                    self.cache_session(cookie, session, self.session_changes.load(SeqCst));
                }
                Notice::Cookie(cookie, until) => {
                    let mut sessions = self.sessions.write();
                    self.session_changes.fetch_add(1, SeqCst);
                    sessions.remove(&cookie);
                    cookies.push((cookie, until));
                }
            }
        }
        if cookies.iter().any(|(cookie, until)| self.withheld.load().get(cookie) != until.as_ref()) {
            self.withheld.rcu(|withheld| {
                let mut withheld = HashMap::clone(withheld);
                for (cookie, until) in &cookies {
                    withheld.remove(cookie);
                    withheld.extend(until.map(|until| (*cookie, until)));
                }
                withheld
            });
        }
    }

    pub(super) fn tell_own(&self, notices: &[Notice]) {
        for notice in notices {
            if let Notice::Hold(change) = notice {
                let _ = self.own_holds.send(Arc::clone(change));
            }
        }
    }

    /// Starts afresh from `notices`, without a moment in which a mark or a withheld cookie is missing.
    pub(super) fn replace(&self, notices: Vec<Notice>) {
        let fresh = Self::default();
        fresh.apply(notices);
        self.keys.store(fresh.keys.load_full());
        self.withheld.store(fresh.withheld.load_full());
        *self.marks.write() = fresh.marks.into_inner();
        let mut sessions = self.sessions.write();
        self.session_changes.fetch_add(1, SeqCst);
        *sessions = fresh.sessions.into_inner();
    }

    pub(crate) fn marks(&self, user: Key) -> Marks {
        let marks = self.marks.read();
        let own = marks.get(&user).copied().unwrap_or_default();
        marks.get(&EVERYONE).map_or(own, |all| Marks { revoked_at: own.revoked_at.max(all.revoked_at), ..own })
    }

    pub(super) fn session(&self, cookie: &CookieHash) -> Result<Session, u64> {
        let sessions = self.sessions.read();
        sessions.get(cookie).cloned().ok_or_else(|| self.session_changes.load(SeqCst))
    }

    /// Caches what was read, unless a session has changed since the miss that gave `changes`.
    pub(super) fn cache_session(&self, cookie: CookieHash, session: Session, changes: u64) {
        let mut sessions = self.sessions.write();
        if sessions.len() >= MAX_CACHED_SESSIONS {
            sessions.retain(|other, _| other[0] % 4 != cookie[0] % 4);
        }
        if self.session_changes.load(SeqCst) == changes {
            sessions.insert(cookie, session);
        }
    }

    pub(super) fn forget_lapsed(&self, now: Time) {
        if self.marks.read().values().any(|marks| marks.matter_until() <= now) {
            self.marks.write().retain(|_, marks| marks.matter_until() > now);
        }
        let withheld = self.withheld.load();
        let lapsed = withheld.iter().filter(|(_, until)| **until <= now);
        self.apply(lapsed.map(|(cookie, _)| Notice::Cookie(*cookie, None)).collect());
    }
}
