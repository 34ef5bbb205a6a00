//! Interleaved rounds, and the figures that are taken from them.

use std::time::Duration;

use serde_json::Value;

use crate::Settings;
use crate::process::{Clock, Spent};

/// Long enough for the decision log's last batch.
pub(crate) const LINGER: Duration = Duration::from_millis(250);

/// One figure from each round.
#[derive(Clone, Default)]
pub(crate) struct Series(pub(crate) Vec<f64>);

impl Series {
    pub(crate) fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
    }

    pub(crate) fn range(&self) -> [f64; 2] {
        [f64::min, f64::max].map(|pick| self.0.iter().copied().reduce(pick).unwrap())
    }

    /// Round by round, so that the machine's drift cancels.
    pub(crate) fn over(&self, other: &Self) -> Self {
        Self(
            self.0
                .iter()
                .zip(&other.0)
                .map(|(own, other)| own / other)
                .collect(),
        )
    }

    /// The one with the lower median. The lower of each round would be a peer that does not exist.
    pub(crate) fn better<'a>(&'a self, other: &'a Self) -> &'a Self {
        if self.median() <= other.median() {
            self
        } else {
            other
        }
    }
}

/// The order of a round's turns. Each round starts with another.
fn turns(round: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..count).map(move |turn| (turn + round) % count)
}

/// Gives each contender's results, round by round.
pub(crate) fn interleave<T, const N: usize>(
    rounds: usize,
    mut turn: impl FnMut(usize) -> T,
) -> [Vec<T>; N] {
    let mut results = [(); N].map(|()| Vec::new());
    (0..rounds)
        .flat_map(|round| turns(round, N))
        .for_each(|place| results[place].push(turn(place)));
    results
}

/// One of the figures of the first kind of traffic in reports of `stepgate load`.
pub(crate) fn figure(reports: &[Value], name: &str) -> Series {
    Series(
        reports
            .iter()
            .map(|report| report["traffic"][0][name].as_f64().unwrap())
            .collect(),
    )
}

/// Processor time per request, in microseconds.
#[derive(Default)]
pub(crate) struct Cost {
    pub(crate) micros: Series,
    pub(crate) per_second: Series,
    /// Over all rounds, since the kernel only samples how the time divides.
    spent: Spent,
}

impl Cost {
    /// The median's user and kernel parts.
    pub(crate) fn split(&self) -> String {
        let user =
            self.micros.median() * self.spent.user / (self.spent.user + self.spent.kernel).max(1.0);
        format!("{user:.1} + {:.1}", self.micros.median() - user)
    }
}

/// `turn` sends one contender load for so many seconds, and gives the number of requests.
///
/// A contender is charged for the whole round and `linger`, and not only for its turn, so that
/// work which it puts off, such as saving histories, is counted.
pub(crate) fn costs<const N: usize>(
    settings: &Settings,
    linger: Duration,
    processes: [&[u32]; N],
    turn: impl Fn(usize, usize) -> f64,
) -> [Cost; N] {
    (0..N).for_each(|place| _ = turn(place, 1));
    std::thread::sleep(linger);
    let (mut costs, mut before) = (
        [(); N].map(|()| Cost::default()),
        processes.map(Clock::read),
    );
    for round in 0..settings.rounds {
        let mut requests = [0.0; N];
        turns(round, N).for_each(|place| requests[place] = turn(place, settings.seconds));
        std::thread::sleep(linger);
        let after = processes.map(Clock::read);
        for (place, cost) in costs.iter_mut().enumerate() {
            let spent = after[place].since(&before[place]);
            cost.micros.0.push(spent.total / requests[place]);
            cost.per_second
                .0
                .push(requests[place] / settings.seconds as f64);
            cost.spent.user += spent.user;
            cost.spent.kernel += spent.kernel;
        }
        before = after;
    }
    costs
}
