//! A request's value of each feature, hashed.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{COUNT, FEATURES, Feature};
use crate::domain::place::Place;
use crate::domain::risk::agent::Agent;
use crate::domain::risk::{RiskInput, profile};
use crate::util::crypto::stable_hash;

/// One request's value of each feature: a hash that covers the chain above it, with the feature's
/// index in the low four bits. Zero stands for no value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Traits(pub(super) [u32; COUNT]);

/// The device of a recorded event that names none. It says nothing that the user agent does not.
pub(crate) fn stand_in_device(agent: &Agent) -> u64 {
    stable_hash(&[agent.text.as_bytes()])
}

impl Traits {
    pub(in crate::domain::risk) fn of(input: &RiskInput<'_>) -> Self {
        Self::new(input.address, input.place, input.agent, input.device)
    }

    pub(crate) fn new(address: IpAddr, place: &Place, agent: &Agent, device: u64) -> Self {
        let prefix = profile::prefix(address);
        let version = stand_in_device(agent).to_be_bytes();
        let device = device.to_be_bytes();
        // Without a database of providers, the /16 or /32 is the nearest thing.
        let [family, a, b, c, d, ..] = prefix;
        let [w, x, y, z] = place.asn.to_be_bytes();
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
        let mut traits = Self::default();
        let mut hash = 0;
        for (index, ((feature, value), slot)) in
            FEATURES.iter().zip(values).zip(&mut traits.0).enumerate()
        {
            let Some(value) = value else { continue };
            let parent = if feature.is_nested { hash } else { 0 };
            hash = digest(mix(parent, index as u64), value);
            *slot = (hash as u32 & !15).max(16) | index as u32;
        }
        traits
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &'static Feature, u32)> {
        FEATURES
            .iter()
            .zip(self.0)
            .enumerate()
            .map(|(index, (feature, value))| (index, feature, value))
            .filter(|(.., value)| *value != 0)
    }
}

/// A hash that is several times cheaper than SipHash on a few bytes. It is stored, so it must not change.
fn digest(seed: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = rest
        .iter()
        .fold(1, |word, byte| (word << 8) | u64::from(*byte));
    let hash = words
        .iter()
        .fold(seed, |hash, word| mix(hash, u64::from_le_bytes(*word)));
    mix(hash, last)
}

fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word)
        .wrapping_add(1)
        .wrapping_mul(0x9E37_79B9_7F4A_7C15);
    product ^ (product >> 32)
}
