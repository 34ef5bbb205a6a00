use std::net::IpAddr;

use proptest::prelude::*;

use super::*;
use crate::domain::place::{Place, Position};
use crate::domain::risk::agent::Agent;
use crate::domain::risk::profile::{Device, Profile, Sighting};
use crate::domain::risk::{Outcome, RiskInput, RouteMatch};
use crate::inspect::field::{FieldValue, Reading};
use crate::policy::App;
use crate::policy::signals::DEFAULT_UNFAMILIAR_THRESHOLD;
use crate::util::clock::HOUR;

#[derive(Clone, Copy)]
struct Visit {
    address: [u8; 4],
    country: &'static str,
    asn: u32,
    version: u32,
    device: u64,
}

const HOME: Visit = Visit {
    address: [192, 0, 2, 1],
    country: "GB",
    asn: 1,
    version: 120,
    device: 1,
};
const ABROAD: Visit = Visit {
    address: [203, 0, 113, 1],
    country: "SG",
    asn: 2,
    ..HOME
};

impl Visit {
    fn parts(self) -> (IpAddr, Place, Agent) {
        let position = Some(Position {
            latitude: 51.0,
            longitude: self.asn as f32,
            radius_km: 20,
        });
        let place = Place {
            country: self.country.into(),
            city: "Somewhere".into(),
            asn: self.asn,
            position,
            is_anonymous: false,
        };
        let text = format!(
            "Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/{}.0",
            self.version
        );
        (self.address.into(), place, Agent::parse(&text, ""))
    }

    fn traits(self) -> Traits {
        let (address, place, agent) = self.parts();
        Traits::new(address, &place, &agent, self.device)
    }
}

fn habits(population: &Population, visits: impl IntoIterator<Item = Visit>) -> FeatureHistory {
    let mut habits = FeatureHistory::default();
    (1..)
        .zip(visits)
        .for_each(|(hour, visit)| habits.learn(&visit.traits(), population, Time(0) + HOUR * hour));
    habits
}

fn bits(habits: &FeatureHistory, population: &Population, visit: Visit) -> f64 {
    habits
        .likelihood_ratios(&visit.traits(), population, Time(0))
        .unwrap()
        .bits()
}

#[test]
fn a_first_request_has_nothing_to_differ_from() {
    assert!(
        FeatureHistory::default()
            .likelihood_ratios(&HOME.traits(), &Population::default(), Time(0))
            .is_none()
    );
}

#[test]
fn with_one_user_an_attacker_fires_and_everyday_changes_do_not() {
    for visits in [1, 5, 500] {
        let population = Population::default();
        let habits = habits(&population, vec![HOME; visits]);
        let fires = |visit| bits(&habits, &population, visit) >= DEFAULT_UNFAMILIAR_THRESHOLD;
        assert!(
            fires(Visit {
                device: 9,
                ..ABROAD
            }),
            "{visits}"
        );
        assert!(
            fires(Visit {
                device: 9,
                address: [198, 51, 100, 1],
                asn: 3,
                ..HOME
            }),
            "{visits}"
        );
        let moved = Visit {
            address: [192, 0, 2, 77],
            ..HOME
        };
        assert!(
            ![
                HOME,
                moved,
                Visit {
                    version: 121,
                    ..HOME
                },
                Visit { device: 9, ..HOME }
            ]
            .into_iter()
            .any(fires)
        );
    }
}

#[test]
fn the_evidence_blames_the_coarsest_new_feature_once() {
    let population = Population::default();
    let ratios = habits(&population, [HOME; 20])
        .likelihood_ratios(&ABROAD.traits(), &population, Time(0))
        .unwrap();
    let evidence = ratios.evidence();
    let features = evidence["features"].as_object().unwrap();
    assert_eq!(
        evidence["new"],
        serde_json::json!(["country", "provider", "city", "prefix", "address"])
    );
    assert!(
        features["country"].as_f64().unwrap() > 4.0 && features["device"].as_f64().unwrap() < -4.0
    );
    assert_eq!(features["prefix"], 0.0);
    assert!(
        (features
            .values()
            .filter_map(|bits| bits.as_f64())
            .sum::<f64>()
            - ratios.bits())
        .abs()
            < 0.05
    );
}

