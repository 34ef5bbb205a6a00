//! Where an address is, from `.mmdb` files in MaxMind's schema or the flat one of DB-IP's repacks.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use arc_swap::ArcSwap;
use maxminddb::{LookupResult, MaxMindDbError, PathElement, Reader, WithinOptions};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::domain::place::area::REGION_RADIUS_KM;
use crate::domain::place::{Place, Position};
use crate::policy::signals::{Signal, Signals};
use crate::util::watch;

/// Assumed where a database gives no accuracy radius.
const DEFAULT_RADIUS_KM: u16 = 50;
/// What some databases give as the country when they know only Europe, only Asia and the Pacific,
/// or nothing.
const NOT_COUNTRIES: [&str; 3] = ["EU", "AP", "ZZ"];
/// What a database offers is learned from a sample, which has this many of its first records.
const SAMPLE_FIRST: usize = 2000;
/// Of the other records, one in this many is sampled.
const SAMPLE_EVERY: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("cannot use {} as a place database: {cause}", .path.display())]
pub(crate) struct Error {
    path: PathBuf,
    cause: String,
}

/// A set of databases. For each part of a [`Place`], the first that knows it wins, except that a
/// city's position comes before a country's.
#[derive(Clone, Default)]
pub(crate) struct Atlas(Vec<Arc<Database>>);

struct Database {
    path: PathBuf,
    /// Read into memory: a mapped file that is rewritten in place would crash the process.
    reader: Reader<Vec<u8>>,
    /// Has each part that some record has.
    offers: Place,
}

impl Atlas {
    pub(crate) fn open(paths: &[PathBuf]) -> Result<Self, Error> {
        paths
            .iter()
            .map(|path| Database::open(path))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub(crate) fn locate(&self, address: IpAddr) -> Place {
        let mut place = Place::default();
        // A database of the other address family refuses the look-up, which means unknown too.
        for record in self
            .0
            .iter()
            .filter_map(|database| database.reader.lookup(address.to_canonical()).ok())
        {
            fill(&mut place, &record);
        }
        place
    }

    /// The signals that are on but cannot fire, because no database has the data that they need.
    pub(crate) fn blind_spots(&self, signals: &Signals) -> Vec<&'static str> {
        let lacks =
            |part: fn(&Place) -> bool| !self.0.iter().any(|database| part(&database.offers));
        let is_blind = |signal: &Signal| match signal {
            Signal::ImpossibleTravel => lacks(|place| place.area().is_some()),
            Signal::CountryChange | Signal::NewDeviceAndCountry => {
                lacks(|place| !place.country.is_empty())
            }
            Signal::AnonymousNetwork => lacks(|place| place.is_anonymous),
            Signal::DeviceSwitch
            | Signal::Emulator
            | Signal::RapidFire
            | Signal::SpendingSpike
            | Signal::FailedSignIns
            | Signal::FailedStepUps
            | Signal::Unfamiliar => false,
        };
        signals
            .on
            .iter()
            .map(|enabled| enabled.signal)
            .filter(is_blind)
            .map(Signal::name)
            .collect()
    }

    /// Replaces each database when its file changes to another valid one.
    pub(crate) fn watch(
        live: Arc<ArcSwap<Self>>,
        refused: impl Fn() + Send + 'static,
    ) -> io::Result<()> {
        let paths: Vec<_> = live
            .load()
            .0
            .iter()
            .map(|database| database.path.clone())
            .collect();
        if paths.is_empty() {
            return Ok(());
        }
        let mut versions: Vec<_> = paths.iter().map(|path| file_version(path)).collect();
        watch::spawn("geoip", &paths, move || {
            let mut atlas = Self::clone(&live.load());
            for (index, seen) in versions.iter_mut().enumerate() {
                let Some(database) = atlas.0.get_mut(index) else {
                    continue;
                };
                let now = file_version(&database.path);
                if *seen == now {
                    continue;
                }
                *seen = now;
                match Database::open(&database.path) {
                    Ok(new) => {
                        tracing::info!(file = %new.path.display(), "place database reloaded");
                        *database = new;
                        live.store(Arc::new(atlas.clone()));
                    }
                    Err(error) => {
                        tracing::error!("{error}; keeping the last good one");
                        refused();
                    }
                }
            }
        })
    }
}

fn file_version(path: &Path) -> Option<(SystemTime, u64, u64)> {
    let meta = fs::metadata(path).ok()?;
    Some((
        meta.modified().ok()?,
        meta.len(),
        std::os::unix::fs::MetadataExt::ino(&meta),
    ))
}

