//! Lines of the decision log on their way to a ledger that several nodes share.

use std::collections::VecDeque;
use std::sync::Arc;

use super::MAX_BUFFER;
use super::record::DecisionId;
use crate::util::clock::Time;
use crate::util::crypto;

const MAX_BATCH: usize = 512 << 10;

pub(crate) struct Batch {
    /// Makes saving idempotent, so that a retry after a lost reply adds nothing.
    pub(crate) id: String,
    pub(crate) earliest: Time,
    pub(crate) latest: Time,
    pub(crate) lines: String,
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Backlog {
    pub(super) batches: VecDeque<Arc<Batch>>,
}

impl Backlog {
    /// Returns the number of lines for which there was no room.
    pub(super) fn add(&mut self, lines: &[u8]) -> u64 {
        let mut room =
            MAX_BUFFER.saturating_sub(self.batches.iter().map(|batch| batch.lines.len()).sum());
        let mut rest = lines;
        while !rest.is_empty() && room > 0 {
            let tail = rest
                .get(MAX_BATCH..)
                .and_then(|tail| memchr::memchr(b'\n', tail));
            let (own, others) = rest.split_at(tail.map_or(rest.len(), |end| MAX_BATCH + end + 1));
            self.batches.push_back(Arc::new(Batch::of(own)));
            rest = others;
            room = room.saturating_sub(own.len());
        }
        memchr::memchr_iter(b'\n', rest).count() as u64
    }
}

impl Batch {
    pub(crate) fn of(lines: &[u8]) -> Self {
        let lines = String::from_utf8(lines.to_vec())
            .unwrap_or_else(|_| String::from_utf8_lossy(lines).into_owned());
        // An id starts with its time, so the texts sort by it.
        let ids = lines.lines().filter_map(|line| line.split('"').nth(5));
        let (first, last) = ids.fold(("g", ""), |(first, last), id| (first.min(id), last.max(id)));
        let [earliest, latest] =
            [first, last].map(|id| DecisionId::parse(id).map_or_else(Time::now, DecisionId::time));
        Self {
            id: crypto::random_id(),
            earliest,
            latest,
            lines,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_hold_whole_lines_know_their_times_and_stay_within_the_bound() {
        let line = |time| {
            format!(
                "{{\"v\":1,\"id\":\"{}\",\"x\":\"{}\"}}\n",
                DecisionId::new(Time(time)).text(),
                "x".repeat(200_000)
            )
        };
        let (lines, mut backlog) = ([5, 9, 2, 7].map(line).concat(), Backlog::default());
        assert_eq!(backlog.add(lines.as_bytes()), 0);
        let spans = backlog
            .batches
            .iter()
            .map(|it| (it.earliest.0, it.latest.0, it.lines.lines().count()));
        assert_eq!(spans.collect::<Vec<_>>(), [(2, 9, 3), (7, 7, 1)]);
        let lost: u64 = (0..49).map(|_| backlog.add(lines.as_bytes())).sum();
        let kept: usize = backlog
            .batches
            .iter()
            .map(|it| it.lines.lines().count())
            .sum();
        assert!(lost > 0 && kept as u64 + lost == 200);
    }
}
