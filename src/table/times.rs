//! Times as spreadsheets and log tools write them.

use std::sync::LazyLock;

use jiff::civil;
use jiff::tz::{Offset, TimeZone};
use regex::Regex;

use super::Diagnostics;
use crate::util::clock::Time;

const EXPECTED: &str = "expected a time such as 2026-03-01T09:30:00Z";
const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

#[derive(Clone, Default, clap::Args)]
#[group(id = "times")]
pub(crate) struct Options {
    /// How to read 01/02/2026, where no other date in the file settles it
    #[arg(long, value_name = "ORDER")]
    date_order: Option<Order>,
    /// The zone of times that name none [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = |name: &str| TimeZone::get(name))]
    timezone: Option<TimeZone>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Order {
    Dmy,
    Mdy,
}

/// A time with the day first, and with the month first. For most formats they are the same.
pub(crate) type Readings = (Time, Time);

/// Parses one file's times. The order of day and month may be known only at its end.
pub(crate) struct Times {
    zone: Option<TimeZone>,
    order: Option<Order>,
    /// The first time that depends on the order, and its line.
    first_ambiguous: Option<(u64, String)>,
}

impl Times {
    pub(crate) fn new(options: &Options) -> Self {
        Self {
            zone: options.timezone.clone(),
            order: options.date_order,
            first_ambiguous: None,
        }
    }

    pub(crate) fn read(
        &mut self,
        line: u64,
        text: &str,
        diagnostics: &mut Diagnostics,
    ) -> Result<Readings, &'static str> {
        if let Some(time) = text.parse().ok().map(instant).or_else(|| unix(text)) {
            return Ok((time, time));
        }
        let LocalTime {
            dates,
            time,
            offset,
        } = spreadsheet_serial(text)
            .or_else(|| LocalTime::parse(text))
            .ok_or(EXPECTED)?;
        if offset.is_none() && self.zone.is_none() {
            diagnostics.note(
                "zone",
                line,
                format_args!("`{text}` names no zone, and was read as UTC; see --timezone"),
            );
        }
        let zone = offset
            .map(TimeZone::fixed)
            .or_else(|| self.zone.clone())
            .unwrap_or(TimeZone::UTC);
        let [dmy, mdy] =
            dates.map(|date| zone.to_timestamp(date?.to_datetime(time)).ok().map(instant));
        let (order, time) = match (dmy, mdy) {
            (Some(dmy), Some(mdy)) => {
                if dmy != mdy && self.first_ambiguous.is_none() {
                    self.first_ambiguous = Some((line, text.to_owned()));
                }
                return Ok((dmy, mdy));
            }
            (Some(time), None) => (Order::Dmy, time),
            (None, Some(time)) => (Order::Mdy, time),
            (None, None) => return Err("there is no such date"),
        };
        if *self.order.get_or_insert(order) == order {
            Ok((time, time))
        } else {
            Err("its day and month are the other way round from earlier dates or --date-order")
        }
    }

    /// Which of each time's readings is meant.
    pub(crate) fn order(self, diagnostics: &mut Diagnostics) -> Order {
        if let (None, Some((line, text))) = (self.order, self.first_ambiguous) {
            let help = "may have the day or the month first; say which with --date-order dmy or --date-order mdy";
            diagnostics.fatal(line, format!("`{text}` {help}"));
        }
        self.order.unwrap_or(Order::Dmy)
    }
}

fn instant(stamp: jiff::Timestamp) -> Time {
    Time(stamp.as_millisecond())
}

/// Seconds since 1970, or thousandths, millionths or billionths of them.
fn unix(text: &str) -> Option<Time> {
    let (whole, _) = text.split_once(['.', ',']).unwrap_or((text, ""));
    let scale = match whole.len() {
        9 | 10 => 1e3,
        12 | 13 => 1.0,
        16 => 1e-3,
        19 => 1e-6,
        _ => return None,
    };
    whole.parse::<u64>().ok()?;
    Some(Time(
        (text.replace(',', ".").parse::<f64>().ok()? * scale).round() as i64,
    ))
}

