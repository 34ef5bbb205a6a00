//! The profiles that this node saw last. Each is only a guess, which Redis confirms or corrects.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::record::{Revision, Token};
use crate::domain::risk::profile::Profile;
use crate::store::history::Key;

const SHARDS: usize = 64;

/// A lock for each user, so that one node's requests queue instead of racing in Redis.
pub(super) type UserLock = Arc<tokio::sync::Mutex<CachedProfile>>;

#[derive(Default)]
pub(super) struct CachedProfile {
    pub(super) last: Option<(Revision, Profile)>,
    /// Another node changed the profile between our last two reads, so a guess is likely to be
    /// wrong.
    pub(super) is_contested: bool,
    /// The lease that was in the way, and when it was first seen.
    pub(super) blocker: Option<(Token, Instant)>,
}

pub(super) struct Cache {
    shards: Box<[Mutex<Shard>]>,
    per_shard: usize,
}

#[derive(Default)]
struct Shard {
    users: HashMap<Key, UserLock>,
    /// The oldest first. A miss costs so little that use is not tracked.
    order: VecDeque<Key>,
}

impl Cache {
    pub(super) fn new(users: usize) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            per_shard: users.div_ceil(SHARDS),
        }
    }

    pub(super) fn lock_of(&self, key: Key) -> UserLock {
        let Some(shard) = self.shards.get(usize::from(key.0[0]) % SHARDS) else {
            return UserLock::default();
        };
        let Shard { users, order } = &mut *shard.lock();
        if let Some(lock) = users.get(&key) {
            return Arc::clone(lock);
        }
        if users.len() >= self.per_shard
            && let Some(oldest) = order.pop_front()
        {
            users.remove(&oldest);
        }
        order.push_back(key);
        Arc::clone(users.entry(key).or_default())
    }
}
