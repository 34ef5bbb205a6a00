//! Writes small place databases in the MaxMind DB format, with the fields of MaxMind's city schema.
//!
//! Tests and benchmarks include this file by path, so it depends on nothing but the standard library.

use std::net::IpAddr;

// The sample's addresses come from the ranges reserved for documentation. Each stands for the /27
// around it, or the /48.
pub(crate) const LONDON: &str = "192.0.2.1";
pub(crate) const MANCHESTER: &str = "192.0.2.33";
pub(crate) const PARIS: &str = "192.0.2.65";
pub(crate) const BERLIN: &str = "192.0.2.97";
pub(crate) const NEW_YORK: &str = "198.51.100.1";
pub(crate) const SAO_PAULO: &str = "198.51.100.33";
pub(crate) const LAGOS: &str = "198.51.100.65";
pub(crate) const SINGAPORE: &str = "203.0.113.1";
pub(crate) const SYDNEY: &str = "203.0.113.33";
/// An anonymising relay in Toronto.
pub(crate) const RELAY: &str = "203.0.113.65";
/// Somewhere in Japan, with no city and no position.
pub(crate) const JAPAN: &str = "203.0.113.97";
pub(crate) const EDINBURGH_V6: &str = "2001:db8:1::1";

/// `database(SAMPLE)` is the database of the demo and the tests.
pub(crate) const SAMPLE: &[Network<'static>] = &[
    city(LONDON, "GB", "London", 51.51, -0.13, 64496),
    city(MANCHESTER, "GB", "Manchester", 53.48, -2.24, 64497),
    city(PARIS, "FR", "Paris", 48.86, 2.35, 64498),
    city(BERLIN, "DE", "Berlin", 52.52, 13.40, 64499),
    city(NEW_YORK, "US", "New York", 40.71, -74.01, 64500),
    city(SAO_PAULO, "BR", "São Paulo", -23.55, -46.63, 64501),
    city(LAGOS, "NG", "Lagos", 6.52, 3.38, 64502),
    city(SINGAPORE, "SG", "Singapore", 1.35, 103.82, 64503),
    city(SYDNEY, "AU", "Sydney", -33.87, 151.21, 64504),
    Network {
        is_anonymous: true,
        ..city(RELAY, "CA", "Toronto", 43.65, -79.38, 64505)
    },
    Network {
        position: None,
        ..city(JAPAN, "JP", "", 0.0, 0.0, 64506)
    },
    Network {
        prefix: 48,
        ..city(EDINBURGH_V6, "GB", "Edinburgh", 55.95, -3.19, 64496)
    },
];

const fn city<'a>(
    address: &'a str,
    country: &'a str,
    city: &'a str,
    north: f64,
    east: f64,
    asn: u32,
) -> Network<'a> {
    Network {
        address,
        prefix: 27,
        country,
        city,
        position: Some((north, east, 20)),
        asn,
        is_anonymous: false,
    }
}

/// A network and what is known of it. An empty text or a zero is left out of the file.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Network<'a> {
    /// Any address in the network.
    pub(crate) address: &'a str,
    pub(crate) prefix: u8,
    pub(crate) country: &'a str,
    pub(crate) city: &'a str,
    /// Latitude, longitude, and the accuracy radius in kilometres.
    pub(crate) position: Option<(f64, f64, u16)>,
    pub(crate) asn: u32,
    pub(crate) is_anonymous: bool,
}

/// The bytes of an `.mmdb` file. Where networks overlap, the later one wins.
pub(crate) fn database(networks: &[Network<'_>]) -> Vec<u8> {
    assemble(
        networks
            .iter()
            .map(|network| (network.address, network.prefix, network.record())),
    )
}

impl Network<'_> {
    fn record(&self) -> Vec<u8> {
        let mut traits = Vec::new();
        traits.extend(
            (self.asn != 0).then(|| ("autonomous_system_number", number(U32, self.asn.into()))),
        );
        traits.extend(
            self.is_anonymous
                .then(|| ("is_anonymous", header(BOOLEAN, 1))),
        );
        let mut fields = vec![("traits", map(&traits))];
        if !self.country.is_empty() {
            fields.push(("country", map(&[("iso_code", text(self.country))])));
        }
        if !self.city.is_empty() {
            fields.push(("city", map(&[("names", map(&[("en", text(self.city))]))])));
        }
        if let Some((latitude, longitude, radius)) = self.position {
            let radius = ("accuracy_radius", number(U16, radius.into()));
            fields.push((
                "location",
                map(&[
                    ("latitude", double(latitude)),
                    ("longitude", double(longitude)),
                    radius,
                ]),
            ));
        }
        map(&fields)
    }
}

