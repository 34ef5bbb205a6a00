//! Travel between records that are less precise than a city.

use super::User;
use crate::domain::place::{Place, Position};
use crate::domain::risk::Departure;
use crate::domain::risk::profile::Sighting;
use crate::domain::risk::unfamiliar::Traits;
use crate::util::clock::{DAY, MINUTE};

/// A country, a city, a latitude, a longitude and a radius.
type Record = (&'static str, &'static str, f32, f32, u16);

const SAN_DIEGO: Record = ("US", "San Diego", 32.7, -117.1, 20);
const NEW_YORK: Record = ("US", "New York", 40.7, -74.0, 20);
const HONOLULU: Record = ("US", "Honolulu", 21.3, -157.9, 20);
const NEAR_DALLAS: Record = ("US", "Dallas", 32.8, -96.8, 1000);
const NEAR_PHOENIX: Record = ("US", "Phoenix", 33.4, -112.1, 500);
const CALIFORNIA: Record = ("US", "", 36.8, -119.4, 750);
const UNITED_STATES: Record = ("US", "", 37.8, -97.8, 1000);
const CANADA: Record = ("CA", "", 43.6, -79.4, 100);
const LONDON: Record = ("GB", "London", 51.5, -0.1, 10);
const SAPPORO: Record = ("JP", "Sapporo", 43.1, 141.4, 10);
const JAPAN: Record = ("JP", "", 35.7, 139.8, 100);
const EUROPE: Record = ("", "", 48.7, 9.1, 100);

fn place((country, city, latitude, longitude, radius_km): Record) -> Place {
    let position = Some(Position {
        latitude,
        longitude,
        radius_km,
    });
    // Each record is a network of its own.
    let asn = latitude.to_bits() ^ longitude.to_bits();
    Place {
        country: country.into(),
        city: city.into(),
        position,
        asn,
        is_anonymous: false,
    }
}

fn traveller() -> User {
    User::new("impossible_travel: { score: 80 }", "")
}

/// Whether a request from there, a minute after the last, is impossible travel.
fn fires_at(user: &mut User, record: Record) -> bool {
    user.wait(MINUTE).place = place(record);
    user.fires()
}

fn last_places(user: &User) -> Vec<&str> {
    user.profile
        .sightings
        .iter()
        .map(|sighting| &*sighting.name)
        .collect()
}

#[test]
fn a_trip_is_the_shortest_that_both_records_allow() {
    for (one, other, fires) in [
        (SAN_DIEGO, UNITED_STATES, false),
        (HONOLULU, UNITED_STATES, false),
        (SAPPORO, JAPAN, false),
        (SAN_DIEGO, NEAR_DALLAS, false),
        (SAN_DIEGO, CALIFORNIA, false),
        (SAN_DIEGO, CANADA, false),
        (LONDON, EUROPE, false),
        (NEW_YORK, CALIFORNIA, true),
        (NEW_YORK, NEAR_PHOENIX, true),
        (LONDON, UNITED_STATES, true),
        (LONDON, JAPAN, true),
        (UNITED_STATES, JAPAN, true),
    ] {
        for (from, to) in [(one, other), (other, one)] {
            let mut user = traveller();
            assert!(!fires_at(&mut user, from));
            assert_eq!(fires_at(&mut user, to), fires, "{from:?} to {to:?}");
        }
    }
}

#[test]
fn a_vague_record_in_between_hides_no_trip() {
    for vague in [UNITED_STATES, NEAR_DALLAS, CANADA, EUROPE] {
        for start in [SAN_DIEGO, CALIFORNIA] {
            let mut user = traveller();
            assert!(!fires_at(&mut user, start) && !fires_at(&mut user, vague));
            assert!(fires_at(&mut user, NEW_YORK), "{start:?} and {vague:?}");
        }
    }
}

#[test]
fn a_recent_country_counts_when_the_last_city_is_long_ago() {
    let mut user = traveller();
    assert!(!fires_at(&mut user, SAN_DIEGO));
    assert!(!fires_at(user.wait(DAY * 30), UNITED_STATES));
    assert!(fires_at(&mut user, LONDON));
    assert!(!fires_at(&mut user, NEW_YORK));
    assert_eq!(last_places(&user), ["New York, US"]);
}

#[test]
fn a_verified_trip_to_a_country_leaves_the_old_city_behind() {
    let mut user = traveller();
    assert!(!fires_at(&mut user, LONDON) && fires_at(&mut user, JAPAN));
    user.release("10");
    assert_eq!(last_places(&user), ["JP"]);
    assert!(!fires_at(&mut user, SAPPORO));
}

#[test]
fn a_country_or_continent_that_an_earlier_release_stored_as_a_place_is_none() {
    for (stored, next, fires) in [
        (JAPAN, SAPPORO, false),
        (EUROPE, LONDON, false),
        (JAPAN, LONDON, true),
    ] {
        let (mut user, stored) = (traveller(), place(stored));
        let (position, name) = (stored.position.unwrap(), stored.name().into());
        user.profile.sightings.push(Sighting {
            is_v6: false,
            at: user.now,
            position,
            name,
            device: user.device,
        });
        assert_eq!(fires_at(&mut user, next), fires, "{stored:?} to {next:?}");
    }
}

#[test]
fn confirming_fraud_puts_back_the_last_place_with_its_own_radius() {
    let mut user = traveller();
    assert!(!fires_at(&mut user, LONDON));
    let before = user.profile.sightings[0].position;
    user.place = place(UNITED_STATES);
    let departure = Departure::among(&user.pay("10").reasons);
    user.release("10");
    let traits = Traits::new(user.address, &user.place, &user.agent, user.device);
    user.profile
        .unlearn(user.device, &user.place, &traits, departure.as_ref());
    assert_eq!(last_places(&user), ["London, GB"]);
    assert_eq!(user.profile.sightings[0].position, before);
}
