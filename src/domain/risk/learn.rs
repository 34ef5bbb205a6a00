//! How a request changes a user's profile.

use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;
use smallvec::SmallVec;

use super::inputs::Reading;
use super::profile::{Device, Profile, Sighting};
use super::series::{self, Few, lru_insert, push_compact};
use super::unfamiliar::Traits;
use super::{Departure, RiskInput, RouteMatch};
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
            if let Some(total) = series_mut(&mut profile.totals, *key) {
                total.refund(*amount, self.at);
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum FailedAttempt {
    SignIn,
    StepUp,
}

impl Profile {
    /// Anyone can fail to sign in under any name, so only known users' failures are kept.
    pub(crate) fn note_failure(&mut self, app: &App, failure: FailedAttempt, now: Time) {
        let (recent, Burst { more_than, within }) = match failure {
            FailedAttempt::SignIn if self.is_new() => return,
            FailedAttempt::SignIn => (&mut self.failed_sign_ins, app.signals.failed_sign_ins),
            FailedAttempt::StepUp => (&mut self.failed_step_ups, app.signals.failed_step_ups),
        };
        recent.add(now, within, more_than);
    }

    /// Records that a source other than the user agent, such as a biometric provider, identified a
    /// device as an emulator.
    pub(crate) fn note_emulator(&mut self, device: u64, marker: &str, now: Time) {
        let report = (device, now, crate::util::text::printable(marker, 64).into());
        lru_insert(&mut self.emulators, MAX_EMULATORS, report, |(known, ..)| {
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
            for (_, seen) in &mut self.seen {
                seen.forget(first, last);
            }
        }
        self.devices.retain(|known| known.id != device);
        self.pairs.retain(|(known, _)| *known != device as u32);
        let is_in_use = self
            .sightings
            .iter()
            .any(|it| it.device != device && it.name.ends_with(&place.country));
        // The thief's sighting is replaced by the place where the impossible trip began. With no
        // sighting left to compare with, the thief's next request would not look like travel.
        self.sightings.retain(|sighting| {
            let is_tainted = sighting.device == device && *sighting.name == place.name();
            if !is_tainted {
                return true;
            }
            let Some(departure) = departure else {
                return false;
            };
            departure.restore(sighting);
            true
        });
        self.countries
            .retain(|country| is_in_use || country != place.country.as_bytes());
        self.sessions
            .retain(|(_, country)| self.countries.contains(country));
        self.habits.forget(traits);
    }
}

/// Counts a guarded request, passed or not.
pub(super) fn note_request(input: &RiskInput<'_>, profile: &mut Profile) {
    let signals = &input.app.signals;
    if signals.is_on(Signal::RapidFire) {
        profile.requests.add(
            input.now,
            signals.rapid_fire.within,
            signals.rapid_fire.more_than,
        );
    }
}

/// Adds a request that is being sent to the totals, at its largest reading.
pub(super) fn add_totals(input: &RiskInput<'_>, profile: &mut Profile) -> Receipt {
    let mut receipt = Receipt {
        at: input.now,
        amounts: SmallVec::new(),
    };
    for (matched, tracked) in tracked(input).filter(|(_, tracked)| tracked.is_total) {
        let amounts =
            Reading::all(input, matched, profile, 0).map(|reading| match tracked.value(&reading) {
                Value::Number(amount) => amount,
                _ => series::UNKNOWN,
            });
        let amount = amounts.max().unwrap_or(series::UNKNOWN);
        if let Some(total) = series_mut(&mut profile.totals, tracked.key) {
            total.add(amount, input.now, tracked.windows);
        }
        receipt.amounts.push((tracked.key, amount));
    }
    receipt
}

/// Each series that the request feeds, once: routes that share an action share its series.
fn tracked<'a>(input: &RiskInput<'a>) -> impl Iterator<Item = (&'a RouteMatch<'a>, &'a Tracked)> {
    let mut done = SmallVec::<[u64; 4]>::new();
    let all = input.matches.iter().flat_map(|matched| {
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
pub(super) fn trust(input: &RiskInput<'_>, profile: &mut Profile) {
    for (matched, tracked) in tracked(input).filter(|(_, tracked)| !tracked.is_total) {
        trust_value(input, matched, tracked, profile);
    }
    if input.app.signals.is_on(Signal::SpendingSpike) {
        trust_amounts(input, profile);
    }
    if input.app.signals.is_on(Signal::Unfamiliar) {
        profile
            .habits
            .learn(&Traits::of(input), input.population, input.now);
    }
    profile.since.get_or_insert(input.now);
    profile.trusted = profile.trusted.saturating_add(1);
    trust_device(input, profile);
    let pair = input.pair();
    lru_insert(&mut profile.pairs, MAX_PAIRS, pair, |known| *known == pair);
    // A relay says nothing about where the person is.
    if !input.place.is_anonymous {
        trust_place(input, profile);
    }
}

/// Updates the moving average of each amount field.
fn trust_amounts(input: &RiskInput<'_>, profile: &mut Profile) {
    for (key, _, readings) in input.matches.iter().flat_map(amounts) {
        // The smallest reading, so that an ambiguous amount cannot raise what counts as usual.
        let Some(amount) = readings.and_then(|amounts| amounts.into_iter().reduce(f32::min)) else {
            continue;
        };
        let Some(usual) = series_mut(&mut profile.spending, key) else {
            continue;
        };
        usual.count = usual.count.saturating_add(1);
        usual.mean += (amount - usual.mean) / usual.count.min(SPENDING_MEMORY) as f32;
    }
}

/// Resets the totals that count since the last step-up.
pub(super) fn stepped_up(profile: &mut Profile) {
    for (_, total) in &mut profile.totals {
        total.restart_since_step_up();
    }
}

/// Learns as from a step-up, but only in the series of the actions that `may_change` accepts.
pub(super) fn verified_series(
    input: &RiskInput<'_>,
    profile: &mut Profile,
    may_change: impl Fn(&str) -> bool,
) {
    for (matched, tracked) in
        tracked(input).filter(|(matched, _)| may_change(&matched.route.action))
    {
        if !tracked.is_total {
            trust_value(input, matched, tracked, profile);
        } else if let Some(total) = series_mut(&mut profile.totals, tracked.key) {
            total.restart_since_step_up();
        }
    }
}

fn trust_value(
    input: &RiskInput<'_>,
    matched: &RouteMatch<'_>,
    tracked: &Tracked,
    profile: &mut Profile,
) {
    let likeliest = Reading::all(input, matched, profile, 0).next();
    // A value that cannot be read still counts as one more distinct value.
    let id = likeliest
        .and_then(|it| series::identify(&tracked.value(&it)))
        .unwrap_or(input.now.0 as u64);
    if let Some(seen) = series_mut(&mut profile.seen, tracked.key) {
        seen.add(id, input.now);
    }
}

fn trust_device(input: &RiskInput<'_>, profile: &mut Profile) {
    let devices = &mut profile.devices;
    if let Some(latest) = devices.last_mut()
        && latest.id == input.device
    {
        latest.last = input.now;
        return;
    }
    let device = match devices.iter().rposition(|device| device.id == input.device) {
        Some(index) => Device {
            last: input.now,
            ..devices.remove(index)
        },
        None => Device {
            id: input.device,
            first: input.now,
            last: input.now,
            name: input.agent.name().into(),
        },
    };
    if devices.len() >= MAX_DEVICES {
        // A client without cookies is a new device each time, and must not push out the real ones.
        let seen_once = devices
            .iter()
            .position(|device| device.first == device.last);
        devices.remove(seen_once.unwrap_or(0));
    }
    push_compact(devices, device);
}

fn trust_place(input: &RiskInput<'_>, profile: &mut Profile) {
    if let Some(country) = input.country() {
        let session = input.session as u32;
        lru_insert(&mut profile.countries, MAX_COUNTRIES, country, |known| {
            *known == country
        });
        lru_insert(
            &mut profile.sessions,
            MAX_SESSIONS,
            (session, country),
            |(known, _)| *known == session,
        );
    }
    if let Some(here) = input.place.area() {
        move_to(input, here, profile);
    }
}

/// Makes `here` the last place for its address family. A more precise place that it may contain is
/// kept, or one request from "somewhere in the country" would hide a trip across that country.
fn move_to(input: &RiskInput<'_>, here: Area<'_>, profile: &mut Profile) {
    let is_v6 = input.address.is_ipv6();
    let is_here = |known: &Sighting| known.is_v6 == is_v6 && known.position == here.centre;
    let is_more_precise = |known: &Sighting| known.area().is_some_and(|area| area.refines(here));
    profile
        .sightings
        .retain(|known| known.is_v6 != is_v6 || is_here(known) || is_more_precise(known));

    if let Some(known) = profile.sightings.iter_mut().find(|known| is_here(known)) {
        known.at = input.now;
        known.device = input.device;
        return;
    }
    let name = input.place.name().into();
    let sighting = Sighting {
        is_v6,
        at: input.now,
        position: here.centre,
        name,
        device: input.device,
    };
    lru_insert(&mut profile.sightings, MAX_SIGHTINGS, sighting, is_here);
}

/// Each amount field of a route match: its key, its name, and its readings unless one is unknown.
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
        let key = stable_hash(&[matched.route.action.as_bytes(), field.name.as_bytes()]);
        (key, field.name.as_str(), numbers.collect())
    })
}

/// The series under `key`, inserted if it is missing, and marked as the most recently used.
fn series_mut<T: Default>(items: &mut Few<[(u64, T); 1]>, key: u64) -> Option<&mut T> {
    match items.iter().rposition(|(known, _)| *known == key) {
        Some(index) if index + 1 == items.len() => {}
        Some(index) => items.get_mut(index..)?.rotate_left(1),
        None => lru_insert(items, MAX_SERIES, (key, T::default()), |_| false),
    }
    items.last_mut().map(|(_, series)| series)
}
