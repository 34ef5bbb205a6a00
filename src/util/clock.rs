//! Wall-clock instants and the durations that people write.
//!
//! The wall clock can be stepped either way. Use it for times that are stored or shown, and a
//! [`Timer`] or an `Instant` for whatever one process schedules for itself.

mod steps;
mod timer;

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

pub(crate) use self::timer::Timer;

pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(3_600);
pub(crate) const DAY: Duration = Duration::from_secs(86_400);

/// Milliseconds since the Unix epoch. Stored as that number, shown as RFC 3339.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time(pub(crate) i64);

impl Time {
    pub(crate) fn now() -> Self {
        Self(millis(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        ))
    }

    /// The current time, ignoring the clock's recent steps forward. Use it for what cannot be
    /// undone, such as dropping a revocation, since a step may be a mistake.
    pub(crate) fn earliest() -> Self {
        *steps::present().start()
    }

    /// The current time, ignoring the clock's recent steps back.
    pub(crate) fn latest() -> Self {
        *steps::present().end()
    }

    pub(crate) fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Zero when `earlier` is in fact later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    /// The absolute difference. Used as an age, it keeps something stamped before a step back from
    /// counting as new until the clock has caught up.
    pub(crate) fn distance(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    /// `20260301T093000.250Z`, for file names, which then sort by time.
    pub(crate) fn compact(self) -> String {
        self.to_string().replace([':', '-'], "")
    }

    pub(crate) fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or(jiff::Timestamp::MAX)
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

impl FromStr for Time {
    type Err = &'static str;

    /// Reads RFC 3339, or a bare date as its midnight in UTC.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<jiff::Timestamp>()
            .or_else(|_| format!("{text}T00:00:00Z").parse())
            .map(|stamp| Self(stamp.as_millisecond()))
            .map_err(
                |_| "expected a time such as 2026-03-01T09:30:00Z, or a date such as 2026-03-01",
            )
    }
}

/// For `#[serde(with)]`, where people or other programs read the time.
pub(crate) mod rfc3339 {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use super::Time;

    pub(crate) fn serialize<S: Serializer>(time: &Time, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(time)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Time, D::Error> {
        String::deserialize(from)?.parse().map_err(D::Error::custom)
    }
}

/// Reads `250ms`, `90s`, `15m`, `24h`, `30d` and sums such as `1h30m`, up to a hundred years.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    const EXPECTED: &str = "expected a duration with a unit, such as 500ms, 30s, 15m, 24h or 30d";
    let mut rest = text.trim();
    let mut total = 0u64;
    loop {
        let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
        let (number, tail) = rest.split_at(digits);
        let tail = tail.trim_start();
        let (unit, tail) = tail.split_at(tail.bytes().take_while(u8::is_ascii_alphabetic).count());
        let scale = match unit {
            "ms" => 1,
            "s" => 1_000,
            "m" => 60_000,
            "h" => 3_600_000,
            "d" => 86_400_000,
            _ => return Err(EXPECTED),
        };
        let number: u64 = number.parse().map_err(|_| EXPECTED)?;
        total = total.saturating_add(number.saturating_mul(scale));
        rest = tail.trim_start();
        if total > 36_500 * 86_400_000 {
            return Err("the duration is longer than a hundred years");
        }
        if rest.is_empty() {
            return Ok(Duration::from_millis(total));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_and_may_be_summed() {
        assert_eq!(parse_duration("1h30m"), Ok(MINUTE * 90));
        assert_eq!(parse_duration("0s"), Ok(Duration::ZERO));
        for wrong in [
            "",
            "15",
            "m",
            "-1s",
            "1.5h",
            "1w",
            "99999999999999999999d",
            "40000d",
        ] {
            assert!(parse_duration(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn times_read_back_as_they_are_shown() {
        let time: Time = "2026-03-01T10:30:00.25+01:00".parse().unwrap();
        assert_eq!(time.to_string(), "2026-03-01T09:30:00.250Z");
        assert_eq!(
            "2026-03-01".parse::<Time>().unwrap().to_string(),
            "2026-03-01T00:00:00.000Z"
        );
    }
}
