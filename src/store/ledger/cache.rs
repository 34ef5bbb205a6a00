//! The ledger cache: what requests read without a query, kept current by [`CacheUpdate`]s.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::cookie_map::CookieMap;
use super::cookie_owners::NO_SESSION;
use super::following::Following;
use super::sessions::{CookieHash, Session};
use super::sign_outs::SignOuts;
use crate::domain::hold::State;
use crate::domain::lockout::UserFlags;
use crate::domain::token::keys::{self, Keyring};
use crate::store::history::Key;
use crate::util::clock::Time;

const MAX_CACHED_SESSIONS: usize = 1 << 20;
/// A revocation under this key holds for every user. No user's hash will collide with it.
pub(super) const EVERYONE: Key = Key([0; 16]);

/// A committed change that the cache has to apply. The change feed stores it as JSON.
#[derive(Serialize, Deserialize)]
pub(super) enum CacheUpdate {
    Keys(Vec<keys::Key>),
    #[serde(rename = "Marks")]
    UserFlags([u8; 16], UserFlags),
    /// The row of this cookie has changed. With a time, it is withheld until then.
    Cookie(CookieHash, Option<Time>),
    /// It is signed in. This saves each node a look-up at the session's first request.
    Session(CookieHash, Session),
    Hold(Arc<HoldChange>),
}

/// A hold has been made, or has moved to another state.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HoldChange {
    pub(crate) id: String,
    pub(crate) app: String,
    pub(crate) state: State,
}

pub(super) enum SessionLookup {
    Hit(Session),
    /// Read the ledger, and pass `changes` to [`LedgerCache::cache_session`].
    Miss {
        changes: u64,
    },
}

pub(crate) struct LedgerCache {
    pub(crate) keys: ArcSwap<Keyring>,
    /// Complete, and never evicted: a missing entry means a clean record.
    flags: RwLock<HashMap<Key, UserFlags>>,
    /// Complete as well. Unguarded requests read it, which takes no lock while it is empty.
    pub(crate) withheld: CookieMap<Time>,
    /// Complete as well.
    pub(super) cookie_owners: CookieMap<Session>,
    pub(super) following: Following,
    /// Incomplete: a miss has to be looked up in the ledger.
    sessions: CookieMap<Session>,
    session_changes: AtomicU64,
    pub(super) sign_outs: SignOuts,
    /// The changes that any node makes.
    pub(crate) holds: broadcast::Sender<Arc<HoldChange>>,
    /// Those that this node makes.
    pub(crate) own_holds: broadcast::Sender<Arc<HoldChange>>,
}

impl Default for LedgerCache {
    fn default() -> Self {
        Self {
            keys: ArcSwap::default(),
            flags: RwLock::default(),
            withheld: CookieMap::default(),
            cookie_owners: CookieMap::default(),
            following: Following::default(),
            sessions: CookieMap::default(),
            sign_outs: SignOuts::default(),
            session_changes: AtomicU64::new(0),
            holds: broadcast::Sender::new(1024),
            own_holds: broadcast::Sender::new(1024),
        }
    }
}

