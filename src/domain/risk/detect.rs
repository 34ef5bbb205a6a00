//! The detectors. Each gives its evidence if it fires.

use serde_json::{Value, json};

use super::profile::{self, Profile, Sighting};
use super::series::Recent;
use super::unfamiliar::Traits;
use super::{Case, Flag, Reason, RouteMatch, learn};
use crate::domain::place::{Area, Position};
use crate::policy::route::SIGN_IN;
use crate::policy::signals::{Burst, Severity, Signal};
use crate::util::clock::{DAY, Time};

/// How far apart databases may put the IPv4 and IPv6 addresses of one connection.
const FAMILY_SLACK_KM: f64 = 1000.0;

#[derive(Default)]
pub(super) struct Detected {
    pub(super) reasons: Vec<Reason>,
    pub(super) bits: u32,
    pub(super) flag: Flag,
}

pub(super) fn run(case: &Case<'_>, matched: &RouteMatch<'_>, profile: &Profile) -> Detected {
    let signals = &case.app.signals;
    let mut detected = Detected::default();
    if signals.exempt.has_address(case.address) {
        return detected;
    }
    for enabled in signals
        .on
        .iter()
        .filter(|enabled| !enabled.exempt.has_address(case.address))
    {
        let Some(evidence) = evidence(enabled.signal, case, matched, profile) else {
            continue;
        };
        let (severity, flag) = weight(enabled.signal);
        let reason = super::score::reason(enabled.signal.name(), enabled.score);
        detected.reasons.push(Reason {
            severity: Some(severity),
            evidence,
            ..reason
        });
        detected.bits |= enabled.signal.bit();
        detected.flag = detected.flag.max(flag);
    }
    detected
}

fn weight(signal: Signal) -> (Severity, Flag) {
    match signal {
        Signal::ImpossibleTravel | Signal::Emulator => (Severity::High, Flag::Fraudulent),
        Signal::NewDeviceAndCountry => (Severity::High, Flag::PossiblyFraudulent),
        Signal::DeviceSwitch
        | Signal::CountryChange
        | Signal::RapidFire
        | Signal::SpendingSpike
        | Signal::FailedSignIns
        | Signal::FailedStepUps => (Severity::Medium, Flag::PossiblyFraudulent),
        Signal::AnonymousNetwork | Signal::Unfamiliar => (Severity::Low, Flag::Ok),
    }
}

