//! How a request changes a user's profile.

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use smallvec::SmallVec;

use super::inputs::Reading;
use super::profile::{Device, Profile, Sighting};
use super::series::{self, Few, push_tight, touch};
use super::unfamiliar::Traits;
use super::{Case, Departure, RouteMatch};
use crate::domain::place::{Area, Place};
use crate::inspect::field::{self, Kind};
use crate::policy::App;
use crate::policy::expr::{Tracked, Value};
use crate::policy::signals::{Burst, Signal};
use crate::util::clock::Time;
use crate::util::crypto::stable_hash;

const MAX_DEVICES: usize = 12;
const MAX_PAIRS: usize = 24;
const MAX_COUNTRIES: usize = 24;
const MAX_SESSIONS: usize = 12;
/// A city, a region and a country for each address family.
const MAX_SIGHTINGS: usize = 6;
const MAX_EMULATORS: usize = 4;
/// Series of each kind. Those that the policy no longer feeds age out of the list.
const MAX_SERIES: usize = 256;
/// The usual amount follows about this many of the latest.
const SPENDING_MEMORY: u32 = 20;

/// What a request added to the totals.
#[derive(Debug, Default)]
pub(crate) struct Receipt {
    at: Time,
    amounts: SmallVec<[(u64, Decimal); 2]>,
}

impl Receipt {
    pub(crate) fn is_empty(&self) -> bool {
        self.amounts.is_empty()
    }

