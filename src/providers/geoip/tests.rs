use std::sync::mpsc;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::cli::demo::places::{self, Network, SAMPLE, assemble, database, double, map, text};

fn open(files: &[&[u8]]) -> Result<Atlas, Error> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..files.len())
        .map(|index| folder.path().join(format!("{index}.mmdb")))
        .collect();
    paths
        .iter()
        .zip(files)
        .for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    Atlas::open(&paths)
}

fn at(atlas: &Atlas, address: &str) -> Place {
    atlas.locate(address.parse().unwrap())
}

/// As DB-IP's repacks are written: flat keys, 32-bit degrees, no radius and no description.
fn flat(latitude: f32, longitude: f32) -> Vec<u8> {
    let float = |degrees: f32| [&[4, 8][..], &degrees.to_be_bytes()].concat();
    let place = [("country_code", text("NO")), ("city", text("Oslo"))];
    let record = map(&[
        &place[..],
        &[
            ("latitude", float(latitude)),
            ("longitude", float(longitude)),
        ],
    ]
    .concat());
    let mut file = assemble([("192.0.2.0", 24, record)]);
    let [start, end] =
        ["description", "ip_version"].map(|key| memchr::memmem::rfind(&file, &text(key)).unwrap());
    file.splice(start..end, [text("description"), map(&[])].concat());
    file
}

#[test]
fn the_city_schema_gives_every_part_for_both_families() {
    let atlas = open(&[&database(SAMPLE)]).unwrap();
    for entry in SAMPLE {
        let position = entry.position.map(|(north, east, radius_km)| Position {
            latitude: north as f32,
            longitude: east as f32,
            radius_km,
        });
        let Network {
            country,
            city,
            asn,
            is_anonymous,
            ..
        } = *entry;
        let expected = Place {
            country: country.into(),
            city: city.into(),
            position,
            asn,
            is_anonymous,
        };
        assert_eq!(at(&atlas, entry.address), expected);
    }
    assert_eq!(at(&atlas, "::ffff:192.0.2.30").name(), "London, GB");
    assert_eq!(at(&atlas, "192.168.1.5"), Place::default());
}

#[test]
fn the_flat_schema_is_read_with_an_assumed_radius() {
    let oslo = at(&open(&[&flat(59.9, 10.7)]).unwrap(), "192.0.2.9");
    assert_eq!(oslo.name(), "Oslo, NO");
    assert_eq!(
        oslo.position,
        Some(Position {
            latitude: 59.9,
            longitude: 10.7,
            radius_km: 50
        })
    );
}

#[test]
fn a_position_that_is_nowhere_is_unknown() {
    for (latitude, longitude) in [(0.0, 0.0), (91.0, 10.0), (10.0, -181.0), (f32::NAN, 10.0)] {
        assert_eq!(
            at(&open(&[&flat(latitude, longitude)]).unwrap(), "192.0.2.9").position,
            None
        );
    }
}

#[test]
fn the_first_database_that_knows_a_part_gives_it() {
    let place = at(
        &open(&[&flat(59.9, 10.7), &database(SAMPLE)]).unwrap(),
        places::LONDON,
    );
    assert_eq!((place.name().as_str(), place.asn), ("Oslo, NO", 64496));
}

#[test]
fn a_city_never_gets_the_position_of_a_country() {
    let london = SAMPLE[0];
    let country = database(&[Network {
        city: "",
        position: Some((54.0, -2.0, 100)),
        ..london
    }]);
    let position = |files: &[&[u8]]| at(&open(files).unwrap(), places::LONDON).position;
    assert_eq!(
        position(&[&country, &database(SAMPLE)]),
        position(&[&database(SAMPLE)])
    );
    let name_only = database(&[Network {
        position: None,
        ..london
    }]);
    assert_eq!(position(&[&country, &name_only]), None);
    assert_eq!(position(&[&name_only, &country]), None);
}

/// A record in the flat schema, at the middle of California.
fn flat_place(country: &str, state: &str) -> Place {
    let names = [
        ("country_code", text(country)),
        ("state1", text(state)),
        ("city", text("")),
    ];
    let degrees = [("latitude", double(36.8)), ("longitude", double(-119.4))];
    let file = assemble([("192.0.2.0", 24, map(&[&names[..], &degrees].concat()))]);
    at(&open(&[&file]).unwrap(), "192.0.2.9")
}

