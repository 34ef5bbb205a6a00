//! Countries, cities, providers and browsers.

use std::net::Ipv4Addr;

use crate::dice::Dice;

pub(crate) const COUNTRIES: [&str; 16] = [
    "GB", "IE", "DE", "FR", "ES", "US", "IT", "NL", "PL", "PT", "TR", "IN", "BR", "NG", "VN", "ID",
];
pub(crate) const CITIES: usize = 12;
/// Each country's providers, by index: five for homes, three mobile, two for offices, two for servers.
pub(crate) const PROVIDERS: usize = 12;
/// A provider has a /20 in each city: sixteen /24s.
pub(crate) const PREFIX: u8 = 20;

/// One provider's addresses in one city.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Pool {
    pub(crate) country: usize,
    pub(crate) city: usize,
    pub(crate) provider: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Line {
    pub(crate) pool: Pool,
    pub(crate) address: Ipv4Addr,
}

impl Pool {
    pub(crate) fn home(country: usize, city: usize, dice: &mut Dice) -> Self {
        Self {
            country,
            city,
            provider: dice.weighted(&[34.0, 24.0, 20.0, 14.0, 8.0]),
        }
    }

    /// A carrier's traffic leaves by one of three gateways, wherever the phone is.
    pub(crate) fn mobile(country: usize, city: usize, dice: &mut Dice) -> Self {
        Self {
            country,
            city: city % 3,
            provider: 5 + dice.weighted(&[40.0, 35.0, 25.0]),
        }
    }

    /// Small firms buy the same lines as homes.
    pub(crate) fn office(country: usize, city: usize, dice: &mut Dice) -> Self {
        if dice.chance(0.4) {
            Self::home(country, city, dice)
        } else {
            Self {
                country,
                city,
                provider: 8 + dice.below(2),
            }
        }
    }

    /// Where VPNs and rented machines are.
    pub(crate) fn servers(country: usize, dice: &mut Dice) -> Self {
        Self {
            country,
            city: dice.below(2),
            provider: 10 + dice.below(2),
        }
    }

    pub(crate) fn asn(self) -> u32 {
        64512 + (self.country * PROVIDERS + self.provider) as u32
    }

    pub(crate) fn first(self) -> Ipv4Addr {
        let block = (self.country * CITIES + self.city) * PROVIDERS + self.provider;
        Ipv4Addr::from_bits(10 << 24 | (block as u32) << (32 - PREFIX))
    }

    /// Carriers put their customers behind fewer addresses, which many people share.
    pub(crate) fn line(self, dice: &mut Dice) -> Line {
        let size = if (5..8).contains(&self.provider) {
            1024
        } else {
            4096
        };
        Line {
            pool: self,
            address: Ipv4Addr::from_bits(self.first().to_bits() + dice.below(size) as u32),
        }
    }
}

/// Name, system, and share of the market.
const PHONES: [(&str, &str, f64); 5] = [
    ("Safari", "iPhone", 44.0),
    ("Chrome", "iPhone", 6.0),
    ("Chrome", "Android", 41.0),
    ("Samsung", "Android", 7.0),
    ("Firefox", "Android", 2.0),
];
const COMPUTERS: [(&str, &str, f64); 8] = [
    ("Chrome", "Windows", 46.0),
    ("Edge", "Windows", 17.0),
    ("Firefox", "Windows", 7.0),
    ("Chrome", "Mac", 12.0),
    ("Safari", "Mac", 12.0),
    ("Firefox", "Mac", 2.0),
    ("Chrome", "Linux", 2.0),
    ("Firefox", "Linux", 2.0),
];

#[derive(Clone, Copy)]
pub(crate) struct Browser {
    pub(crate) name: &'static str,
    pub(crate) system: &'static str,
    pub(crate) is_phone: bool,
    /// How many days after its release this installation gets an update.
    lag: f64,
}

impl Browser {
    pub(crate) fn popular(is_phone: bool, dice: &mut Dice) -> Self {
        let market: &[_] = if is_phone { &PHONES } else { &COMPUTERS };
        let (name, system, _) =
            market[dice.weighted(&market.iter().map(|it| it.2).collect::<Vec<_>>())];
        Self {
            name,
            system,
            is_phone,
            lag: dice.log_normal(8.0, 1.3).min(700.0),
        }
    }

    /// Safari has a release every seven weeks, the others every four.
    pub(crate) fn version(self, day: f64) -> u32 {
        ((day + 730.0 - self.lag) / if self.name == "Safari" { 49.0 } else { 28.0 }) as u32
    }

    pub(crate) fn user_agent(self, day: f64) -> String {
        let version = self.version(day);
        let (major, apple) = (
            100 + version,
            format!("{}.{}", 16 + version / 7, version % 7),
        );
        let platform = match self.system {
            "iPhone" => "iPhone; CPU iPhone OS 18_6 like Mac OS X",
            "Android" if self.name == "Firefox" => "Android 15; Mobile",
            "Android" => "Linux; Android 10; K",
            "Windows" => "Windows NT 10.0; Win64; x64",
            "Mac" => "Macintosh; Intel Mac OS X 10_15_7",
            _ => "X11; Linux x86_64",
        };
        let (webkit, blink) = (
            "AppleWebKit/605.1.15 (KHTML, like Gecko)",
            "AppleWebKit/537.36 (KHTML, like Gecko)",
        );
        let mobile = if self.is_phone { "Mobile " } else { "" };
        let chrome = format!("Chrome/{major}.0.0.0 {mobile}Safari/537.36");
        let product = match (self.name, self.system) {
            ("Firefox", _) => {
                return format!(
                    "Mozilla/5.0 ({platform}; rv:{major}.0) Gecko/20100101 Firefox/{major}.0"
                );
            }
            ("Safari", "iPhone") => format!("{webkit} Version/{apple} Mobile/15E148 Safari/604.1"),
            ("Safari", _) => format!("{webkit} Version/{apple} Safari/605.1.15"),
            (_, "iPhone") => format!("{webkit} CriOS/{major}.0.0.0 Mobile/15E148 Safari/604.1"),
            ("Samsung", _) => format!("{blink} SamsungBrowser/{version}.0 {chrome}"),
            ("Edge", _) => format!("{blink} {chrome} Edg/{major}.0.0.0"),
            _ => format!("{blink} {chrome}"),
        };
        format!("Mozilla/5.0 ({platform}) {product}")
    }
}
