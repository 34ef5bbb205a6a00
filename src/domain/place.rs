//! Where a request comes from.

pub(crate) mod area;

use serde::{Deserialize, Serialize};

pub(crate) use self::area::Area;

const EARTH_RADIUS_KM: f64 = 6371.0;

/// What is known of an address. An empty text or a zero means unknown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) country: String,
    pub(crate) city: String,
    pub(crate) position: Option<Position>,
    pub(crate) asn: u32,
    pub(crate) is_anonymous: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) latitude: f32,
    pub(crate) longitude: f32,
    pub(crate) radius_km: u16,
}

impl Place {
    /// `London, GB`, or as much of that as is known.
    pub(crate) fn name(&self) -> String {
        let parts = [self.city.as_str(), self.country.as_str()];
        parts
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(", ")
    }
}

impl Position {
    /// The great-circle distance, by the haversine formula.
    pub(crate) fn km_to(self, other: Self) -> f64 {
        let [from, to] = [self, other]
            .map(|it| [it.latitude, it.longitude].map(|deg| f64::from(deg).to_radians()));
        let [lat_a, lon_a] = from;
        let [lat_b, lon_b] = to;
        let half = |angle: f64| (angle / 2.0).sin().powi(2);
        let chord = half(lat_b - lat_a) + lat_a.cos() * lat_b.cos() * half(lon_b - lon_a);
        2.0 * EARTH_RADIUS_KM * chord.sqrt().min(1.0).asin()
    }
}
