//! Half a year of visits to one service, by its users and by people who have their passwords.
//!
//! Every rate here is an assumption, not a measurement.

use crate::dice::Dice;
use crate::world::{Browser, CITIES, COUNTRIES, Line, Pool};

pub(crate) const DAYS: f64 = 180.0;
/// Before this day the models only learn.
pub(crate) const WARM_UP: f64 = 60.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Attacker {
    /// Anywhere in the world, with a popular browser.
    Naive,
    /// A VPN or a home proxy in the victim's country, with a popular browser.
    SameCountry,
    /// A home or mobile proxy in the victim's city, with the very user agent of their last visit.
    SameCityAndBrowser,
    /// The same, and the cookies of that visit too.
    StolenCookies,
}

pub(crate) const ATTACKERS: [Attacker; 4] = [
    Attacker::Naive,
    Attacker::SameCountry,
    Attacker::SameCityAndBrowser,
    Attacker::StolenCookies,
];

#[derive(Clone)]
pub(crate) struct Visit {
    pub(crate) day: f64,
    pub(crate) user: usize,
    pub(crate) line: Line,
    pub(crate) browser: Browser,
    pub(crate) user_agent: String,
    pub(crate) cookie: u64,
    pub(crate) attacker: Option<Attacker>,
}

/// In order of time. Each user is attacked once by each kind, however often they visit.
pub(crate) fn generate(seed: u64, users: usize) -> Vec<Visit> {
    let (mut seeds, mut all) = (Dice(seed), Vec::new());
    for user in 0..users {
        let dice = &mut Dice(seeds.next());
        let mut person = Person::new(dice);
        let home = person.home.pool;
        // One in five joins along the way. The median user comes once in five days.
        let joined = if dice.chance(0.2) {
            dice.unit() * DAYS
        } else {
            0.0
        };
        let gap = dice.log_normal(5.0, 1.0).max(0.4);
        let (mut day, mut visits) = (joined + dice.wait(gap), Vec::new());
        while day < DAYS {
            visits.push(person.visit(user, day, dice));
            day += 0.02 + dice.wait(gap);
        }
        for attacker in ATTACKERS {
            let day = WARM_UP + dice.unit() * (DAYS - WARM_UP);
            let last = visits.iter().rfind(|visit| visit.day < day - 0.001);
            all.extend(last.map(|last| attack(attacker, last, home, day, dice)));
        }
        all.append(&mut visits);
    }
    all.sort_by(|a, b| a.day.total_cmp(&b.day));
    all
}

fn attack(attacker: Attacker, last: &Visit, home: Pool, day: f64, dice: &mut Dice) -> Visit {
    let mut visit = Visit {
        day,
        attacker: Some(attacker),
        ..last.clone()
    };
    let pool = if matches!(attacker, Attacker::Naive | Attacker::SameCountry) {
        visit.browser = Browser::popular(dice.chance(0.3), dice);
        visit.user_agent = visit.browser.user_agent(day);
        let country = if attacker == Attacker::Naive {
            dice.below(COUNTRIES.len())
        } else {
            home.country
        };
        if dice.chance(0.5) {
            Pool::servers(country, dice)
        } else {
            Pool::home(country, dice.ranked(CITIES), dice)
        }
    } else if last.browser.is_phone && dice.chance(0.3) {
        Pool::mobile(home.country, home.city, dice)
    } else {
        Pool::home(home.country, home.city, dice)
    };
    visit.line = pool.line(dice);
    if attacker != Attacker::StolenCookies {
        visit.cookie = dice.next();
    }
    visit
}

struct Person {
    home: Line,
    /// The mean number of days for which the home keeps its address.
    lease: f64,
    carrier: Pool,
    office: Option<Line>,
    /// Friends, family and cafés.
    haunts: [Line; 3],
    vpn: Option<Pool>,
    /// A phone, a computer, and a computer at work.
    devices: [Device; 3],
    phone_share: f64,
    days_between_trips: f64,
    trip: Trip,
    last_day: f64,
}

struct Device {
    browser: Browser,
    cookie: u64,
    /// The mean number of days until its cookies are cleared.
    cookie_life: f64,
    last_day: f64,
}

struct Trip {
    from: f64,
    to: f64,
    hotel: Line,
}

