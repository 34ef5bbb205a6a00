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

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::population::{Additions, Population};
use super::agent::Agent;
use super::series::{Few, push_tight};
use super::{Case, profile};
use crate::domain::place::Place;
use crate::util::clock::Time;
use crate::util::crypto::stable_hash;

/// Requests that bring nothing new count once in this time, so that a busy hour is not a habit.
const VISIT: Duration = Duration::from_secs(20 * 60);
/// All counts are halved at this many visits, so that old habits fade.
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
    room: usize,
}

const fn feature(name: &'static str, novelty: f64, imitation: f64, room: usize) -> Feature {
    Feature {
        name,
        is_nested: true,
        novelty,
        imitation,
        overlap: None,
        room,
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

/// One request's value of each feature: a hash that covers the chain above it, with the feature's
/// index in the low four bits. Zero stands for no value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Traits([u32; COUNT]);

/// What one user's visits have been like.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Habits {
    visits: u8,
    last: Time,
    /// For each feature at the head of a chain, how many visits after the first brought a new value.
    novel: [u8; COUNT],
    /// The most recently used last.
    known: Few<[Habit; 0]>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Habit {
    value: u32,
    visits: u8,
    /// How many visits after the first brought a new value of the feature below.
    novel: u8,
}

/// Each feature's likelihood ratio, and whether its value is new to the user.
pub(super) struct Surprise([(f64, bool); COUNT]);

/// The device of a recorded event that names none. It says nothing that the user agent does not.
pub(crate) fn stand_in_device(agent: &Agent) -> u64 {
    stable_hash(&[agent.text.as_bytes()])
}

impl Traits {
    pub(super) fn of(case: &Case<'_>) -> Self {
        Self::new(case.address, case.place, case.agent, case.device)
    }

    pub(crate) fn new(address: IpAddr, place: &Place, agent: &Agent, device: u64) -> Self {
        let (prefix, version, device) = (
            profile::prefix(address),
            stand_in_device(agent).to_be_bytes(),
            device.to_be_bytes(),
        );
        // Without a database of providers, the /16 or /32 is the nearest thing.
        let ([family, a, b, c, d, ..], [w, x, y, z]) = (prefix, place.asn.to_be_bytes());
        let (block, host) = match address {
            IpAddr::V4(address) => ([family, a, b, 0, 0], address.to_bits().into()),
            // Devices pick the lower half anew every day.
            IpAddr::V6(address) => ([family, a, b, c, d], (address.to_bits() >> 64) as u64),
        };
        let values: [Option<&[u8]>; COUNT] = [
            Some(place.country.as_bytes()),
            Some(&if place.asn == 0 {
                block
            } else {
                [0, w, x, y, z]
            }),
            Some(place.city.as_bytes()),
            Some(&prefix),
            Some(&host.to_be_bytes()),
            Some(agent.system.as_bytes()),
            Some(agent.browser.as_bytes()),
            Some(&version),
            (device != version).then_some(&device),
        ];
        let (mut traits, mut hash) = (Self::default(), 0);
        for (index, ((feature, value), slot)) in
            FEATURES.iter().zip(values).zip(&mut traits.0).enumerate()
        {
            let Some(value) = value else { continue };
            hash = digest(
                mix(if feature.is_nested { hash } else { 0 }, index as u64),
                value,
            );
            *slot = (hash as u32 & !15).max(16) | index as u32;
        }
        traits
    }

    fn iter(&self) -> impl Iterator<Item = (usize, &'static Feature, u32)> {
        FEATURES
            .iter()
            .zip(self.0)
            .enumerate()
            .map(|(index, (it, value))| (index, it, value))
            .filter(|it| it.2 != 0)
    }
}

/// A hash that is several times cheaper than SipHash on a few bytes. It is stored, so it must not change.
fn digest(seed: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = rest
        .iter()
        .fold(1, |word, byte| (word << 8) | u64::from(*byte));
    mix(
        words
            .iter()
            .fold(seed, |hash, word| mix(hash, u64::from_le_bytes(*word))),
        last,
    )
}

fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word)
        .wrapping_add(1)
        .wrapping_mul(0x9E37_79B9_7F4A_7C15);
    product ^ (product >> 32)
}

impl Habit {
    fn feature(self) -> usize {
        (self.value & 15) as usize
    }
}

