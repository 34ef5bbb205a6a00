//! One worker's caches of what is slow to work out and the same for many requests.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::{ArcSwap, Cache};
use foldhash::HashMap;
use http::HeaderMap;
use http::header::USER_AGENT;
use prometheus_client::metrics::counter::Counter;

use crate::domain::place::Place;
use crate::domain::risk::Outcome;
use crate::domain::risk::agent::Agent;
use crate::domain::token::device::Device;
use crate::domain::token::vault::Vault;
use crate::providers::geoip::Atlas;
use crate::util::crypto;
use crate::util::metrics::Metrics;

/// A full cache is emptied, which costs only time.
const MAX_ENTRIES: usize = 16_384;

type DeviceCookie = [u8; 34];
type LiveAtlas = Cache<Arc<ArcSwap<Atlas>>, Arc<Atlas>>;

pub(in crate::gate) struct Lookups {
    /// The live atlas, and the one that `places` were found in.
    atlas: RefCell<(LiveAtlas, Arc<Atlas>)>,
    places: Memo<IpAddr, Arc<Place>>,
    agents: Memo<u64, Arc<Agent>>,
    counters: Memo<u64, Counter>,
    /// Cookies whose tag has been checked, each in the one place that its hash gives it.
    devices: RefCell<Vec<(DeviceCookie, Device)>>,
    /// Keyed at random, so that a client cannot make its agent collide with an innocent one.
    hasher: std::hash::RandomState,
}

struct Memo<K, V>(RefCell<HashMap<K, V>>);

impl<K: Hash + Eq, V: Clone> Memo<K, V> {
    fn new() -> Self {
        Self(RefCell::default())
    }

    fn get(&self, key: K, make: impl FnOnce() -> V) -> V {
        let mut map = self.0.borrow_mut();
        if map.len() >= MAX_ENTRIES {
            map.clear();
        }
        map.entry(key).or_insert_with(make).clone()
    }
}

impl Lookups {
    pub(in crate::gate) fn new(atlas: &Arc<ArcSwap<Atlas>>) -> Self {
        let atlas = RefCell::new((Cache::new(Arc::clone(atlas)), atlas.load_full()));
        Self {
            atlas,
            places: Memo::new(),
            agents: Memo::new(),
            counters: Memo::new(),
            devices: RefCell::default(),
            hasher: Default::default(),
        }
    }

    pub(in crate::gate) fn place(&self, address: IpAddr) -> Arc<Place> {
        let (live, used) = &mut *self.atlas.borrow_mut();
        if !Arc::ptr_eq(live.load(), used) {
            *used = Arc::clone(live.load());
            self.places.0.borrow_mut().clear();
        }
        self.places.get(address, || Arc::new(used.locate(address)))
    }

    pub(in crate::gate) fn device(&self, vault: &Vault, cookie: &[u8]) -> Option<Device> {
        let Ok(text) = DeviceCookie::try_from(cookie) else {
            return Device::from_cookie(vault, cookie);
        };
        let mut devices = self.devices.borrow_mut();
        // An unused slot is all zeros. A cookie cannot contain NUL, so none matches it.
        devices.resize(MAX_ENTRIES, ([0; _], Device::default()));
        let known = devices
            .get_mut(foldhash::fast::FixedState::default().hash_one(text) as usize % MAX_ENTRIES)?;
        if !crypto::same(&known.0, &text) {
            *known = (text, Device::from_cookie(vault, cookie)?);
        }
        Some(known.1)
    }

    pub(in crate::gate) fn agent(&self, headers: &HeaderMap) -> Arc<Agent> {
        let claims = || {
            headers
                .iter()
                .filter(|(name, _)| *name == USER_AGENT || name.as_str().starts_with("sec-ch-ua"))
        };
        let key = claims().fold(0, |key: u64, (name, value)| {
            self.hasher
                .hash_one((key, name == USER_AGENT, value.as_bytes()))
        });
        self.agents.get(key, || {
            let join = |is_agent: bool| {
                let values = claims().filter(|(name, _)| (*name == USER_AGENT) == is_agent);
                values
                    .map(|(_, value)| String::from_utf8_lossy(value.as_bytes()))
                    .collect::<Vec<_>>()
                    .join(" ")
            };
            Arc::new(Agent::parse(&join(true), &join(false)))
        })
    }

    pub(in crate::gate) fn count_decision(
        &self,
        metrics: &Metrics,
        app: &str,
        action: &str,
        outcome: Outcome,
    ) {
        let key = foldhash::quality::FixedState::default().hash_one((app, action, outcome));
        self.counters
            .get(key, || {
                metrics.decisions.with([app, action, outcome.name()])
            })
            .inc();
    }
}
