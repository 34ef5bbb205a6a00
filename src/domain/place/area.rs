//! How precisely a position places someone.
//!
//! A database that knows only a region, a country or a continent still gives a position: its middle
//! or its capital, often with a small radius. Nobody is known to be near that point.

use super::{Place, Position};

/// The radius of a position that stands for a region, such as a state. No database uses this number,
/// so it also tells a region from a country in stored records, which have no field for that.
pub(crate) const REGION_RADIUS_KM: u16 = 750;
/// A city with a radius this large is only a guess at the region.
const VAGUE_RADIUS_KM: u16 = 500;
/// MaxMind's largest radius, which means "this far or farther".
const UNBOUNDED_RADIUS_KM: u16 = 1000;

/// From the most precise to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Precision {
    City,
    Region,
    Country,
}

/// Where someone may be.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Area<'a> {
    pub(crate) centre: Position,
    country: &'a str,
    precision: Precision,
}

impl Place {
    /// `None` without a position, or with only a continent's.
    pub(crate) fn area(&self) -> Option<Area<'_>> {
        Area::new(self.position?, &self.city, &self.country)
    }
}

impl<'a> Area<'a> {
    fn new(centre: Position, city: &str, country: &'a str) -> Option<Self> {
        let precision = match centre.radius_km {
            // Only a policy's test cases give an exact point.
            0 => Precision::City,
            REGION_RADIUS_KM => Precision::Region,
            UNBOUNDED_RADIUS_KM.. => Precision::Country,
            _ if city.is_empty() => Precision::Country,
            VAGUE_RADIUS_KM.. => Precision::Region,
            _ => Precision::City,
        };
        if precision == Precision::Country && country.is_empty() {
            return None;
        }
        Some(Self {
            centre,
            country,
            precision,
        })
    }

    /// For a position that was stored with its [`Place::name`].
    pub(crate) fn named(centre: Position, name: &'a str) -> Option<Self> {
        let is_code =
            |text: &str| text.len() == 2 && text.bytes().all(|byte| byte.is_ascii_uppercase());
        match name.rsplit_once(", ") {
            Some((city, country)) if is_code(country) => Self::new(centre, city, country),
            _ if is_code(name) => Self::new(centre, "", name),
            _ => Self::new(centre, name, ""),
        }
    }

    /// The shortest trip from somewhere in this area to somewhere in the other. Zero if they overlap.
    pub(crate) fn least_km_to(self, other: Self) -> f64 {
        let is_whole_country = self.precision.max(other.precision) == Precision::Country;
        if is_whole_country && self.country == other.country {
            return 0.0;
        }
        let between_centres = self.centre.km_to(other.centre);
        (between_centres - self.radius_km() - other.radius_km()).max(0.0)
    }

    /// Whether this is the more precise of two areas that may be the same place.
    pub(crate) fn refines(self, other: Self) -> bool {
        self.precision < other.precision && self.least_km_to(other) == 0.0
    }

    fn radius_km(self) -> f64 {
        let radius = match self.precision {
            Precision::City | Precision::Region => self.centre.radius_km,
            Precision::Country => self.centre.radius_km.max(country_radius_km(self.country)),
        };
        f64::from(radius)
    }
}

/// Roughly how far a country's people may live from its middle or its capital.
fn country_radius_km(country: &str) -> u16 {
    match country {
        "RU" => 7000,
        "CA" | "US" => 4500,
        "AU" | "BR" | "CN" | "ID" => 3800,
        "AR" | "CD" | "CL" | "ES" | "IN" | "JP" | "KZ" | "MX" | "PT" => 2500,
        _ => 1500,
    }
}
