//! The learned signal: how unlikely this network, browser and device are for this user, against
//! everyone.
//!
//! The result is a likelihood ratio, in bits: how much better a thief explains the request than the
//! user does. Features form chains from the coarse to the fine, and each is judged given the one
//! above it, so that a new country does not count again as a new provider, city and address.
//!
//! The user either repeats a value, in proportion to their past, or brings a new one at a rate that
//! is learned too: addresses are often new under a mobile carrier, and seldom at home. A thief
//! either copies the user or is like anyone else.

mod population;
mod traits;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::population::{Additions, Population};
pub(crate) use self::traits::{Traits, stand_in_device};
use super::series::{Few, push_compact};

use crate::util::clock::Time;

/// Requests that bring nothing new count once in this time, so that a busy hour is one visit.
const VISIT: Duration = Duration::from_secs(20 * 60);
/// All counts are halved at this many visits, so that old values fade.
const MEMORY: u8 = 128;
/// How many of the user's own visits weigh as much as a feature's assumed `novelty`.
const PRIOR_VISITS: f64 = 10.0;
/// The value above the head of each chain, which every user has.
const EVERYONE: u32 = 0;

struct Feature {
    name: &'static str,
    /// It is judged given the feature before it.
    is_nested: bool,
    /// How often a user brings a new value, until their own visits say otherwise.
    novelty: f64,
    /// How often a thief copies the user's value. This limits what a match can earn.
    imitation: f64,
    /// The share of others who have the same value, or nothing if the population counts it.
    overlap: Option<f64>,
    /// How many values are kept for each user.
    capacity: usize,
}

const fn feature(name: &'static str, novelty: f64, imitation: f64, capacity: usize) -> Feature {
    Feature {
        name,
        is_nested: true,
        novelty,
        imitation,
        overlap: None,
        capacity,
    }
}

const COUNT: usize = 9;
const FEATURES: [Feature; COUNT] = [
    Feature {
        is_nested: false,
        ..feature("country", 0.03, 0.6, 4)
    },
    feature("provider", 0.2, 0.05, 8),
    feature("city", 0.1, 0.5, 9),
    feature("prefix", 0.4, 0.01, 12),
    // There are too many addresses and devices to count in fixed memory.
    Feature {
        overlap: Some(0.004),
        ..feature("address", 0.4, 0.01, 10)
    },
    Feature {
        is_nested: false,
        ..feature("system", 0.1, 0.5, 4)
    },
    feature("browser", 0.05, 0.7, 4),
    feature("version", 0.3, 0.7, 5),
    Feature {
        is_nested: false,
        overlap: Some(0.0),
        ..feature("device", 0.2, 0.02, 6)
    },
];

/// How often one user has had each value of each feature.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FeatureHistory {
    visits: u8,
    last: Time,
    /// For each feature at the head of a chain, how many visits after the first brought a new value.
    novel: [u8; COUNT],
    /// The most recently used last.
    known: Few<[ValueCount; 0]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct ValueCount {
    value: u32,
    visits: u8,
    /// How many visits after the first brought a new value of the feature below.
    novel: u8,
}

/// Each feature's likelihood ratio, and whether its value is new to the user.
pub(super) struct LikelihoodRatios([(f64, bool); COUNT]);

impl ValueCount {
    fn feature(self) -> usize {
        (self.value & 15) as usize
    }
}

impl FeatureHistory {
    /// `None` for a user with no history.
    pub(super) fn likelihood_ratios(
        &self,
        traits: &Traits,
        population: &Population,
        _now: Time,
    ) -> Option<LikelihoodRatios> {
        if self.visits == 0 {
            return None;
        }
        let matches = self.matches(traits);
        let mut ratios = LikelihoodRatios([(1.0, false); COUNT]);
        let mut previous = None;
        for (index, feature, _) in traits.iter() {
            let own = matches.get(index).copied().flatten();
            let head = ValueCount {
                value: EVERYONE,
                visits: self.visits,
                novel: self.novel.get(index).copied().unwrap_or(0),
            };
            let above = if feature.is_nested {
                previous
            } else {
                Some(head)
            };
            previous = own;
            // Below a new value everything is new, for the user and the thief alike.
            let ratio = match above {
                Some(above) => feature.ratio(own, above, population),
                None => 1.0,
            };
            if let Some(slot) = ratios.0.get_mut(index) {
                *slot = (ratio, own.is_none());
            }
        }
        Some(ratios)
    }