#[test]
fn a_new_device_is_less_surprising_from_someone_who_clears_cookies() {
    let population = Population::default();
    let keeper = habits(&population, [HOME; 30]);
    let clearer = habits(&population, (1..=30).map(|device| Visit { device, ..HOME }));
    let [keeper, clearer] =
        [keeper, clearer].map(|it| bits(&it, &population, Visit { device: 99, ..HOME }));
    assert!(keeper > clearer + 3.0);
}

#[test]
fn a_network_that_everyone_uses_vouches_for_less() {
    let [rare, common] = [ABROAD, HOME].map(|others| {
        let population = Population::default();
        (0..50).for_each(|_| drop(habits(&population, [others])));
        bits(&habits(&population, [HOME; 5]), &population, HOME)
    });
    assert!(common > rare + 2.0);
}

#[test]
fn a_burst_of_requests_is_one_visit() {
    let population = Population::default();
    let once = habits(&population, [HOME]);
    let mut burst = once.clone();
    (1..100).for_each(|second| {
        burst.learn(
            &HOME.traits(),
            &population,
            once.last + Duration::from_secs(second),
        )
    });
    assert_eq!(burst, once);
}

#[test]
fn a_carriers_many_addresses_do_not_push_out_the_home() {
    let roaming = (0..100).map(|third| Visit {
        address: [198, 18, third, 1],
        asn: 5,
        ..HOME
    });
    let habits = habits(&Population::default(), [HOME; 5].into_iter().chain(roaming));
    assert!(habits.matches(&HOME.traits()).iter().all(Option::is_some));
}

#[test]
fn a_forgotten_request_is_unfamiliar_again() {
    let (population, thief) = (
        Population::default(),
        Visit {
            device: 9,
            ..ABROAD
        },
    );
    let mut habits = habits(&population, [HOME, HOME, thief, thief]);
    assert!(bits(&habits, &population, thief) < DEFAULT_UNFAMILIAR_THRESHOLD);
    habits.forget(&thief.traits());
    assert!(bits(&habits, &population, thief) >= DEFAULT_UNFAMILIAR_THRESHOLD);
    assert!(bits(&habits, &population, HOME) < DEFAULT_UNFAMILIAR_THRESHOLD);
}

#[test]
fn a_stand_in_device_counts_for_nothing() {
    let (population, visit) = (
        Population::default(),
        Visit {
            device: stand_in_device(&HOME.parts().2),
            ..HOME
        },
    );
    let ratios = habits(&population, [visit; 5])
        .likelihood_ratios(&visit.traits(), &population, Time(0))
        .unwrap();
    assert_eq!(ratios.evidence()["features"]["device"], 0.0);
}

const BANK: &str = r#"
version: 1
app: bank
public_url: https://bank.example
upstream: http://127.0.0.1:3000
identity: { header: X-User }
tiers: { high: { score: 75, verify: [totp] } }
signals: { rapid_fire: { score: 1 }, spending_spike: { score: 1 }, unfamiliar: { score: 1 } }
routes:
  - action: transfer
    match: POST /transfer
    fields: { amount: { type: amount }, payee: { type: text } }
    rules:
      - { name: daily, when: 'sum(fields.amount, "24h") > 5000 || count("1h") > 9', score: 1 }
      - { name: new_payee, when: first_seen(fields.payee), score: 1 }
"#;