impl LedgerCache {
    pub(super) fn apply(&self, updates: Vec<CacheUpdate>) {
        // Only each cookie's last state is applied, so that a replayed update cannot briefly free a
        // withheld one.
        let mut cookies = HashMap::default();
        let mut owners = HashMap::default();
        for update in updates {
            match update {
                CacheUpdate::Keys(keys) => self.keys.store(Arc::new(Keyring::new(keys))),
                CacheUpdate::UserFlags(user, flags) => {
                    self.flags.write().insert(Key(user), flags);
                }
                CacheUpdate::Hold(change) => {
                    let _ = self.holds.send(change);
                }
                CacheUpdate::Session(cookie, owner) if owner.id == NO_SESSION => {
                    owners.insert(cookie, Some(owner));
                }
                CacheUpdate::Session(cookie, session) => {
                    self.cache_session(cookie, session, self.session_changes.load(SeqCst));
                }
                CacheUpdate::Cookie(cookie, until) => {
                    // The count goes up first, so that a look-up which is under way cannot bring the session back.
                    self.session_changes.fetch_add(1, SeqCst);
                    self.sessions.remove(&cookie);
                    cookies.insert(cookie, until);
                    owners.insert(cookie, None);
                }
            }
        }
        for (cookie, owner) in owners {
            match owner {
                Some(owner) => self.cookie_owners.insert(cookie, owner),
                None => self.cookie_owners.remove(&cookie),
            }
        }
        for (cookie, until) in cookies {
            match until {
                Some(until) => self.withheld.insert(cookie, until),
                None => self.withheld.remove(&cookie),
            }
        }
    }

    pub(super) fn broadcast_own_holds(&self, updates: &[CacheUpdate]) {
        for update in updates {
            if let CacheUpdate::Hold(change) = update {
                let _ = self.own_holds.send(Arc::clone(change));
            }
        }
    }

    /// Rebuilds the cache, without a moment in which a user's flags or a withheld cookie are
    /// missing.
    pub(super) fn replace(&self, updates: Vec<CacheUpdate>) {
        let fresh = Self::default();
        fresh.apply(updates);
        self.keys.store(fresh.keys.load_full());
        self.withheld.replace_with(fresh.withheld);
        self.cookie_owners.replace_with(fresh.cookie_owners);
        *self.flags.write() = fresh.flags.into_inner();
        self.session_changes.fetch_add(1, SeqCst);
        self.sessions.replace_with(fresh.sessions);
    }

    pub(crate) fn flags(&self, user: Key) -> UserFlags {
        let flags = self.flags.read();
        let own = flags.get(&user).copied().unwrap_or_default();
        flags.get(&EVERYONE).map_or(own, |all| UserFlags {
            revoked_at: own.revoked_at.max(all.revoked_at),
            ..own
        })
    }

    pub(super) fn session(&self, cookie: &CookieHash) -> SessionLookup {
        match self.sessions.get(cookie) {
            Some(session) => SessionLookup::Hit(session),
            None => SessionLookup::Miss {
                changes: self.session_changes.load(SeqCst),
            },
        }
    }

    /// Caches what was read, unless a session has changed since the miss that gave `changes`.
    pub(super) fn cache_session(&self, cookie: CookieHash, session: Session, changes: u64) {
        self.sessions
            .cache(cookie, session, MAX_CACHED_SESSIONS, || {
                self.session_changes.load(SeqCst) == changes
            });
    }

    /// User flags and withheld cookies expire by `earliest`, so that a mistaken step of the clock
    /// does not lose them.
    pub(super) fn remove_expired(&self, now: Time, earliest: Time) {
        self.sessions.remove_expired(now);
        self.following.lineages.remove_expired(now);
        self.cookie_owners.remove_expired(earliest);
        self.withheld.remove_expired(earliest);
        if self
            .flags
            .read()
            .values()
            .any(|flags| flags.matters_until() <= earliest)
        {
            let mut flags = self.flags.write();
            flags.retain(|_, flags| flags.matters_until() > earliest);
            let room = flags.len() * 2;
            flags.shrink_to(room);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expired_session_leaves_memory() {
        let cache = LedgerCache::default();
        let session = |expires| Session {
            user: "ann".into(),
            id: 1,
            expires: Time(expires),
        };
        cache.apply(vec![
            CacheUpdate::Session([1; 16], session(10)),
            CacheUpdate::Session([2; 16], session(11)),
        ]);
        cache.remove_expired(Time(10), Time(10));
        assert_eq!(
            [[1; 16], [2; 16]]
                .map(|cookie| matches!(cache.session(&cookie), SessionLookup::Hit(_))),
            [false, true]
        );
    }
}
