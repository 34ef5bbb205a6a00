//! The schedule. It has a thread of its own, because the runtime's timers are a millisecond coarse,
//! which is more than most requests take.

use std::io;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

/// Turns fall on ticks, so that a high rate does not cost a wake-up for every request.
const TICKS_A_SECOND: f64 = 4000.0;

pub(super) struct Turn {
    pub(super) lane: usize,
    /// Counts the lane's turns, from zero.
    pub(super) serial: usize,
    pub(super) due: Instant,
}

/// Gives each turn when it is due, or as soon after as it is asked for.
pub(super) fn start(began: Instant, rates: Vec<f64>, length: Duration) -> io::Result<mpsc::Receiver<Turn>> {
    let (sender, receiver) = mpsc::channel(4096);
    std::thread::Builder::new().name("pace".to_owned()).spawn(move || {
        for turn in schedule(began, rates, length) {
            std::thread::sleep(turn.due.saturating_duration_since(Instant::now()));
            if sender.blocking_send(turn).is_err() {
                return;
            }
        }
    })?;
    Ok(receiver)
}

fn schedule(began: Instant, rates: Vec<f64>, length: Duration) -> impl Iterator<Item = Turn> {
    let mut serials = vec![0; rates.len()];
    std::iter::from_fn(move || {
        let next = serials.iter_mut().zip(&rates).map(|(serial, rate)| (*serial as f64 / rate, serial)).enumerate();
        let (lane, (seconds, serial)) = next.min_by(|(_, (a, _)), (_, (b, _))| a.total_cmp(b))?;
        let tick = Duration::try_from_secs_f64((seconds * TICKS_A_SECOND).floor() / TICKS_A_SECOND).ok()?;
        (seconds < length.as_secs_f64()).then(|| Turn {
            lane,
            serial: std::mem::replace(serial, *serial + 1),
            due: began + tick,
        })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_lane_gets_its_rate_in_order_of_time(rates in prop::collection::vec(1..600u32, 1..4), seconds in 1..3u32) {
            let (began, length) = (Instant::now(), Duration::from_secs(seconds.into()));
            let turns: Vec<_> = schedule(began, rates.iter().map(|&rate| rate.into()).collect(), length).collect();
            prop_assert!(turns.is_sorted_by_key(|turn| turn.due));
            for (lane, rate) in rates.into_iter().enumerate() {
                let own = || turns.iter().filter(|turn| turn.lane == lane);
                prop_assert!(own().map(|turn| turn.serial).eq(0..(rate * seconds) as usize));
                prop_assert_eq!(own().filter(|turn| turn.due - began < Duration::from_secs(1)).count(), rate as usize);
            }
        }
    }
}