/// A year of daily payments to 15 payees, on three devices, from home, work, a carrier and abroad.
fn typical_profile() -> Profile {
    let (app, population, mut profile) = (
        &App::from_text(BANK).unwrap(),
        &Population::default(),
        Profile::default(),
    );
    for day in 0..365u32 {
        let work = Visit {
            address: [198, 51, 100, 1],
            asn: 3,
            device: 2,
            ..HOME
        };
        let phone = Visit {
            address: [198, 18, day as u8, 7],
            asn: 4,
            device: 3,
            ..HOME
        };
        let visit = if day % 90 > 85 {
            ABROAD
        } else {
            [HOME, work, phone][day as usize % 3]
        };
        let (address, place, agent) = &Visit {
            version: 120 + day / 28,
            ..visit
        }
        .parts();
        let readings = [
            Reading::Number(day.into()),
            Reading::Text((day % 15).to_string()),
        ];
        let fields = readings.map(|it| FieldValue {
            readings: [it].into_iter().collect(),
            ..FieldValue::default()
        });
        let matches = &[RouteMatch {
            route: &app.routes[0],
            fields: fields.into_iter().collect(),
        }];
        let (now, session, device, address) = (
            Time(1_800_000_000_000) + HOUR * 24 * day,
            day.into(),
            visit.device,
            *address,
        );
        let input = RiskInput {
            credentials: Default::default(),
            app,
            matches,
            now,
            user: "ann",
            session,
            device,
            address,
            place,
            agent,
            confirmed_fraud: 0,
            fresh: None,
            engine_verdicts: &[],
            population,
        };
        assert_eq!(
            crate::domain::risk::decide(&input, &mut profile)
                .unwrap()
                .0
                .outcome,
            Outcome::Allow
        );
    }
    profile
}

/// With `--nocapture` it prints the figures in docs/reference/risk.md.
#[test]
fn a_typical_users_history_fits_in_two_kilobytes() {
    fn heap<A: smallvec::Array>(items: &smallvec::SmallVec<A>) -> usize {
        usize::from(items.spilled()) * items.capacity() * size_of::<A::Item>()
    }
    let it = typical_profile();
    let habits = heap(&it.habits.known);
    let names = it
        .devices
        .iter()
        .map(|Device { name, .. }| name)
        .chain(it.sightings.iter().map(|Sighting { name, .. }| name));
    let places = heap(&it.devices)
        + heap(&it.pairs)
        + heap(&it.countries)
        + heap(&it.sightings)
        + heap(&it.sessions);
    // The entries of a series are private. They take about twice their stored size.
    let entries = 2 * postcard::to_stdvec(&(&it.totals, &it.seen, &it.requests))
        .unwrap()
        .len();
    let series = heap(&it.totals) + heap(&it.seen) + heap(&it.spending) + entries;
    let memory = size_of::<Profile>()
        + habits
        + places
        + series
        + names.map(|name| name.len()).sum::<usize>();
    let stored = it.encode().len();
    println!("stored: {stored} bytes; in memory: about {memory}, of which habits {habits}");
    assert!(stored <= 2048 && memory <= 2048 && habits <= 512);
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 24, ..crate::seeded() })]

    #[test]
    fn habits_stay_bounded_and_bits_finite(steps in prop::collection::vec((0..40u8, 0..9u32, 0..30u64, 0..20u8), 1..400)) {
        let (population, mut habits, mut now) = (Population::default(), FeatureHistory::default(), Time(0));
        for (third, asn, device, die) in steps {
            let traits = Visit { address: [198, 18, third, die], asn, version: asn, device, ..HOME }.traits();
            now = now + HOUR;
            prop_assert!(habits.likelihood_ratios(&traits, &population, now).is_none_or(|it| it.bits().abs() < 100.0));
            habits.learn(&traits, &population, now);
            prop_assert!(habits.matches(&traits).iter().all(Option::is_some));
            prop_assert!(habits.known.len() <= FEATURES.iter().map(|feature| feature.capacity).sum());
            if die == 0 {
                habits.forget(&traits);
            }
        }
    }
}