impl Database {
    fn open(path: &Path) -> Result<Arc<Self>, Error> {
        let refuse = |cause: String| Error {
            path: path.to_owned(),
            cause,
        };
        let reader = Reader::open_readfile(path).map_err(|error| refuse(error.to_string()))?;
        let offers = validate(&reader).map_err(|error| refuse(error.to_string()))?;
        if offers == Place::default() {
            return Err(refuse(
                "it has no country, city, position, ASN or anonymiser in a known schema".to_owned(),
            ));
        }
        Ok(Arc::new(Self {
            path: path.to_owned(),
            reader,
            offers,
        }))
    }
}

/// Checks that every network leads to a record that can be read, and notes what the records offer.
///
/// The library's own `verify` will not do: it refuses a file with no description, as DB-IP's
/// repacks are.
fn validate(reader: &Reader<Vec<u8>>) -> Result<Place, MaxMindDbError> {
    // A tree has one leaf more than it has nodes. The margin is for files that share branches.
    let most = (reader.metadata().node_count as usize).saturating_mul(3);
    let mut offers = Place::default();
    let mut seen = foldhash::HashSet::default();
    for (count, record) in reader
        .networks(WithinOptions::default().include_networks_without_data())?
        .enumerate()
    {
        let record = record?;
        if count > most {
            return Err(MaxMindDbError::invalid_database(
                "the search tree has a cycle",
            ));
        }
        let Some(offset) = record.offset() else {
            continue;
        };
        let is_new = seen.insert(offset);
        if is_new {
            record.decode::<IgnoredAny>()?;
            if seen.len() <= SAMPLE_FIRST || seen.len().is_multiple_of(SAMPLE_EVERY) {
                fill(&mut offers, &record);
            }
        }
    }
    Ok(offers)
}

type Record<'a> = LookupResult<'a, Vec<u8>>;

fn fill(place: &mut Place, record: &Record<'_>) {
    if !record.has_data() {
        return;
    }
    if place.country.is_empty() {
        let code: Option<&str> = find(record, &["country.iso_code", "country_code"]);
        place.country = code
            .filter(|code| !NOT_COUNTRIES.contains(code))
            .unwrap_or_default()
            .to_owned();
    }
    if place.asn == 0 {
        place.asn = find(
            record,
            &[
                "autonomous_system_number",
                "traits.autonomous_system_number",
            ],
        )
        .unwrap_or(0);
    }
    place.is_anonymous |= find(
        record,
        &[
            "is_anonymous",
            "traits.is_anonymous",
            "traits.is_anonymous_proxy",
        ],
    )
    .unwrap_or(false);
    fill_city_and_position(place, record);
}

/// A city's name never goes with a position from a record that has no city, or the middle of a
/// country would pass for that city.
fn fill_city_and_position(place: &mut Place, record: &Record<'_>) {
    let city: &str = find(record, &["city.names.en", "city"]).unwrap_or_default();
    if place.city.is_empty() && !city.is_empty() {
        place.city = city.to_owned();
        place.position = position(record);
        return;
    }
    if place.position.is_some() || place.city.is_empty() != city.is_empty() {
        return;
    }
    place.position = position(record);
    if let Some(position) = &mut place.position
        && city.is_empty()
        && has_region(record)
    {
        position.radius_km = position.radius_km.max(REGION_RADIUS_KM);
    }
}

fn has_region(record: &Record<'_>) -> bool {
    find::<IgnoredAny>(record, &["subdivisions"]).is_some()
        || find::<&str>(record, &["state1"]).is_some_and(|state| !state.is_empty())
}

fn position(record: &Record<'_>) -> Option<Position> {
    // MaxMind writes degrees in 64 bits and DB-IP's repacks in 32, and a JSON number takes both.
    let degrees = |paths, most| {
        let degrees = find::<serde_json::Number>(record, paths)?.as_f64()?;
        (degrees.abs() <= most).then_some(degrees as f32)
    };
    let latitude = degrees(&["location.latitude", "latitude"], 90.0)?;
    let longitude = degrees(&["location.longitude", "longitude"], 180.0)?;
    // Zero and zero is how a flat file says that it does not know.
    if latitude == 0.0 && longitude == 0.0 {
        return None;
    }
    let radius_km = find(record, &["location.accuracy_radius"]).filter(|radius: &u16| *radius > 0);
    Some(Position {
        latitude,
        longitude,
        radius_km: radius_km.unwrap_or(DEFAULT_RADIUS_KM),
    })
}

/// The value at the first of these dotted paths that has one of this type.
fn find<'a, T: Deserialize<'a>>(record: &Record<'a>, paths: &[&str]) -> Option<T> {
    paths.iter().find_map(|path| {
        let keys: smallvec::SmallVec<[_; 3]> = path.split('.').map(PathElement::Key).collect();
        record.decode_path(&keys).ok().flatten()
    })
}

#[cfg(test)]
mod tests;