impl Person {
    fn new(dice: &mut Dice) -> Self {
        let (country, city) = (
            dice.weighted(&[80.0, 6.0, 5.0, 3.0, 3.0, 3.0]),
            dice.ranked(CITIES),
        );
        let nearby = |dice: &mut Dice| {
            if dice.chance(0.75) {
                city
            } else {
                dice.ranked(CITIES)
            }
        };
        let days_between_trips = if dice.chance(0.1) { 18.0 } else { 90.0 };
        Self {
            home: Pool::home(country, city, dice).line(dice),
            lease: [1.0, 14.0, 200.0][dice.weighted(&[15.0, 35.0, 50.0])],
            carrier: Pool::mobile(country, city, dice),
            office: dice
                .chance(0.55)
                .then(|| Pool::office(country, nearby(dice), dice).line(dice)),
            haunts: [(); 3].map(|()| Pool::home(country, nearby(dice), dice).line(dice)),
            vpn: dice.chance(0.05).then(|| {
                Pool::servers(
                    if dice.chance(0.6) {
                        country
                    } else {
                        dice.below(8)
                    },
                    dice,
                )
            }),
            devices: [true, false, false].map(|is_phone| Device::new(is_phone, 0.0, dice)),
            phone_share: [0.0, 0.3, 0.7, 1.0][dice.weighted(&[15.0, 25.0, 35.0, 25.0])],
            days_between_trips,
            trip: Trip::after(0.0, days_between_trips, country, dice),
            last_day: 0.0,
        }
    }

    fn visit(&mut self, user: usize, day: f64, dice: &mut Dice) -> Visit {
        self.live_until(day, dice);
        let is_away = day >= self.trip.from;
        let is_phone = dice.chance(if is_away {
            self.phone_share.sqrt()
        } else {
            self.phone_share
        });
        let office = self
            .office
            .filter(|_| !is_away && day % 7.0 < 5.0 && dice.chance(0.4));
        let line = match self.vpn {
            Some(vpn) if dice.chance(0.5) => vpn.line(dice),
            // A roaming phone still leaves by its own carrier.
            _ if is_phone
                && dice.chance(if is_away || office.is_some() {
                    0.6
                } else {
                    0.3
                }) =>
            {
                let city = if dice.chance(0.8) {
                    self.carrier.city
                } else {
                    dice.below(3)
                };
                Pool {
                    city,
                    ..self.carrier
                }
                .line(dice)
            }
            _ if is_away => self.trip.hotel,
            _ if dice.chance(0.05) => self.haunts[dice.ranked(3)],
            _ if dice.chance(0.02) => {
                Pool::office(self.home.pool.country, self.home.pool.city, dice).line(dice)
            }
            _ => office.unwrap_or(self.home),
        };
        let mut borrowed = dice.chance(0.01).then(|| Device::new(is_phone, day, dice));
        let own = &mut self.devices[if is_phone {
            0
        } else {
            1 + usize::from(office.is_some())
        }];
        let Device {
            browser, cookie, ..
        } = *borrowed.as_mut().unwrap_or(own).used_on(day, dice);
        Visit {
            day,
            user,
            line,
            browser,
            user_agent: browser.user_agent(day),
            cookie,
            attacker: None,
        }
    }

    fn live_until(&mut self, day: f64, dice: &mut Dice) {
        let elapsed = day - std::mem::replace(&mut self.last_day, day);
        let Pool { country, city, .. } = self.home.pool;
        if dice.wait(1000.0) < elapsed {
            self.home = Pool::home(country, city, dice).line(dice);
        } else if dice.wait(self.lease) < elapsed {
            // A new lease is often from the same /24.
            let ([a, b, c, _], host) = (self.home.address.octets(), dice.below(256) as u8);
            let address = if dice.chance(0.4) {
                [a, b, c, host].into()
            } else {
                self.home.pool.line(dice).address
            };
            self.home.address = address;
        }
        while self.trip.to < day {
            self.trip = Trip::after(self.trip.to, self.days_between_trips, country, dice);
        }
    }
}

impl Device {
    /// Some browsers forget their cookies on closing, and some are cleared every few weeks.
    fn new(is_phone: bool, day: f64, dice: &mut Dice) -> Self {
        let cookie_life = [0.0, 25.0, 365.0][dice.weighted(&[7.0, 18.0, 75.0])];
        Self {
            browser: Browser::popular(is_phone, dice),
            cookie: dice.next(),
            cookie_life,
            last_day: day,
        }
    }

    fn used_on(&mut self, day: f64, dice: &mut Dice) -> &Self {
        let elapsed = day - std::mem::replace(&mut self.last_day, day);
        if dice.wait(900.0) < elapsed {
            *self = Self::new(self.browser.is_phone, day, dice);
        } else if dice.wait(self.cookie_life) < elapsed {
            self.cookie = dice.next();
        }
        self
    }
}

impl Trip {
    fn after(day: f64, gap: f64, country: usize, dice: &mut Dice) -> Self {
        let from = day + dice.wait(gap);
        let country = if dice.chance(0.55) {
            country
        } else {
            1 + dice.ranked(COUNTRIES.len() - 1)
        };
        let hotel = Pool::office(country, dice.ranked(CITIES), dice).line(dice);
        Self {
            from,
            to: from + 1.0 + dice.wait(4.0),
            hotel,
        }
    }
}