fn evidence(
    signal: Signal,
    case: &Case<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Option<Value> {
    let signals = &case.app.signals;
    match signal {
        Signal::ImpossibleTravel => impossible_travel(case, profile),
        Signal::DeviceSwitch => device_switch(case, profile),
        Signal::Emulator => emulator(case, profile),
        Signal::CountryChange => country_change(case, profile),
        Signal::RapidFire if matched.route.action == SIGN_IN => None,
        Signal::RapidFire => burst(case, &profile.requests, signals.rapid_fire, 1),
        Signal::NewDeviceAndCountry => new_device_and_country(case, profile),
        Signal::AnonymousNetwork => case
            .place
            .is_anonymous
            .then(|| json!({"address": case.address, "asn": case.place.asn})),
        Signal::SpendingSpike => spending_spike(case, matched, profile),
        Signal::FailedSignIns => burst(case, &profile.failed_sign_ins, signals.failed_sign_ins, 0),
        Signal::FailedStepUps => burst(case, &profile.failed_step_ups, signals.failed_step_ups, 0),
        Signal::Unfamiliar => {
            let surprise = profile
                .habits
                .surprise(&Traits::of(case), case.population, case.now)?;
            (surprise.bits() >= signals.unfamiliar_threshold).then(|| surprise.evidence())
        }
    }
}

/// A relay has a signal of its own. If that one is off, hiding behind a relay must not help.
fn is_excused_relay(case: &Case<'_>) -> bool {
    case.place.is_anonymous && case.app.signals.is_on(Signal::AnonymousNetwork)
}

/// A phone that flips between a foreign Wi-Fi and its home carrier has not moved.
fn is_excused_move(case: &Case<'_>, profile: &Profile) -> bool {
    is_excused_relay(case) || profile.pairs.contains(&case.pair())
}

fn impossible_travel(case: &Case<'_>, profile: &Profile) -> Option<Value> {
    let here = case.place.area()?;
    profile.sightings.iter().find_map(|from| {
        let seconds = case.now.since(from.at).as_secs_f64();
        let hours = seconds.max(1.0) / 3600.0;
        let speed = least_km(case, from, here)? / hours;
        if speed <= case.app.signals.max_speed_kmh || is_excused_move(case, profile) {
            return None;
        }
        Some(json!({
            "from": spot(&from.name, from.position, from.at),
            "to": spot(&case.place.name(), here.centre, case.now),
            "distance_km": from.position.km_to(here.centre).round(),
            "elapsed_seconds": seconds,
            "speed_kmh": speed.round(),
        }))
    })
}

/// How far the user must have come since a sighting. Nothing if it gives no sign of a trip.
fn least_km(case: &Case<'_>, from: &Sighting, here: Area<'_>) -> Option<f64> {
    if from.position == here.centre {
        return None;
    }
    let is_same_family = from.is_v6 == case.address.is_ipv6();
    if !is_same_family && from.device == case.device {
        return None;
    }
    let slack = if is_same_family { 0.0 } else { FAMILY_SLACK_KM };
    Some(from.area()?.least_km_to(here) - slack)
}

fn spot(name: &str, position: Position, time: Time) -> Value {
    // Widening shows digits that the database never had.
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
    degrees: (f32, f32),
    /// Earlier releases left it out of the evidence.
    radius_km: Option<u16>,
    at: Time,
}

impl Departure {
    /// Reads back what [`spot`] wrote.
    pub(crate) fn among(reasons: &[Reason]) -> Option<Self> {
        let travel = reasons
            .iter()
            .find(|reason| reason.name == Signal::ImpossibleTravel.name())?;
        let from = travel.evidence.get("from")?;
        let degrees = |name: &str| Some(from.get(name)?.as_f64()? as f32);
        Some(Self {
            name: from.get("place")?.as_str()?.into(),
            degrees: (degrees("latitude")?, degrees("longitude")?),
            radius_km: from
                .get("radius_km")
                .and_then(|radius| radius.as_u64()?.try_into().ok()),
            at: from.get("time")?.as_str()?.parse().ok()?,
        })
    }

    pub(super) fn put_back(&self, sighting: &mut Sighting) {
        (sighting.position.latitude, sighting.position.longitude) = self.degrees;
        sighting.position.radius_km = self.radius_km.unwrap_or(sighting.position.radius_km);
        (sighting.name, sighting.at) = (self.name.clone(), self.at);
    }
}

fn device_switch(case: &Case<'_>, profile: &Profile) -> Option<Value> {
    let other = profile
        .devices
        .iter()
        .rfind(|device| device.id != case.device)?;
    let ago = case.now.since(other.last);
    (ago <= case.app.signals.device_switch_within).then(|| {
        json!({"device": case.agent.name(), "other_device": other.name, "other_device_id": format!("{:016x}", other.id), "seconds_ago": ago.as_secs()})
    })
}

fn emulator(case: &Case<'_>, profile: &Profile) -> Option<Value> {
    let reported = || {
        profile
            .emulators
            .iter()
            .find(|(device, at, _)| *device == case.device && *at > case.now - DAY)
    };
    let marker = case
        .agent
        .emulator
        .as_deref()
        .or_else(|| reported().map(|(.., marker)| &**marker))?;
    Some(json!({"marker": marker, "user_agent": case.agent.text}))
}

fn country_change(case: &Case<'_>, profile: &Profile) -> Option<Value> {
    let (_, before) = profile
        .sessions
        .iter()
        .rfind(|(session, _)| *session == case.session as u32)?;
    (*before != case.country()? && !is_excused_move(case, profile))
        .then(|| json!({"from": String::from_utf8_lossy(before), "to": case.place.country}))
}

fn new_device_and_country(case: &Case<'_>, profile: &Profile) -> Option<Value> {
    let are_new =
        profile.device(case.device).is_none() && !profile.countries.contains(&case.country()?);
    (are_new && !profile.is_new() && !is_excused_relay(case)).then(|| {
        let known: Vec<_> = profile.countries.iter().map(|country| String::from_utf8_lossy(country)).collect();
        json!({"device": case.agent.name(), "country": case.place.country, "known_countries": known})
    })
}

/// `own` is how many of the events this request is.
fn burst(case: &Case<'_>, recent: &Recent, limit: Burst, own: usize) -> Option<Value> {
    let count = recent.within(limit.within, case.now) + own;
    (count > limit.more_than)
        .then(|| json!({"count": count, "more_than": limit.more_than, "within_seconds": limit.within.as_secs()}))
}

/// The evidence gives a ratio and no amount, since field values stay out of logs.
fn spending_spike(case: &Case<'_>, matched: &RouteMatch<'_>, profile: &Profile) -> Option<Value> {
    let signals = &case.app.signals;
    learn::amounts(matched).find_map(|(key, field, readings)| {
        let usual = profile::find(&profile.spending, key).filter(|usual| usual.count >= signals.spike_after)?;
        let amount = readings.and_then(|amounts| amounts.into_iter().reduce(f32::max)).unwrap_or(f32::INFINITY);
        let times = f64::from(amount / usual.mean);
        (times > signals.spike_factor)
            .then(|| json!({"field": field, "times_usual": (times * 10.0).round() / 10.0, "samples": usual.count}))
    })
}
