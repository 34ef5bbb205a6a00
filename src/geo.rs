//! Where an address is, from `.mmdb` files in MaxMind's schema or the flat one of DB-IP's repacks.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use arc_swap::ArcSwap;
use maxminddb::{LookupResult, PathElement, Reader};
use serde::{Deserialize, Serialize};

use crate::policy::signals::{Signal, Signals};
use crate::watch;

/// Assumed where a database gives no accuracy radius.
const DEFAULT_RADIUS_KM: u16 = 50;
const EARTH_RADIUS_KM: f64 = 6371.0;
/// Records looked at to learn what a database offers.
const SAMPLE: usize = 2000;

/// What is known of an address. An empty text or a zero means unknown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) country: String,
    pub(crate) city: String,
    pub(crate) position: Option<Position>,
    pub(crate) asn: u32,
    pub(crate) is_anonymous: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    pub(crate) latitude: f32,
    pub(crate) longitude: f32,
    pub(crate) radius_km: u16,
}

impl Place {
    /// `London, GB`, or as much of that as is known.
    pub(crate) fn name(&self) -> String {
        let parts = [self.city.as_str(), self.country.as_str()];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(", ")
    }
}

impl Position {
    /// The great-circle distance, by the haversine formula.
    pub(crate) fn km_to(self, other: Self) -> f64 {
        let [from, to] = [self, other].map(|it| [it.latitude, it.longitude].map(|deg| f64::from(deg).to_radians()));
        let ([lat_a, lon_a], [lat_b, lon_b]) = (from, to);
        let half = |angle: f64| (angle / 2.0).sin().powi(2);
        let chord = half(lat_b - lat_a) + lat_a.cos() * lat_b.cos() * half(lon_b - lon_a);
        2.0 * EARTH_RADIUS_KM * chord.sqrt().min(1.0).asin()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use {} as a place database: {cause}", .path.display())]
pub(crate) struct Error {
    path: PathBuf,
    cause: String,
}

/// A set of databases. For each part of a [`Place`], the first that knows it wins.
#[derive(Clone, Default)]
pub(crate) struct Atlas(Vec<Arc<Database>>);

struct Database {
    path: PathBuf,
    /// Read into memory: a mapped file that is rewritten in place would crash the process.
    reader: Reader<Vec<u8>>,
}

impl Atlas {
    pub(crate) fn open(paths: &[PathBuf]) -> Result<Self, Error> {
        paths.iter().map(|path| Database::open(path)).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn locate(&self, address: IpAddr) -> Place {
        let mut place = Place::default();
        // A database of the other address family refuses the look-up, which means unknown too.
        for record in self.0.iter().filter_map(|database| database.reader.lookup(address).ok()) {
            fill(&mut place, &record);
        }
        place
    }

    /// The signals that are on but cannot fire, for want of the data that they need.
    pub(crate) fn blind_spots(&self, signals: &Signals) -> Vec<&'static str> {
        let mut offered = Place::default();
        for database in &self.0 {
            let records = database.reader.networks(Default::default()).into_iter().flatten().flatten();
            records.take(SAMPLE).for_each(|record| fill(&mut offered, &record));
        }
        let is_blind = |signal: &Signal| match signal {
            Signal::ImpossibleTravel => offered.position.is_none(),
            Signal::CountryChange | Signal::NewDeviceAndCountry => offered.country.is_empty(),
            Signal::AnonymousNetwork => !offered.is_anonymous,
            _ => false,
        };
        signals.on.iter().map(|enabled| enabled.signal).filter(is_blind).map(Signal::name).collect()
    }

    /// Replaces each database when its file changes to another that is sound.
    pub(crate) fn watch(live: Arc<ArcSwap<Self>>, refused: impl Fn() + Send + 'static) -> io::Result<()> {
        let paths: Vec<_> = live.load().0.iter().map(|database| database.path.clone()).collect();
        if paths.is_empty() {
            return Ok(());
        }
        let mut stamps: Vec<_> = paths.iter().map(|path| stamp(path)).collect();
        watch::spawn("geoip", &paths, move || {
            let mut atlas = Self::clone(&live.load());
            for (place, seen) in stamps.iter_mut().enumerate() {
                let Some(database) = atlas.0.get_mut(place) else { continue };
                let now = stamp(&database.path);
                if std::mem::replace(seen, now) == now {
                    continue;
                }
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

fn stamp(path: &Path) -> Option<(SystemTime, u64, u64)> {
    let meta = fs::metadata(path).ok()?;
    Some((meta.modified().ok()?, meta.len(), std::os::unix::fs::MetadataExt::ino(&meta)))
}

impl Database {
    fn open(path: &Path) -> Result<Arc<Self>, Error> {
        let reader = Reader::open_readfile(path).and_then(|reader| reader.verify().map(|()| reader));
        let reader = reader.map_err(|error| Error { path: path.to_owned(), cause: error.to_string() })?;
        Ok(Arc::new(Self { path: path.to_owned(), reader }))
    }
}

fn fill(place: &mut Place, record: &LookupResult<'_, Vec<u8>>) {
    /// The value at the first of these dotted paths that has one of this type.
    fn find<'a, T: Deserialize<'a>>(record: &LookupResult<'a, Vec<u8>>, paths: &[&str]) -> Option<T> {
        paths.iter().find_map(|path| {
            let keys: smallvec::SmallVec<[_; 3]> = path.split('.').map(PathElement::Key).collect();
            record.decode_path(&keys).ok().flatten()
        })
    }
    if !record.has_data() {
        return;
    }
    if place.country.is_empty() {
        place.country = find(record, &["country.iso_code", "country_code"]).unwrap_or_default();
    }
    if place.city.is_empty() {
        place.city = find(record, &["city.names.en", "city"]).unwrap_or_default();
    }
    if place.asn == 0 {
        place.asn = find(record, &["autonomous_system_number", "traits.autonomous_system_number"]).unwrap_or(0);
    }
    place.is_anonymous |=
        find(record, &["is_anonymous", "traits.is_anonymous", "traits.is_anonymous_proxy"]).unwrap_or(false);
    let degrees =
        |paths| find::<f64>(record, paths).filter(|degrees| degrees.abs() <= 180.0).map(|degrees| degrees as f32);
    place.position = place.position.or_else(|| {
        Some(Position {
            latitude: degrees(&["location.latitude", "latitude"])?,
            longitude: degrees(&["location.longitude", "longitude"])?,
            radius_km: find(record, &["location.accuracy_radius"]).unwrap_or(DEFAULT_RADIUS_KM),
        })
    });
}
