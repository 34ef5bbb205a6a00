//! The schedule. It has a thread of its own, because the runtime's timers are a millisecond coarse,
//! which is more than most requests take.

use std::io;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

/// Arrivals fall on ticks, so that a high rate does not cost a wake-up for every request.
const TICKS_PER_SECOND: f64 = 4000.0;

pub(super) struct Arrival {
    pub(super) workload: usize,
    /// Counts the workload's arrivals, from zero.
    pub(super) serial: usize,
    pub(super) due: Instant,
}

/// Returns each arrival when it is due, or as soon after as it is asked for.
pub(super) fn start(
    start_time: Instant,
    rates: Vec<f64>,
    length: Duration,
) -> io::Result<mpsc::Receiver<Arrival>> {
    let (sender, receiver) = mpsc::channel(4096);
    std::thread::Builder::new()
        .name("pace".to_owned())
        .spawn(move || {
            for arrival in schedule(start_time, rates, length) {
                std::thread::sleep(arrival.due.saturating_duration_since(Instant::now()));
                if sender.blocking_send(arrival).is_err() {
                    return;
                }
            }
        })?;
    Ok(receiver)
}

fn schedule(
    start_time: Instant,
    rates: Vec<f64>,
    length: Duration,
) -> impl Iterator<Item = Arrival> {
    let mut serials = vec![0; rates.len()];
    std::iter::from_fn(move || {
        let next = serials
            .iter_mut()
            .zip(&rates)
            .map(|(serial, rate)| (*serial as f64 / rate, serial))
            .enumerate();
        let (workload, (seconds, serial)) =
            next.min_by(|(_, (a, _)), (_, (b, _))| a.total_cmp(b))?;
        let tick =
            Duration::try_from_secs_f64((seconds * TICKS_PER_SECOND).floor() / TICKS_PER_SECOND)
                .ok()?;
        if seconds >= length.as_secs_f64() {
            return None;
        }
        let arrival = Arrival {
            workload,
            serial: *serial,
            due: start_time + tick,
        };
        *serial += 1;
        Some(arrival)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_workload_gets_its_rate_in_order_of_time(rates in prop::collection::vec(1..600u32, 1..4), seconds in 1..3u32) {
            let start_time = Instant::now();
            let length = Duration::from_secs(seconds.into());
            let arrivals: Vec<_> = schedule(start_time, rates.iter().map(|&rate| rate.into()).collect(), length).collect();
            prop_assert!(arrivals.is_sorted_by_key(|arrival| arrival.due));
            for (workload, rate) in rates.into_iter().enumerate() {
                let own = || arrivals.iter().filter(|arrival| arrival.workload == workload);
                prop_assert!(own().map(|arrival| arrival.serial).eq(0..(rate * seconds) as usize));
                prop_assert_eq!(own().filter(|arrival| arrival.due - start_time < Duration::from_secs(1)).count(), rate as usize);
            }
        }
    }
}