    /// For a request of which no byte reached the app.
    pub(crate) fn refund(&self, profile: &mut Profile) {
        for (key, amount) in &self.amounts {
            slot(&mut profile.totals, *key)
                .into_iter()
                .for_each(|total| total.refund(*amount, self.at));
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum FailedAttempt {
    SignIn,
    StepUp,
}

impl Profile {
    /// A stranger can fail to sign in under any name, so only known users' failures are kept.
    pub(crate) fn note_failure(&mut self, app: &App, failure: FailedAttempt, now: Time) {
        let (recent, Burst { more_than, within }) = match failure {
            FailedAttempt::SignIn if self.is_new() => return,
            FailedAttempt::SignIn => (&mut self.failed_sign_ins, app.signals.failed_sign_ins),
            FailedAttempt::StepUp => (&mut self.failed_step_ups, app.signals.failed_step_ups),
        };
        recent.add(now, within, more_than);
    }

    /// Records that something other than its user agent, such as a biometric provider, gave a device away.
    pub(crate) fn note_emulator(&mut self, device: u64, marker: &str, now: Time) {
        let report = (device, now, crate::util::text::printable(marker, 64).into());
        touch(&mut self.emulators, MAX_EMULATORS, report, |(known, ..)| {
            *known == device
        });
    }

    /// Makes the device, network and place of a fraudulent request unfamiliar again, along with
    /// whatever values were last sent while that device was in use. A country that another device
    /// was last seen in stays.
    pub(crate) fn unlearn(
        &mut self,
        device: u64,
        place: &Place,
        traits: &Traits,
        departure: Option<&Departure>,
    ) {
        if let Some(Device { first, last, .. }) = self.device(device).cloned() {
            self.seen
                .iter_mut()
                .for_each(|(_, seen)| seen.forget(first, last));
        }
        self.devices.retain(|known| known.id != device);
        self.pairs.retain(|(known, _)| *known != device as u32);
        let is_in_use = self
            .sightings
            .iter()
            .any(|it| it.device != device && it.name.ends_with(&place.country));
        // With no place left to differ from, the thief's next request would look innocent.
        self.sightings.retain(|sighting| {
            let is_tainted = sighting.device == device && *sighting.name == place.name();
            !is_tainted
                || departure
                    .inspect(|departure| departure.put_back(sighting))
                    .is_some()
        });
        self.countries
            .retain(|country| is_in_use || country != place.country.as_bytes());
        self.sessions
            .retain(|(_, country)| self.countries.contains(country));
        self.habits.forget(traits);
    }
}

/// Counts a guarded request, passed or not.
pub(super) fn note_request(case: &Case<'_>, profile: &mut Profile) {
    let signals = &case.app.signals;
    if signals.is_on(Signal::RapidFire) {
        profile.requests.add(
            case.now,
            signals.rapid_fire.within,
            signals.rapid_fire.more_than,
        );
    }
}

/// Adds a request that is being sent to the totals, at its largest reading.
pub(super) fn add_totals(case: &Case<'_>, profile: &mut Profile) -> Receipt {
    let mut receipt = Receipt {
        at: case.now,
        amounts: SmallVec::new(),
    };
    for (matched, tracked) in tracked(case).filter(|(_, tracked)| tracked.is_total) {
        let amounts =
            Reading::all(case, matched, profile, 0).map(|reading| match tracked.value(&reading) {
                Value::Number(amount) => amount,
                _ => series::UNKNOWN,
            });
        let amount = amounts.max().unwrap_or(series::UNKNOWN);
        slot(&mut profile.totals, tracked.key)
            .into_iter()
            .for_each(|total| total.add(amount, case.now, tracked.windows));
        receipt.amounts.push((tracked.key, amount));
    }
    receipt
}

/// Each series that the request feeds, once: routes that share an action share its series.
fn tracked<'a>(case: &Case<'a>) -> impl Iterator<Item = (&'a RouteMatch<'a>, &'a Tracked)> {
    let mut done = SmallVec::<[u64; 4]>::new();
    let all = case.matches.iter().flat_map(|matched| {
        matched
            .route
            .tracked
            .iter()
            .map(move |tracked| (matched, tracked))
    });
    all.filter(move |(_, tracked)| {
        let is_first = !done.contains(&tracked.key);
        done.push(tracked.key);
        is_first
    })
}

/// Makes everything about a trusted request familiar.
pub(super) fn trust(case: &Case<'_>, profile: &mut Profile) {
    for (matched, tracked) in tracked(case).filter(|(_, tracked)| !tracked.is_total) {
        trust_value(case, matched, tracked, profile);
    }
    if case.app.signals.is_on(Signal::SpendingSpike) {
        for (key, _, readings) in case.matches.iter().flat_map(amounts) {
            // The smallest reading, so that an ambiguous amount cannot raise what counts as usual.
            let Some(amount) = readings.and_then(|amounts| amounts.into_iter().reduce(f32::min))
            else {
                continue;
            };
            let Some(usual) = slot(&mut profile.spending, key) else {
                continue;
            };
            usual.count = usual.count.saturating_add(1);
            usual.mean += (amount - usual.mean) / usual.count.min(SPENDING_MEMORY) as f32;
        }
    }
    if case.app.signals.is_on(Signal::Unfamiliar) {
        profile
            .habits
            .learn(&Traits::of(case), case.population, case.now);
    }
    profile.since.get_or_insert(case.now);
    profile.trusted = profile.trusted.saturating_add(1);
    trust_device(case, profile);
    let pair = case.pair();
    touch(&mut profile.pairs, MAX_PAIRS, pair, |known| *known == pair);
    // A relay says nothing about where the person is.
    if !case.place.is_anonymous {
        trust_place(case, profile);
    }
}

pub(super) fn stepped_up(profile: &mut Profile) {
    profile
        .totals
        .iter_mut()
        .for_each(|(_, total)| total.restart_since_step_up());
}

/// Learns as from a step-up, but only in the series of the actions that `may_change` accepts.
pub(super) fn verified_series(
    case: &Case<'_>,
    profile: &mut Profile,
    may_change: impl Fn(&str) -> bool,
) {
    for (matched, tracked) in tracked(case).filter(|(matched, _)| may_change(&matched.route.action))
    {
        match tracked.is_total {
            true => slot(&mut profile.totals, tracked.key)
                .into_iter()
                .for_each(series::Total::restart_since_step_up),
            false => trust_value(case, matched, tracked, profile),
        }
    }
}

fn trust_value(
    case: &Case<'_>,
    matched: &RouteMatch<'_>,
    tracked: &Tracked,
    profile: &mut Profile,
) {
    let likeliest = Reading::all(case, matched, profile, 0).next();
    // A value that cannot be told still counts as one more distinct value.
    let id = likeliest
        .and_then(|it| series::identify(&tracked.value(&it)))
        .unwrap_or(case.now.0 as u64);
    slot(&mut profile.seen, tracked.key)
        .into_iter()
        .for_each(|seen| seen.add(id, case.now));
}

fn trust_device(case: &Case<'_>, profile: &mut Profile) {
    let devices = &mut profile.devices;
    if let Some(latest) = devices.last_mut().filter(|device| device.id == case.device) {
        return latest.last = case.now;
    }
    let device = match devices.iter().rposition(|device| device.id == case.device) {
        Some(place) => Device {
            last: case.now,
            ..devices.remove(place)
        },
        None => Device {
            id: case.device,
            first: case.now,
            last: case.now,
            name: case.agent.name().into(),
        },
    };
    if devices.len() >= MAX_DEVICES {
        // A client without cookies is a new device each time, and must not push out the real ones.
        devices.remove(
            devices
                .iter()
                .position(|device| device.first == device.last)
                .unwrap_or(0),
        );
    }
    push_tight(devices, device);
}

fn trust_place(case: &Case<'_>, profile: &mut Profile) {
    if let Some(country) = case.country() {
        let session = case.session as u32;
        touch(&mut profile.countries, MAX_COUNTRIES, country, |known| {
            *known == country
        });
        touch(
            &mut profile.sessions,
            MAX_SESSIONS,
            (session, country),
            |(known, _)| *known == session,
        );
    }
    if let Some(here) = case.place.area() {
        move_to(case, here, profile);
    }
}

/// Makes `here` the last place for its address family. A more precise place that it may contain is
/// kept, or one request from "somewhere in the country" would hide a trip across that country.
fn move_to(case: &Case<'_>, here: Area<'_>, profile: &mut Profile) {
    let is_v6 = case.address.is_ipv6();
    let is_here = |known: &Sighting| known.is_v6 == is_v6 && known.position == here.centre;
    let is_more_precise = |known: &Sighting| known.area().is_some_and(|area| area.refines(here));
    profile
        .sightings
        .retain(|known| known.is_v6 != is_v6 || is_here(known) || is_more_precise(known));

    if let Some(known) = profile.sightings.iter_mut().find(|known| is_here(known)) {
        known.at = case.now;
        known.device = case.device;
        return;
    }
    let name = case.place.name().into();
    let sighting = Sighting {
        is_v6,
        at: case.now,
        position: here.centre,
        name,
        device: case.device,
    };
    touch(&mut profile.sightings, MAX_SIGHTINGS, sighting, is_here);
}

/// Each amount field of an ask: its key, its name, and its readings unless one is unknown.
pub(super) fn amounts<'a>(
    matched: &'a RouteMatch<'_>,
) -> impl Iterator<Item = (u64, &'a str, Option<SmallVec<[f32; 2]>>)> {
    let fields = matched
        .route
        .fields
        .iter()
        .zip(&matched.fields)
        .filter(|(field, _)| field.kind == Kind::Amount);
    fields.map(|(field, value)| {
        let numbers = value.readings.iter().map(|it| {
            if let field::Reading::Number(number) = it {
                number.to_f32()
            } else {
                None
            }
        });
        (
            stable_hash(&[matched.route.action.as_bytes(), field.name.as_bytes()]),
            field.name.as_str(),
            numbers.collect(),
        )
    })
}

/// The series under `key`, made if need be and moved to the end.
fn slot<T: Default>(items: &mut Few<[(u64, T); 1]>, key: u64) -> Option<&mut T> {
    match items.iter().rposition(|(known, _)| *known == key) {
        Some(place) if place + 1 == items.len() => {}
        Some(place) => items.get_mut(place..)?.rotate_left(1),
        None => touch(items, MAX_SERIES, (key, T::default()), |_| false),
    }
    items.last_mut().map(|(_, series)| series)
}
