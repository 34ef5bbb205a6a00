//! The learned signal: how unlikely this network, browser and device are for this user, against
//! everyone.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::series::touch;
use super::{Case, profile};
use crate::clock::Time;
use crate::crypto::stable_hash;

pub(crate) const DEFAULT_THRESHOLD: f64 = 6.0;

const FEATURES: [&str; 6] = ["prefix", "provider", "country", "browser", "system", "device"];
const MAX_HABITS: usize = 48;
const CELLS: usize = 1 << 17;

/// One request's value of each feature, hashed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Traits([u32; FEATURES.len()]);

/// How often each value came from one user.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Habits {
    total: u32,
    counts: Vec<(u32, u16)>,
}

/// How many users have each value, in fixed memory. Cell 0 counts the users.
pub(crate) struct Population(Box<[AtomicU32]>);

pub(super) struct Surprise([f64; FEATURES.len()]);

impl Traits {
    pub(crate) fn of(case: &Case<'_>) -> Self {
        let values: [&[u8]; FEATURES.len()] = [
            &profile::prefix(case.address),
            &case.place.asn.to_be_bytes(),
            case.place.country.as_bytes(),
            case.agent.browser.as_bytes(),
            case.agent.system.as_bytes(),
            &case.device.to_be_bytes(),
        ];
        let mut names = FEATURES.iter();
        Self(values.map(|value| stable_hash(&[names.next().map_or(&[], |name| name.as_bytes()), value]) as u32))
    }
}

impl Habits {
    /// Nothing for a user with no history.
    pub(super) fn surprise(&self, traits: &Traits, population: &Population, _now: Time) -> Option<Surprise> {
        let users = f64::from(population.count(None)) + 2.0;
        (self.total > 0).then(|| {
            Surprise(traits.0.map(|value| {
                let everyone = (f64::from(population.count(Some(value))) + 1.0) / users;
                let own = (f64::from(self.count(value)) + everyone) / (f64::from(self.total) + 1.0);
                (everyone / own).log2()
            }))
        })
    }

    pub(super) fn learn(&mut self, traits: &Traits, population: &Population, _now: Time) {
        if self.total == 0 {
            population.add(None);
        }
        self.total = self.total.saturating_add(1);
        for value in traits.0 {
            let count = self.count(value);
            if count == 0 {
                population.add(Some(value));
            }
            touch(&mut self.counts, MAX_HABITS, (value, count.saturating_add(1)), |(known, _)| *known == value);
        }
    }

    pub(super) fn forget(&mut self, traits: &Traits) {
        self.counts.retain(|(value, _)| !traits.0.contains(value));
    }

    fn count(&self, value: u32) -> u16 {
        self.counts.iter().rfind(|(known, _)| *known == value).map_or(0, |(_, count)| *count)
    }
}

impl Default for Population {
    fn default() -> Self {
        Self((0..CELLS).map(|_| AtomicU32::new(0)).collect())
    }
}

impl Population {
    /// The counters, for a store to save, add up across nodes and load again.
    pub(crate) fn cells(&self) -> &[AtomicU32] {
        &self.0
    }

    fn cell(&self, value: Option<u32>) -> Option<&AtomicU32> {
        self.0.get(value.map_or(0, |value| 1 + value as usize % (CELLS - 1)))
    }

    fn count(&self, value: Option<u32>) -> u32 {
        self.cell(value).map_or(0, |cell| cell.load(Relaxed))
    }

    fn add(&self, value: Option<u32>) {
        self.cell(value).map(|cell| cell.fetch_add(1, Relaxed));
    }
}

impl Surprise {
    pub(super) fn bits(&self) -> f64 {
        self.0.iter().sum()
    }

    pub(super) fn evidence(&self) -> serde_json::Value {
        let round = |bits: f64| (bits * 10.0).round() / 10.0;
        let features: serde_json::Map<_, _> =
            FEATURES.iter().zip(self.0).map(|(name, bits)| (name.to_string(), round(bits).into())).collect();
        serde_json::json!({"bits": round(self.bits()), "features": features})
    }
}
