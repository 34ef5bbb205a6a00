//! The built-in signals. Each detector returns its evidence if the signal fires.

mod travel;

use serde_json::{Value, json};

pub(crate) use self::travel::Departure;
use self::travel::impossible_travel;
use super::profile::{self, Profile};
use super::series::Recent;
use super::unfamiliar::Traits;
use super::{Flag, Reason, RiskInput, RouteMatch, learn};

use crate::policy::route::SIGN_IN;
use crate::policy::signals::{Burst, Severity, Signal};
use crate::util::clock::DAY;

#[derive(Default)]
pub(super) struct Detected {
    pub(super) reasons: Vec<Reason>,
    pub(super) bits: u32,
    pub(super) flag: Flag,
}

pub(super) fn run(input: &RiskInput<'_>, matched: &RouteMatch<'_>, profile: &Profile) -> Detected {
    let signals = &input.app.signals;
    let mut detected = Detected::default();
    if signals.exempt.has_address(input.address) {
        return detected;
    }
    for enabled in signals
        .on
        .iter()
        .filter(|enabled| !enabled.exempt.has_address(input.address))
    {
        let Some(evidence) = evidence(enabled.signal, input, matched, profile) else {
            continue;
        };
        let (severity, flag) = severity_and_flag(enabled.signal);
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

fn severity_and_flag(signal: Signal) -> (Severity, Flag) {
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
    input: &RiskInput<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Option<Value> {
    let signals = &input.app.signals;
    match signal {
        Signal::ImpossibleTravel => impossible_travel(input, profile),
        Signal::DeviceSwitch => device_switch(input, profile),
        Signal::Emulator => emulator(input, profile),
        Signal::CountryChange => country_change(input, profile),
        Signal::RapidFire if matched.route.action == SIGN_IN => None,
        Signal::RapidFire => burst(input, &profile.requests, signals.rapid_fire, 1),
        Signal::NewDeviceAndCountry => new_device_and_country(input, profile),
        Signal::AnonymousNetwork => input
            .place
            .is_anonymous
            .then(|| json!({"address": input.address, "asn": input.place.asn})),
        Signal::SpendingSpike => spending_spike(input, matched, profile),
        Signal::FailedSignIns => burst(input, &profile.failed_sign_ins, signals.failed_sign_ins, 0),
        Signal::FailedStepUps => burst(input, &profile.failed_step_ups, signals.failed_step_ups, 0),
        Signal::Unfamiliar => {
            let traits = Traits::of(input);
            let ratios = profile
                .habits
                .likelihood_ratios(&traits, input.population, input.now)?;
            (ratios.bits() >= signals.unfamiliar_threshold).then(|| ratios.evidence())
        }
    }
}

/// An anonymous relay is exempt from the location signals only while its own signal is on.
/// Otherwise using a relay would avoid them all.
fn is_excused_relay(input: &RiskInput<'_>) -> bool {
    input.place.is_anonymous && input.app.signals.is_on(Signal::AnonymousNetwork)
}

/// A phone that flips between a foreign Wi-Fi and its home carrier has not moved.
fn is_excused_move(input: &RiskInput<'_>, profile: &Profile) -> bool {
    is_excused_relay(input) || profile.pairs.contains(&input.pair())
}

fn device_switch(input: &RiskInput<'_>, profile: &Profile) -> Option<Value> {
    let other = profile
        .devices
        .iter()
        .rfind(|device| device.id != input.device)?;
    let ago = input.now.since(other.last);
    if ago > input.app.signals.device_switch_within {
        return None;
    }
    Some(json!({
        "device": input.agent.name(),
        "other_device": other.name,
        "other_device_id": format!("{:016x}", other.id),
        "seconds_ago": ago.as_secs(),
    }))
}

fn emulator(input: &RiskInput<'_>, profile: &Profile) -> Option<Value> {
    let reported = || {
        profile
            .emulators
            .iter()
            .find(|(device, at, _)| *device == input.device && *at > input.now - DAY)
    };
    let marker = input
        .agent
        .emulator
        .as_deref()
        .or_else(|| reported().map(|(.., marker)| &**marker))?;
    Some(json!({"marker": marker, "user_agent": input.agent.text}))
}

fn country_change(input: &RiskInput<'_>, profile: &Profile) -> Option<Value> {
    let (_, before) = profile
        .sessions
        .iter()
        .rfind(|(session, _)| *session == input.session as u32)?;
    if *before == input.country()? || is_excused_move(input, profile) {
        return None;
    }
    Some(json!({"from": String::from_utf8_lossy(before), "to": input.place.country}))
}

fn new_device_and_country(input: &RiskInput<'_>, profile: &Profile) -> Option<Value> {
    if profile.device(input.device).is_some() || profile.countries.contains(&input.country()?) {
        return None;
    }
    if profile.is_new() || is_excused_relay(input) {
        return None;
    }
    let known: Vec<_> = profile
        .countries
        .iter()
        .map(|country| String::from_utf8_lossy(country))
        .collect();
    Some(json!({
        "device": input.agent.name(),
        "country": input.place.country,
        "known_countries": known,
    }))
}

/// `own` is 1 if this request is itself one of the counted events, and otherwise 0.
fn burst(input: &RiskInput<'_>, recent: &Recent, limit: Burst, own: usize) -> Option<Value> {
    let count = recent.within(limit.within, input.now) + own;
    if count <= limit.more_than {
        return None;
    }
    Some(json!({
        "count": count,
        "more_than": limit.more_than,
        "within_seconds": limit.within.as_secs(),
    }))
}

/// The evidence gives a ratio and no amount, since field values stay out of logs.
fn spending_spike(
    input: &RiskInput<'_>,
    matched: &RouteMatch<'_>,
    profile: &Profile,
) -> Option<Value> {
    let signals = &input.app.signals;
    learn::amounts(matched).find_map(|(key, field, readings)| {
        let usual = profile::find(&profile.spending, key)?;
        if usual.count < signals.spike_after {
            return None;
        }
        let amount = readings
            .and_then(|amounts| amounts.into_iter().reduce(f32::max))
            .unwrap_or(f32::INFINITY);
        let times = f64::from(amount / usual.mean);
        (times > signals.spike_factor).then(|| {
            let times_usual = (times * 10.0).round() / 10.0;
            json!({"field": field, "times_usual": times_usual, "samples": usual.count})
        })
    })
}
