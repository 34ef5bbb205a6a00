//! The `signals` section: which detectors are on, their points and their thresholds.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::item::{Item, Section};
use super::lists::{List, Lists};
use crate::util::clock::{HOUR, MINUTE};

/// In bits: a thief is twice as likely as the user to send such a request.
pub(crate) const DEFAULT_UNFAMILIAR_THRESHOLD: f64 = 1.0;

/// A signal's number is its bit in freshness tokens and holds, so new ones go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    ImpossibleTravel,
    DeviceSwitch,
    Emulator,
    CountryChange,
    RapidFire,
    NewDeviceAndCountry,
    AnonymousNetwork,
    SpendingSpike,
    FailedSignIns,
    FailedStepUps,
    Unfamiliar,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Severity {
    Low,
    Medium,
    High,
    Critical,
}

impl Severity {
    pub(crate) const NAMES: [(&str, Self); 4] = [
        ("low", Self::Low),
        ("medium", Self::Medium),
        ("high", Self::High),
        ("critical", Self::Critical),
    ];
}

impl Signal {
    pub(crate) const ALL: [Self; 11] = [
        Self::ImpossibleTravel,
        Self::DeviceSwitch,
        Self::Emulator,
        Self::CountryChange,
        Self::RapidFire,
        Self::NewDeviceAndCountry,
        Self::AnonymousNetwork,
        Self::SpendingSpike,
        Self::FailedSignIns,
        Self::FailedStepUps,
        Self::Unfamiliar,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::ImpossibleTravel => "impossible_travel",
            Self::DeviceSwitch => "device_switch",
            Self::Emulator => "emulator",
            Self::CountryChange => "country_change",
            Self::RapidFire => "rapid_fire",
            Self::NewDeviceAndCountry => "new_device_and_country",
            Self::AnonymousNetwork => "anonymous_network",
            Self::SpendingSpike => "spending_spike",
            Self::FailedSignIns => "failed_sign_ins",
            Self::FailedStepUps => "failed_step_ups",
            Self::Unfamiliar => "unfamiliar",
        }
    }

    pub(crate) fn bit(self) -> u32 {
        1 << self as u32
    }

    fn thresholds(self) -> &'static [&'static str] {
        match self {
            Self::ImpossibleTravel => &["max_speed_kmh"],
            Self::DeviceSwitch => &["within"],
            Self::RapidFire | Self::FailedSignIns | Self::FailedStepUps => &["more_than", "within"],
            Self::SpendingSpike => &["factor", "after"],
            Self::Unfamiliar => &["threshold"],
            Self::Emulator
            | Self::CountryChange
            | Self::NewDeviceAndCountry
            | Self::AnonymousNetwork => &[],
        }
    }
}

#[derive(Debug)]
pub(crate) struct Signals {
    pub(crate) on: Vec<Enabled>,
    /// Networks from which no signal fires.
    pub(crate) exempt: List,
    pub(crate) max_speed_kmh: f64,
    pub(crate) device_switch_within: Duration,
    pub(crate) rapid_fire: Burst,
    pub(crate) failed_sign_ins: Burst,
    pub(crate) failed_step_ups: Burst,
    /// How many times the user's usual amount makes a spike, once there are `spike_after` amounts.
    pub(crate) spike_factor: f64,
    pub(crate) spike_after: u32,
    /// The surprise, in bits, at which `unfamiliar` fires.
    pub(crate) unfamiliar_threshold: f64,
}

#[derive(Debug)]
pub(crate) struct Enabled {
    pub(crate) signal: Signal,
    pub(crate) score: i32,
    pub(crate) exempt: List,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Burst {
    pub(crate) more_than: usize,
    pub(crate) within: Duration,
}

impl Signals {
    pub(super) fn parse(top: &Section<'_>, lists: &Lists) -> Self {
        let keys: Vec<_> = Signal::ALL
            .iter()
            .map(|signal| signal.name())
            .chain(["exempt"])
            .collect();
        let all = top.nested("signals", &keys);
        let section_of = |signal: Signal| {
            all.nested(
                signal.name(),
                &[&["score", "exempt"], signal.thresholds()].concat(),
            )
        };
        let burst = |signal, more_than, within| Burst {
            more_than: section_of(signal).or("more_than", more_than, |item| {
                item.number(0..=1_000_000_000)
            }),
            within: section_of(signal).or("within", within, Item::period),
        };
        let listed = Signal::ALL
            .into_iter()
            .filter(|signal| all.get(signal.name()).is_some());
        let on = listed.filter_map(|signal| {
            let section = section_of(signal);
            let exempt = lists.networks(section.list("exempt"));
            all.get(signal.name()).filter(|item| item.is_map())?;
            Some(Enabled {
                signal,
                score: section.required("score", |item| item.number(0..=100))?,
                exempt,
            })
        });
        Self {
            on: on.collect(),
            exempt: lists.networks(all.list("exempt")),
            max_speed_kmh: section_of(Signal::ImpossibleTravel).or(
                "max_speed_kmh",
                900.0,
                |item| item.number(1.0..=1e6),
            ),
            device_switch_within: section_of(Signal::DeviceSwitch).or(
                "within",
                MINUTE * 5,
                Item::period,
            ),
            rapid_fire: burst(Signal::RapidFire, 5, MINUTE * 2),
            failed_sign_ins: burst(Signal::FailedSignIns, 3, HOUR),
            failed_step_ups: burst(Signal::FailedStepUps, 2, HOUR),
            spike_factor: section_of(Signal::SpendingSpike)
                .or("factor", 5.0, |item| item.number(1.0..=1e6)),
            spike_after: section_of(Signal::SpendingSpike)
                .or("after", 3, |item| item.number(1..=1000)),
            unfamiliar_threshold: section_of(Signal::Unfamiliar).or(
                "threshold",
                DEFAULT_UNFAMILIAR_THRESHOLD,
                |item| item.number(-100.0..=100.0),
            ),
        }
    }

    pub(crate) fn is_on(&self, signal: Signal) -> bool {
        self.on.iter().any(|enabled| enabled.signal == signal)
    }

    pub(super) fn any_scores(&self) -> bool {
        self.on.iter().any(|enabled| enabled.score > 0)
    }
}