    pub(super) fn learn(&mut self, traits: &Traits, population: &Population, now: Time) {
        let matches = self.matches(traits);
        if now.since(self.last) < VISIT && matches.iter().flatten().count() == traits.iter().count()
        {
            return;
        }
        if self.visits == 0 {
            population.add(EVERYONE);
        }
        self.known
            .retain(|count| traits.0.get(count.feature()) != Some(&count.value));
        let mut is_above_known = false;
        for (index, feature, value) in traits.iter() {
            let own = matches.get(index).copied().flatten();
            if own.is_none() {
                // A new value is counted on its parent, unless the parent is new too.
                let novel = if feature.is_nested && is_above_known {
                    self.known.last_mut().map(|above| &mut above.novel)
                } else if !feature.is_nested && self.visits > 0 {
                    self.novel.get_mut(index)
                } else {
                    None
                };
                if let Some(novel) = novel {
                    *novel = novel.saturating_add(1);
                }
                self.evict_if_full(index, feature.capacity);
                if feature.overlap.is_none() {
                    population.add(value);
                }
            }
            is_above_known = own.is_some();
            let count = own.unwrap_or(ValueCount {
                value,
                ..ValueCount::default()
            });
            push_compact(
                &mut self.known,
                ValueCount {
                    visits: count.visits.saturating_add(1),
                    ..count
                },
            );
        }
        self.visits = self.visits.saturating_add(1);
        self.last = now;
        if self.visits >= MEMORY {
            self.halve_counts();
        }
    }

    fn halve_counts(&mut self) {
        for count in &mut self.known {
            count.visits = count.visits.div_ceil(2);
            count.novel = count.novel.div_ceil(2);
        }
        for novel in &mut self.novel {
            *novel = novel.div_ceil(2);
        }
        self.visits = self.visits.div_ceil(2);
    }

    pub(super) fn forget(&mut self, traits: &Traits) {
        self.known.retain(|count| !traits.0.contains(&count.value));
    }

    fn matches(&self, traits: &Traits) -> [Option<ValueCount>; COUNT] {
        let mut matches = [None; COUNT];
        for count in self
            .known
            .iter()
            .filter(|count| traits.0.get(count.feature()) == Some(&count.value))
        {
            if let Some(slot) = matches.get_mut(count.feature()) {
                *slot = Some(*count);
            }
        }
        matches
    }

    /// Drops the least used of the older half, so that a carrier's many addresses do not push out
    /// the home's, and a new value has time to come again.
    fn evict_if_full(&mut self, feature: usize, capacity: usize) {
        let candidates = self
            .known
            .iter()
            .enumerate()
            .filter(|(_, count)| count.feature() == feature);
        if candidates.clone().count() >= capacity
            && let Some((index, _)) = candidates
                .take(capacity / 2 + 1)
                .min_by_key(|(_, count)| count.visits)
        {
            self.known.remove(index);
        }
    }
}

impl Feature {
    /// p(value | thief) / p(value | user), given the value above.
    fn ratio(&self, own: Option<ValueCount>, above: ValueCount, population: &Population) -> f64 {
        let chances = f64::from(above.visits.max(1) - 1);
        let novelty = (f64::from(above.novel).min(chances) + PRIOR_VISITS * self.novelty)
            / (chances + PRIOR_VISITS);
        let Some(own) = own else {
            return (1.0 - self.imitation) / novelty;
        };
        let frequency = (f64::from(own.visits.max(1)) / f64::from(above.visits.max(1))).min(1.0);
        let common = self
            .overlap
            .unwrap_or_else(|| population.share(own.value, above.value));
        let thief = self.imitation * frequency + (1.0 - self.imitation) * common;
        thief / ((1.0 - novelty) * frequency + novelty * common)
    }
}

impl LikelihoodRatios {
    pub(super) fn bits(&self) -> f64 {
        self.0
            .iter()
            .map(|(ratio, _)| ratio)
            .product::<f64>()
            .log2()
    }

    pub(super) fn evidence(&self) -> serde_json::Value {
        let round = |bits: f64| (bits * 100.0).round() / 100.0;
        let all = || FEATURES.iter().map(|feature| feature.name).zip(self.0);
        let features: serde_json::Map<_, _> = all()
            .map(|(name, (ratio, _))| (name.to_owned(), round(ratio.log2()).into()))
            .collect();
        let new: Vec<_> = all()
            .filter(|(_, (_, is_new))| *is_new)
            .map(|(name, _)| name)
            .collect();
        serde_json::json!({"bits": round(self.bits()), "features": features, "new": new})
    }
}

#[cfg(test)]
mod tests;