#[derive(Clone, Copy)]
enum Branch {
    Empty,
    Node(usize),
    Data(usize),
}

/// A file of encoded records, each under an address and a prefix length. What is no address is skipped.
pub(crate) fn assemble<'a>(records: impl IntoIterator<Item = (&'a str, u8, Vec<u8>)>) -> Vec<u8> {
    const SEPARATOR: [u8; 16] = [0; 16];
    let mut nodes = vec![Branch::Empty; 2];
    let mut data = Vec::new();
    for (address, prefix, record) in records {
        // The format keeps IPv4 under 96 zero bits.
        let (bits, depth) = match address.parse() {
            Ok(IpAddr::V4(address)) => (address.to_bits().into(), 96 + prefix.min(32)),
            Ok(IpAddr::V6(address)) => (address.to_bits(), prefix.clamp(1, 128)),
            Err(_) => continue,
        };
        insert(&mut nodes, bits, depth, Branch::Data(data.len()));
        data.extend(record);
    }
    let count = nodes.len() / 2;
    let tree = nodes.iter().map(|branch| match *branch {
        Branch::Empty => count,
        Branch::Node(node) => node,
        Branch::Data(offset) => count + SEPARATOR.len() + offset,
    });
    let metadata = map(&[
        ("binary_format_major_version", number(U16, 2)),
        ("binary_format_minor_version", number(U16, 0)),
        ("build_epoch", number(U64, 1)),
        ("database_type", text("Stepgate-City")),
        (
            "description",
            map(&[("en", text("Made-up networks in real places"))]),
        ),
        ("ip_version", number(U16, 6)),
        ("languages", [header(ARRAY, 1), text("en")].concat()),
        ("node_count", number(U32, count as u64)),
        ("record_size", number(U16, 32)),
    ]);
    let tree: Vec<_> = tree
        .flat_map(|record| (record as u32).to_be_bytes())
        .collect();
    [
        &tree[..],
        &SEPARATOR,
        &data,
        b"\xAB\xCD\xEFMaxMind.com",
        &metadata,
    ]
    .concat()
}

/// Node `n` has its two branches at `2n` and `2n + 1`.
fn insert(nodes: &mut Vec<Branch>, bits: u128, depth: u8, leaf: Branch) {
    let mut node = 0;
    for level in 1..=depth {
        let fresh = nodes.len() / 2;
        let Some(branch) = nodes.get_mut(2 * node + ((bits >> (128 - level)) & 1) as usize) else {
            return;
        };
        match *branch {
            _ if level == depth => *branch = leaf,
            Branch::Node(next) => node = next,
            wider => {
                *branch = Branch::Node(fresh);
                nodes.extend([wider; 2]);
                node = fresh;
            }
        }
    }
}

const TEXT: u8 = 2;
const DOUBLE: u8 = 3;
const U16: u8 = 5;
const U32: u8 = 6;
const MAP: u8 = 7;
const U64: u8 = 9;
const ARRAY: u8 = 11;
const BOOLEAN: u8 = 14;

pub(crate) fn map(fields: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let pairs = fields
        .iter()
        .flat_map(|(key, value)| [text(key), value.clone()]);
    header(MAP, fields.len())
        .into_iter()
        .chain(pairs.flatten())
        .collect()
}

pub(crate) fn text(value: &str) -> Vec<u8> {
    [header(TEXT, value.len()), value.into()].concat()
}

pub(crate) fn double(value: f64) -> Vec<u8> {
    [header(DOUBLE, 8), value.to_be_bytes().into()].concat()
}

fn number(kind: u8, value: u64) -> Vec<u8> {
    let digits: Vec<_> = value
        .to_be_bytes()
        .into_iter()
        .skip_while(|byte| *byte == 0)
        .collect();
    [header(kind, digits.len()), digits].concat()
}

/// A value's type and size, for sizes under 64 KB.
fn header(kind: u8, size: usize) -> Vec<u8> {
    let (short, rest) = match size {
        0..29 => (size as u8, Vec::new()),
        29..285 => (29, vec![(size - 29) as u8]),
        _ => (30, ((size - 285) as u16).to_be_bytes().into()),
    };
    let first = if kind <= MAP {
        vec![(kind << 5) | short]
    } else {
        vec![short, kind - MAP]
    };
    [first, rest].concat()
}