impl Habits {
    /// Nothing for a user with no history.
    pub(super) fn surprise(
        &self,
        traits: &Traits,
        population: &Population,
        _now: Time,
    ) -> Option<Surprise> {
        if self.visits == 0 {
            return None;
        }
        let (matches, mut surprise) = (self.matches(traits), Surprise([(1.0, false); COUNT]));
        let mut above = None;
        for (index, feature, _) in traits.iter() {
            let own = matches.get(index).copied().flatten();
            let head = Habit {
                value: EVERYONE,
                visits: self.visits,
                novel: self.novel.get(index).copied().unwrap_or(0),
            };
            let above = std::mem::replace(&mut above, own).filter(|_| feature.is_nested);
            // Below a new value everything is new, for the user and the thief alike.
            let ratio = match above.or((!feature.is_nested).then_some(head)) {
                Some(above) => feature.ratio(own, above, population),
                None => 1.0,
            };
            surprise
                .0
                .get_mut(index)
                .into_iter()
                .for_each(|slot| *slot = (ratio, own.is_none()));
        }
        Some(surprise)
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
            .retain(|habit| traits.0.get(habit.feature()) != Some(&habit.value));
        let mut is_above_known = false;
        for (index, feature, value) in traits.iter() {
            let own = matches.get(index).copied().flatten();
            if own.is_none() {
                let novel = match feature.is_nested {
                    true => self
                        .known
                        .last_mut()
                        .filter(|_| is_above_known)
                        .map(|above| &mut above.novel),
                    false => self.novel.get_mut(index).filter(|_| self.visits > 0),
                };
                novel
                    .into_iter()
                    .for_each(|novel| *novel = novel.saturating_add(1));
                self.make_room(index, feature.room);
                if feature.overlap.is_none() {
                    population.add(value);
                }
            }
            is_above_known = own.is_some();
            let habit = own.unwrap_or(Habit {
                value,
                ..Habit::default()
            });
            push_tight(
                &mut self.known,
                Habit {
                    visits: habit.visits.saturating_add(1),
                    ..habit
                },
            );
        }
        (self.visits, self.last) = (self.visits.saturating_add(1), now);
        if self.visits >= MEMORY {
            let counts = self
                .known
                .iter_mut()
                .flat_map(|habit| [&mut habit.visits, &mut habit.novel]);
            counts
                .chain(&mut self.novel)
                .chain([&mut self.visits])
                .for_each(|count| *count = count.div_ceil(2));
        }
    }

    pub(super) fn forget(&mut self, traits: &Traits) {
        self.known.retain(|habit| !traits.0.contains(&habit.value));
    }

    fn matches(&self, traits: &Traits) -> [Option<Habit>; COUNT] {
        let mut matches = [None; COUNT];
        for habit in self
            .known
            .iter()
            .filter(|habit| traits.0.get(habit.feature()) == Some(&habit.value))
        {
            matches
                .get_mut(habit.feature())
                .into_iter()
                .for_each(|slot| *slot = Some(*habit));
        }
        matches
    }

    /// Drops the least used of the older half, so that a carrier's many addresses do not push out
    /// the home's, and a new value has time to come again.
    fn make_room(&mut self, feature: usize, room: usize) {
        let rivals = self
            .known
            .iter()
            .enumerate()
            .filter(|(_, habit)| habit.feature() == feature);
        if rivals.clone().count() >= room
            && let Some((place, _)) = rivals
                .take(room / 2 + 1)
                .min_by_key(|(_, habit)| habit.visits)
        {
            self.known.remove(place);
        }
    }
}

impl Feature {
    /// p(value | thief) / p(value | user), given the value above.
    fn ratio(&self, own: Option<Habit>, above: Habit, population: &Population) -> f64 {
        let chances = f64::from(above.visits.max(1) - 1);
        let novelty = (f64::from(above.novel).min(chances) + PRIOR_VISITS * self.novelty)
            / (chances + PRIOR_VISITS);
        let Some(own) = own else {
            return (1.0 - self.imitation) / novelty;
        };
        let habit = (f64::from(own.visits.max(1)) / f64::from(above.visits.max(1))).min(1.0);
        let common = self
            .overlap
            .unwrap_or_else(|| population.share(own.value, above.value));
        let thief = self.imitation * habit + (1.0 - self.imitation) * common;
        thief / ((1.0 - novelty) * habit + novelty * common)
    }
}

impl Surprise {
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