/// A spreadsheet's own count of days, in the years 1982 to 2091.
fn spreadsheet_serial(text: &str) -> Option<LocalTime> {
    let days = text
        .replace(',', ".")
        .parse::<f64>()
        .ok()
        .filter(|days| (30_000.0..70_000.0).contains(days))?;
    let since = jiff::SignedDuration::from_secs((days * 86_400.0).round() as i64);
    let local = civil::date(1899, 12, 30)
        .at(0, 0, 0, 0)
        .checked_add(since)
        .ok()?;
    Some(LocalTime {
        dates: [Some(local.date()); 2],
        time: local.time(),
        offset: None,
    })
}

struct LocalTime {
    /// With the day first, and with the month first.
    dates: [Option<civil::Date>; 2],
    time: civil::Time,
    offset: Option<Offset>,
}

impl LocalTime {
    fn parse(text: &str) -> Option<Self> {
        static CLOCK: LazyLock<Option<Regex>> = LazyLock::new(|| {
            let time = r"(?:^|[^0-9])([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:[.,]([0-9]{1,9}))?)?\s*(?:([ap])\.?m\.?)?";
            Regex::new(&format!(
                r"{time}\s*(z|utc|gmt)?\s*(?:([+-])([0-9]{{1,2}}):?([0-9]{{2}})?)?"
            ))
            .ok()
        });
        let text = text.to_lowercase();
        let Some(clock) = CLOCK.as_ref()?.captures(&text) else {
            return Some(Self {
                dates: dates(&text)?,
                time: civil::Time::midnight(),
                offset: None,
            });
        };
        let part = |group| clock.get(group).map(|found| found.as_str());
        let number = |group| {
            part(group)
                .and_then(|digits| digits.parse::<i8>().ok())
                .unwrap_or(0)
        };
        let hour = match part(5) {
            Some(half) if number(1) <= 12 => number(1) % 12 + if half == "p" { 12 } else { 0 },
            _ => number(1),
        };
        let nanos = format!("{:0<9}", part(4).unwrap_or_default())
            .parse()
            .ok()?;
        let seconds = i32::from(number(8)) * 3600 + i32::from(number(9)) * 60;
        let offset = match part(7).or(part(6)) {
            Some(sign) => {
                Some(Offset::from_seconds(if sign == "-" { -seconds } else { seconds }).ok()?)
            }
            None => None,
        };
        let found = clock.get(0)?;
        let date = format!(
            "{} {}",
            text.get(..found.start())?,
            text.get(found.end()..)?
        );
        Some(Self {
            dates: dates(&date)?,
            time: civil::Time::new(hour, number(2), number(3), nanos).ok()?,
            offset,
        })
    }
}

fn dates(text: &str) -> Option<[Option<civil::Date>; 2]> {
    let index_in = |names: &str, word: &str| {
        names
            .split(' ')
            .position(|name| word.len() >= 3 && name.starts_with(word))
    };
    let mut month = None;
    let mut numbers = Vec::new();
    for word in text
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !matches!(*word, "" | "at" | "utc" | "gmt"))
    {
        let digits = ["st", "nd", "rd", "th"]
            .iter()
            .find_map(|end| word.strip_suffix(end))
            .unwrap_or(word);
        match (digits.parse::<i32>(), index_in(MONTHS, word)) {
            (Ok(whole), _) if digits.len() == 8 => {
                numbers.extend([whole / 10_000, whole / 100 % 100, whole % 100])
            }
            (Ok(number), _) => numbers.push(number),
            (_, Some(index)) => month = Some(index as i32 + 1),
            _ => drop(index_in(WEEKDAYS, word)?),
        }
    }
    let date = |year: i32, month: i32, day: i32| {
        let year = if year < 100 { year + 2000 } else { year };
        civil::Date::new(
            year.try_into().ok()?,
            month.try_into().ok()?,
            day.try_into().ok()?,
        )
        .ok()
    };
    Some(match (month, numbers.as_slice()) {
        (Some(month), &[year @ 1000..=9999, day] | &[day, year]) => [date(year, month, day); 2],
        (None, &[year @ 1000..=9999, month, day]) => [date(year, month, day); 2],
        // Those who write dots put the day first.
        (None, &[day, month, year]) if text.contains('.') => [date(year, month, day); 2],
        (None, &[first, second, year]) => [date(year, second, first), date(year, first, second)],
        _ => return None,
    })
}
