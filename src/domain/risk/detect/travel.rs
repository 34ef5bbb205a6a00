//! The impossible-travel signal, and the part of its evidence that is read back after a fraud.

use serde_json::{Value, json};

use super::is_excused_move;
use crate::domain::place::{Area, Position};
use crate::domain::risk::profile::{Profile, Sighting};
use crate::domain::risk::{Reason, RiskInput};
use crate::policy::signals::Signal;
use crate::util::clock::Time;

/// How far apart databases may put the IPv4 and IPv6 addresses of one connection.
const FAMILY_SLACK_KM: f64 = 1000.0;

pub(super) fn impossible_travel(input: &RiskInput<'_>, profile: &Profile) -> Option<Value> {
    let here = input.place.area()?;
    profile.sightings.iter().find_map(|from| {
        let seconds = input.now.since(from.at).as_secs_f64();
        let hours = seconds.max(1.0) / 3600.0;
        let speed = least_km(input, from, here)? / hours;
        if speed <= input.app.signals.max_speed_kmh || is_excused_move(input, profile) {
            return None;
        }
        Some(json!({
            "from": place_evidence(&from.name, from.position, from.at),
            "to": place_evidence(&input.place.name(), here.centre, input.now),
            "distance_km": from.position.km_to(here.centre).round(),
            "elapsed_seconds": seconds,
            "speed_kmh": speed.round(),
        }))
    })
}

/// The least distance travelled since a sighting. `None` if the sighting does not imply travel.
fn least_km(input: &RiskInput<'_>, from: &Sighting, here: Area<'_>) -> Option<f64> {
    if from.position == here.centre {
        return None;
    }
    let is_same_family = from.is_v6 == input.address.is_ipv6();
    if !is_same_family && from.device == input.device {
        return None;
    }
    let slack = if is_same_family { 0.0 } else { FAMILY_SLACK_KM };
    Some(from.area()?.least_km_to(here) - slack)
}

fn place_evidence(name: &str, position: Position, time: Time) -> Value {
    // Rounded, because converting to `f64` adds digits that the database never had.
    let [latitude, longitude] =
        [position.latitude, position.longitude].map(|it| (f64::from(it) * 1e4).round() / 1e4);
    json!({
        "place": name,
        "latitude": latitude,
        "longitude": longitude,
        "radius_km": position.radius_km,
        "time": time.to_string(),
    })
}

/// Where and when an impossible trip began.
pub(crate) struct Departure {
    name: Box<str>,
    latitude: f32,
    longitude: f32,
    /// Earlier releases left it out of the evidence.
    radius_km: Option<u16>,
    at: Time,
}

impl Departure {
    /// Reads back what [`place_evidence`] wrote.
    pub(crate) fn among(reasons: &[Reason]) -> Option<Self> {
        let travel = reasons
            .iter()
            .find(|reason| reason.name == Signal::ImpossibleTravel.name())?;
        let from = travel.evidence.get("from")?;
        let degrees = |name: &str| Some(from.get(name)?.as_f64()? as f32);
        Some(Self {
            name: from.get("place")?.as_str()?.into(),
            latitude: degrees("latitude")?,
            longitude: degrees("longitude")?,
            radius_km: from
                .get("radius_km")
                .and_then(|radius| radius.as_u64()?.try_into().ok()),
            at: from.get("time")?.as_str()?.parse().ok()?,
        })
    }

    pub(in crate::domain::risk) fn restore(&self, sighting: &mut Sighting) {
        sighting.position.latitude = self.latitude;
        sighting.position.longitude = self.longitude;
        sighting.position.radius_km = self.radius_km.unwrap_or(sighting.position.radius_km);
        sighting.name = self.name.clone();
        sighting.at = self.at;
    }
}