#[test]
fn a_flat_record_with_no_city_stands_for_its_region_or_country() {
    let new_york = at(&open(&[&database(SAMPLE)]).unwrap(), places::NEW_YORK);
    let least_km = |place: Place| {
        place
            .area()
            .map(|area| area.least_km_to(new_york.area().unwrap()).round())
    };
    assert!(
        least_km(flat_place("US", "California")).is_some_and(|km| (3000.0..3300.0).contains(&km))
    );
    assert_eq!(least_km(flat_place("US", "")), Some(0.0));
    for code in ["", "ZZ", "EU", "AP"] {
        assert_eq!(flat_place(code, "").country, "");
        assert_eq!(least_km(flat_place(code, "")), None, "{code}");
    }
}

#[test]
fn a_subdivision_with_no_city_is_a_region() {
    let location = map(&[("latitude", double(36.8)), ("longitude", double(-119.4))]);
    let list_of_one = [vec![1, 4], map(&[("iso_code", text("CA"))])].concat();
    let file = assemble([(
        "192.0.2.0",
        24,
        map(&[("location", location), ("subdivisions", list_of_one)]),
    )]);
    let position = at(&open(&[&file]).unwrap(), "192.0.2.9").position.unwrap();
    assert_eq!(position.radius_km, REGION_RADIUS_KM);
}

#[test]
fn london_is_5570_km_from_new_york() {
    let atlas = open(&[&database(SAMPLE)]).unwrap();
    let [from, to] =
        [places::LONDON, places::NEW_YORK].map(|address| at(&atlas, address).position.unwrap());
    assert!((from.km_to(to) - 5570.0).abs() < 5.0);
}

#[test]
fn a_damaged_or_useless_file_is_refused_by_name() {
    let good = database(SAMPLE);
    let with = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    let record = memchr::memmem::find(&good, &text("traits")).unwrap() - 1;
    let useless = assemble([("192.0.2.0", 24, map(&[("domain", text("example.org"))]))]);
    let (cycle, wild, unreadable) = (
        with(0, &[0; 8]),
        with(4, &[0x7f; 4]),
        with(record, &[0xff; 4]),
    );
    for bad in [
        &b""[..],
        b"<html>",
        &good[..good.len() / 2],
        &good[400..],
        &cycle,
        &wild,
        &unreadable,
        &useless,
    ] {
        let error = open(&[bad]).err().unwrap().to_string();
        assert!(error.contains("0.mmdb as a place database"), "{error}");
    }
}

#[test]
fn a_changed_file_is_loaded_and_a_damaged_one_leaves_the_last() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("city.mmdb");
    let replace = |bytes: &[u8]| {
        fs::write(folder.path().join("new"), bytes).unwrap();
        fs::rename(folder.path().join("new"), &path).unwrap();
    };
    replace(&database(SAMPLE));
    let live = Arc::new(ArcSwap::from_pointee(
        Atlas::open(std::slice::from_ref(&path)).unwrap(),
    ));
    let (refuse, refusals) = mpsc::channel();
    Atlas::watch(Arc::clone(&live), move || {
        refuse.send(()).unwrap_or_default()
    })
    .unwrap();

    replace(b"half a download");
    refusals.recv_timeout(Duration::from_secs(60)).unwrap();
    assert_eq!(at(&live.load(), places::LONDON).city, "London");

    replace(&flat(59.9, 10.7));
    let is_loaded = |_| {
        refusals.recv_timeout(Duration::from_millis(50)).is_err()
            && at(&live.load(), places::LONDON).city == "Oslo"
    };
    assert!((0..1200).any(is_loaded));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn no_damage_makes_opening_or_looking_up_panic(damage in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let mut file = database(SAMPLE);
        let size = file.len();
        damage.into_iter().for_each(|(place, byte)| file[place % size] = byte);
        if let Ok(atlas) = open(&[&file]) {
            for position in SAMPLE.iter().filter_map(|entry| at(&atlas, entry.address).position) {
                prop_assert!(position.km_to(position) == 0.0);
            }
        }
    }
}
