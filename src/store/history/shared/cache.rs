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

/// Holding it is a user's turn on this node, so that a node's own requests queue and do not race.
pub(super) type Turn = Arc<tokio::sync::Mutex<Memory>>;

#[derive(Default)]
pub(super) struct Memory {
    pub(super) last: Option<(Revision, Profile)>,
    /// Another node changed the profile between our last two looks, so a guess is likely wasted.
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
    users: HashMap<Key, Turn>,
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

    pub(super) fn turn(&self, key: Key) -> Turn {
        let Some(shard) = self.shards.get(usize::from(key.0[0]) % SHARDS) else {
            return Turn::default();
        };
        let Shard { users, order } = &mut *shard.lock();
        if let Some(turn) = users.get(&key) {
            return Arc::clone(turn);
        }
        if users.len() >= self.per_shard {
            order.pop_front().and_then(|oldest| users.remove(&oldest));
        }
        order.push_back(key);
        Arc::clone(users.entry(key).or_default())
    }
}
