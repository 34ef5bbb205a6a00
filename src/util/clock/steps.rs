//! Remembers the wall clock's recent steps, as changes in its offset from the monotonic clock.
//!
//! The ledger's sweep asks every second, so no step goes unseen.

use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{DAY, Time, millis};

/// A step is taken as true once it has stood for one to two times this long.
const MEMORY: Duration = DAY;

/// The range of possible current times, given each offset that the clock has had lately.
pub(super) fn present() -> RangeInclusive<Time> {
    static STATE: LazyLock<(Instant, Mutex<Offsets>)> =
        LazyLock::new(|| (Instant::now(), Mutex::default()));
    let (born, offsets) = &*STATE;
    let mut offsets = offsets.lock();
    offsets.observe(Time::now(), born.elapsed())
}

#[derive(Default)]
struct Offsets {
    /// The uptime at which the current period began.
    period_began: Duration,
    current: Option<Span>,
    previous: Option<Span>,
}

/// The least and the greatest offset, in milliseconds.
#[derive(Clone, Copy)]
struct Span(i64, i64);

impl Span {
    fn including(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self(self.0.min(other.0), self.1.max(other.1)))
    }
}

impl Offsets {
    fn observe(&mut self, wall: Time, uptime: Duration) -> RangeInclusive<Time> {
        if uptime.saturating_sub(self.period_began) >= MEMORY {
            self.previous = self.current.take();
            self.period_began = uptime;
        }
        let offset = wall.0.saturating_sub(millis(uptime));
        let current = Span(offset, offset).including(self.current);
        self.current = Some(current);
        let Span(least, greatest) = current.including(self.previous);
        Time(least) + uptime..=Time(greatest) + uptime
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::clock::{HOUR, MINUTE};

    #[test]
    fn a_step_either_way_is_doubted_for_a_day_and_believed_after_two() {
        let start = Time(1_800_000_000_000);
        for stepped in [start + DAY * 40, start - MINUTE] {
            let mut offsets = Offsets::default();
            assert_eq!(offsets.observe(start, Duration::ZERO), start..=start);
            for uptime in (1..=72).map(|hours| HOUR * hours) {
                let present = offsets.observe(stepped + uptime, uptime);
                assert!(present.contains(&(stepped + uptime)));
                assert_eq!(
                    present.contains(&(start + uptime)),
                    uptime < DAY * 2,
                    "{uptime:?}"
                );
            }
        }
    }
}
