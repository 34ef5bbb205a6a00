//! A map from cookies to values that expire.
//!
//! It is split into shards, so that no change or sweep copies it or keeps all readers waiting.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::sessions::CookieHash;
use crate::util::clock::Time;

/// One for each value of a hash's first byte.
const SHARDS: usize = 256;

pub(crate) trait Expires: Clone {
    fn expires_at(&self) -> Time;
}

impl Expires for Time {
    fn expires_at(&self) -> Time {
        *self
    }
}

pub(crate) struct CookieMap<V> {
    shards: Box<[RwLock<Shard<V>>; SHARDS]>,
    /// How many shards have entries.
    occupied: AtomicUsize,
}

struct Shard<V> {
    entries: HashMap<CookieHash, V>,
    /// Nothing expires before this.
    next_expiry: Time,
}

impl<V> Default for Shard<V> {
    fn default() -> Self {
        Self {
            entries: HashMap::default(),
            next_expiry: Time(i64::MAX),
        }
    }
}

impl<V> Default for CookieMap<V> {
    fn default() -> Self {
        Self {
            shards: Box::new(std::array::from_fn(|_| RwLock::default())),
            occupied: AtomicUsize::new(0),
        }
    }
}

impl<V: Expires> CookieMap<V> {
    /// This takes no lock.
    pub(crate) fn is_empty(&self) -> bool {
        self.occupied.load(SeqCst) == 0
    }

    pub(crate) fn contains(&self, cookie: &CookieHash) -> bool {
        self.shard(cookie).read().entries.contains_key(cookie)
    }

    pub(super) fn get(&self, cookie: &CookieHash) -> Option<V> {
        self.shard(cookie).read().entries.get(cookie).cloned()
    }

    pub(super) fn insert(&self, cookie: CookieHash, value: V) {
        self.change(self.shard(&cookie), |shard| shard.insert(cookie, value));
    }

    /// Inserts as into a cache of `capacity` entries, if `is_wanted` while no other change can come between.
    pub(super) fn cache(
        &self,
        cookie: CookieHash,
        value: V,
        capacity: usize,
        is_wanted: impl FnOnce() -> bool,
    ) {
        self.change(self.shard(&cookie), |shard| {
            if !is_wanted() {
                return;
            }
            if shard.entries.len() >= capacity / SHARDS {
                shard
                    .entries
                    .retain(|other, _| other[1] % 4 != cookie[1] % 4);
            }
            shard.insert(cookie, value);
        });
    }

    pub(super) fn remove(&self, cookie: &CookieHash) {
        self.change(self.shard(cookie), |shard| {
            shard.entries.remove(cookie);
        });
    }

    /// A cookie that both maps have is never missing meanwhile.
    pub(super) fn replace_with(&self, other: Self) {
        for (own, new) in self.shards.iter().zip(*other.shards) {
            self.change(own, |shard| *shard = new.into_inner());
        }
    }

    /// Drops what has expired, and gives its memory back.
    pub(super) fn remove_expired(&self, now: Time) {
        for shard in self
            .shards
            .iter()
            .filter(|shard| shard.read().next_expiry <= now)
        {
            self.change(shard, |shard| {
                shard.entries.retain(|_, value| value.expires_at() > now);
                shard.entries.shrink_to(shard.entries.len() * 2);
                shard.next_expiry = shard
                    .entries
                    .values()
                    .map(V::expires_at)
                    .min()
                    .unwrap_or(Time(i64::MAX));
            });
        }
    }

    #[expect(clippy::indexing_slicing, reason = "there is a shard for every byte")]
    fn shard(&self, cookie: &CookieHash) -> &RwLock<Shard<V>> {
        &self.shards[usize::from(cookie[0])]
    }

    fn change(&self, shard: &RwLock<Shard<V>>, change: impl FnOnce(&mut Shard<V>)) {
        let mut shard = shard.write();
        let was_empty = shard.entries.is_empty();
        change(&mut shard);
        match (was_empty, shard.entries.is_empty()) {
            (true, false) => self.occupied.fetch_add(1, SeqCst),
            (false, true) => self.occupied.fetch_sub(1, SeqCst),
            _ => 0,
        };
    }
}

impl<V: Expires> Shard<V> {
    fn insert(&mut self, cookie: CookieHash, value: V) {
        self.next_expiry = self.next_expiry.min(value.expires_at());
        self.entries.insert(cookie, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ledger::sessions::hash;

    fn cookie(number: i64) -> CookieHash {
        hash("bank", &number.to_be_bytes())
    }

    fn room(map: &CookieMap<Time>) -> usize {
        map.shards
            .iter()
            .map(|shard| shard.read().entries.capacity())
            .sum()
    }

    #[test]
    fn expired_entries_go_and_take_their_memory_with_them() {
        let map = CookieMap::default();
        (1..=20_000).for_each(|number| map.insert(cookie(number), Time(number)));
        map.remove_expired(Time(19_900));
        assert!((1..=20_000).all(|number| map.contains(&cookie(number)) == (number > 19_900)));
        assert!(!map.is_empty() && room(&map) < 1000);
        map.remove_expired(Time(20_000));
        assert!(map.is_empty());
        assert_eq!(room(&map), 0);
    }

    #[test]
    fn it_is_empty_just_when_its_last_entry_has_gone() {
        let (map, other) = (CookieMap::default(), CookieMap::default());
        map.insert(cookie(1), Time(1));
        map.insert(cookie(1), Time(2));
        map.remove(&cookie(2));
        other.insert(cookie(3), Time(3));
        map.replace_with(other);
        assert_eq!(
            (map.is_empty(), map.get(&cookie(1)), map.get(&cookie(3))),
            (false, None, Some(Time(3)))
        );
        map.remove(&cookie(3));
        assert!(map.is_empty());
    }

    #[test]
    fn a_cache_stays_near_its_capacity() {
        let map = CookieMap::default();
        (0..50_000).for_each(|number| map.cache(cookie(number), Time(1), 10_000, || true));
        assert!(
            (0..50_000)
                .filter(|number| map.contains(&cookie(*number)))
                .count()
                <= 11_000
        );
        assert!(map.contains(&cookie(49_999)));
    }
}
