//! All that is remembered about one user of one app. Every list in it is bounded.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::RiskInput;
use super::series::{Few, Recent, Seen, Total};
use super::unfamiliar::FeatureHistory;
use crate::domain::place::{Area, Position};
use crate::util::clock::Time;
use crate::util::crypto::stable_hash;

/// The first byte of a stored profile. The encoding has no field names, so any change to these
/// types needs a new number, and a way to read the old one.
const FORMAT: u8 = 1;

/// An ISO 3166 code.
pub(crate) type Country = [u8; 2];

/// Each list has its most recently used item last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// When the first trusted request came, and how many there have been.
    pub(crate) since: Option<Time>,
    pub(crate) trusted: u32,
    pub(crate) devices: Few<[Device; 1]>,
    /// Which device was seen on which network.
    pub(super) pairs: Few<[(u32, u32); 2]>,
    pub(crate) countries: Few<[Country; 8]>,
    /// The last trusted place for each address family, which databases often put far apart. A
    /// region or a country is kept beside the more precise place that it may contain.
    pub(crate) sightings: Few<[Sighting; 1]>,
    pub(super) sessions: Few<[(u32, Country); 2]>,
    /// Devices that were reported as emulators: when, and for what.
    pub(super) emulators: Few<[(u64, Time, Box<str>); 0]>,
    pub(super) requests: Recent,
    pub(super) failed_sign_ins: Recent,
    pub(super) failed_step_ups: Recent,
    pub(super) totals: Few<[(u64, Total); 1]>,
    pub(super) seen: Few<[(u64, Seen); 1]>,
    pub(super) spending: Few<[(u64, Spending); 1]>,
    pub(super) habits: FeatureHistory,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Device {
    pub(crate) id: u64,
    pub(crate) first: Time,
    pub(crate) last: Time,
    /// `Firefox on Linux`.
    pub(crate) name: Box<str>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub(super) is_v6: bool,
    pub(crate) at: Time,
    pub(crate) position: Position,
    pub(crate) name: Box<str>,
    pub(super) device: u64,
}

impl Sighting {
    /// `None` for the middle of a continent, which earlier releases stored as a place.
    pub(super) fn area(&self) -> Option<Area<'_>> {
        Area::named(self.position, &self.name)
    }
}

/// A moving average of one amount field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Spending {
    pub(super) count: u32,
    pub(super) mean: f32,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FormatError {
    #[error("a user's history has format {0}, which is from a newer release")]
    Newer(u8),
    #[error("a user's history is damaged")]
    Damaged,
}

impl Profile {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(512);
        bytes.push(FORMAT);
        postcard::to_extend(self, bytes).unwrap_or_default()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        match bytes {
            [FORMAT, rest @ ..] => postcard::from_bytes(rest).map_err(|_| FormatError::Damaged),
            [format, ..] if *format > FORMAT => Err(FormatError::Newer(*format)),
            _ => Err(FormatError::Damaged),
        }
    }

    /// No trusted request has come yet, so there is no history to compare with.
    pub(super) fn is_new(&self) -> bool {
        self.since.is_none()
    }

    pub(super) fn device(&self, id: u64) -> Option<&Device> {
        self.devices.iter().rfind(|device| device.id == id)
    }

    pub(super) fn knows_network(&self, network: u32) -> bool {
        self.pairs.iter().any(|(_, known)| *known == network)
    }

    pub(super) fn total(&self, key: u64) -> Option<&Total> {
        find(&self.totals, key)
    }

    pub(super) fn seen(&self, key: u64) -> Option<&Seen> {
        find(&self.seen, key)
    }
}

pub(super) fn find<T>(items: &[(u64, T)], key: u64) -> Option<&T> {
    items
        .iter()
        .find(|(known, _)| *known == key)
        .map(|(_, item)| item)
}

/// The /24 or /48 that an address is in.
pub(super) fn prefix(address: IpAddr) -> [u8; 7] {
    match address {
        IpAddr::V4(address) => {
            let [a, b, c, _] = address.octets();
            [4, a, b, c, 0, 0, 0]
        }
        IpAddr::V6(address) => {
            let [a, b, c, d, e, f, ..] = address.octets();
            [6, a, b, c, d, e, f]
        }
    }
}

impl RiskInput<'_> {
    pub(super) fn country(&self) -> Option<Country> {
        self.place.country.as_bytes().try_into().ok()
    }

    /// The provider within a country where that is known, since carriers move people between
    /// prefixes, and else the prefix.
    pub(super) fn network(&self) -> u32 {
        match self.place.asn {
            0 => stable_hash(&[&prefix(self.address)]) as u32,
            asn => stable_hash(&[&asn.to_be_bytes(), self.place.country.as_bytes()]) as u32,
        }
    }

    pub(super) fn pair(&self) -> (u32, u32) {
        (self.device as u32, self.network())
    }
}
