//! A user's history in bounded space: running totals, sets of values, and recent events.
//!
//! Where the bound forces a loss of detail, the answer errs on the high side.

use std::time::Duration;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use smallvec::Array;

use crate::policy::expr::{Value, Window};
use crate::util::clock::Time;
use crate::util::crypto::stable_hash;

/// A total is exact up to this many entries, after which close ones are merged as they arrive.
const EXACT_ENTRIES: usize = 16;
const MAX_ENTRIES: usize = 64;
const MAX_VALUES: usize = 256;
/// Stands for an amount that could not be read. Any total that includes it is unknown.
pub(super) const UNKNOWN: Decimal = Decimal::MAX;

/// Amounts over time, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Total {
    entries: Few<[Bucket; 0]>,
    #[serde(with = "exact")]
    since_step_up: Decimal,
    /// The sum of the entries, cached.
    #[serde(skip)]
    all: Option<Decimal>,
}

impl PartialEq for Total {
    fn eq(&self, other: &Self) -> bool {
        (&self.entries, self.since_step_up) == (&other.entries, other.since_step_up)
    }
}

/// The sum of the amounts from `first` to `last`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Bucket {
    first: Time,
    /// The whole bucket counts for as long as this is in the window.
    last: Time,
    #[serde(with = "exact")]
    sum: Decimal,
}

fn plus(a: Decimal, b: Decimal) -> Decimal {
    // Comparing decimals is slow, and no real amount has all of these digits.
    let is_unknown = |it: Decimal| it.mantissa() == UNKNOWN.mantissa();
    if is_unknown(a) || is_unknown(b) {
        UNKNOWN
    } else {
        a.checked_add(b).unwrap_or(UNKNOWN)
    }
}

fn sum<'a>(entries: impl Iterator<Item = &'a Bucket>) -> Decimal {
    entries.fold(Decimal::ZERO, |sum, bucket| plus(sum, bucket.sum))
}

impl Total {
    pub(super) fn within(&self, window: Window, now: Time) -> Option<Decimal> {
        let sum = match window {
            Window::SinceStepUp => self.since_step_up,
            _ if let (Some(all), Some(oldest)) = (self.all, self.entries.first())
                && covers(window, oldest.last, now) =>
            {
                all
            }
            _ => sum(self
                .entries
                .iter()
                .rev()
                .take_while(|bucket| covers(window, bucket.last, now))),
        };
        (sum != UNKNOWN).then_some(sum)
    }

    /// `windows` are the shortest and the longest that rules ask about.
    pub(super) fn add(
        &mut self,
        amount: Decimal,
        now: Time,
        (shortest, longest): (Duration, Duration),
    ) {
        self.since_step_up = plus(self.since_step_up, amount);
        let expired = self
            .entries
            .iter()
            .take_while(|bucket| bucket.last <= now - longest)
            .count();
        if expired > 0 {
            self.entries.drain(..expired);
            self.all = None;
        }
        let before = self.all.unwrap_or_else(|| sum(self.entries.iter()));
        self.all = Some(plus(before, amount));
        let is_crowded = self.entries.len() >= EXACT_ENTRIES;
        match self.entries.last_mut() {
            Some(bucket)
                if now <= bucket.last
                    || (is_crowded && now.since(bucket.first) < shortest / 256) =>
            {
                *bucket = Bucket {
                    first: bucket.first,
                    last: bucket.last.max(now),
                    sum: plus(bucket.sum, amount),
                };
            }
            _ => push_compact(
                &mut self.entries,
                Bucket {
                    first: now,
                    last: now,
                    sum: amount,
                },
            ),
        }
        if self.entries.len() > MAX_ENTRIES {
            self.merge_closest(now);
        }
    }

    /// Merges the two neighbours that are closest for their age, so that the error stays a small
    /// share of any window whose edge falls between them.
    fn merge_closest(&mut self, now: Time) {
        let merge_cost = |older: &Bucket, newer: &Bucket| {
            newer.last.since(older.first).as_secs_f32()
                / (now.since(newer.last).as_secs_f32() + 1.0)
        };
        let pairs = self
            .entries
            .iter()
            .zip(self.entries.iter().skip(1))
            .map(|(older, newer)| merge_cost(older, newer));
        let Some((index, _)) = pairs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) else {
            return;
        };
        let older = self.entries.remove(index);
        if let Some(newer) = self.entries.get_mut(index) {
            *newer = Bucket {
                first: older.first,
                last: newer.last,
                sum: plus(older.sum, newer.sum),
            };
        }
    }

    /// Takes back an amount that turned out never to have been sent.
    pub(super) fn refund(&mut self, amount: Decimal, at: Time) {
        if amount == UNKNOWN {
            return;
        }
        let Some(bucket) = self.entries.iter_mut().find(|bucket| bucket.last >= at) else {
            return;
        };
        bucket.sum = plus(bucket.sum, -amount);
        self.all = None;
        self.since_step_up = plus(self.since_step_up, -amount).max(Decimal::ZERO);
    }

    pub(super) fn restart_since_step_up(&mut self) {
        self.since_step_up = Decimal::ZERO;
    }
}

/// Values by their hash, with when each was last seen, the most recent last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen(Few<[(u64, Time); 1]>);

impl Seen {
    pub(super) fn has(&self, id: u64, window: Window, now: Time) -> bool {
        self.0
            .iter()
            .rfind(|(known, _)| *known == id)
            .is_some_and(|(_, at)| covers(window, *at, now))
    }

    /// `None` if values in the window may have been evicted.
    pub(super) fn count(&self, window: Window, now: Time) -> Option<usize> {
        let count = self
            .0
            .iter()
            .rev()
            .take_while(|(_, at)| covers(window, *at, now))
            .count();
        (count < MAX_VALUES).then_some(count)
    }

    pub(super) fn add(&mut self, id: u64, now: Time) {
        let now = self.0.last().map_or(now, |(_, latest)| now.max(*latest));
        lru_insert(&mut self.0, MAX_VALUES, (id, now), |(known, _)| {
            *known == id
        });
    }

    /// Forgets the values that were last seen in this span.
    pub(super) fn forget(&mut self, from: Time, to: Time) {
        self.0.retain(|(_, at)| !(from..=to).contains(at));
    }
}

pub(super) fn identify(value: &Value<'_>) -> Option<u64> {
    let hash = |text: &str| Some(stable_hash(&[text.as_bytes()]));
    match value {
        Value::Text(text) => hash(text),
        Value::Number(number) => hash(&number.normalize().to_string()),
        Value::Address(address) => hash(&address.to_string()),
        Value::Bool(truth) => Some(u64::from(*truth)),
        Value::Unknown | Value::List(_) => None,
    }
}

/// Counts of events over time, oldest first. Each count stands at the time of its last event.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recent(Few<[(Time, u32); 1]>);

impl Recent {
    pub(super) fn within(&self, span: Duration, now: Time) -> usize {
        self.0
            .iter()
            .rev()
            .take_while(|(at, _)| *at > now - span)
            .map(|(_, count)| *count as usize)
            .sum()
    }

    /// Keeps what it takes to tell whether there were `more_than` events within `span`.
    pub(super) fn add(&mut self, now: Time, span: Duration, more_than: usize) {
        let expired = self
            .0
            .iter()
            .take_while(|(at, _)| *at <= now - span)
            .count();
        if expired > 0 {
            self.0.drain(..expired);
        }
        let is_crowded = self.0.len() >= EXACT_ENTRIES.max(more_than.min(MAX_ENTRIES) + 1);
        match self.0.as_mut_slice() {
            [.., (before, _), (at, count)] if is_crowded && now.since(*before) < span / 32 => {
                *at = now.max(*at);
                *count = count.saturating_add(1);
            }
            _ => push_compact(&mut self.0, (now, 1)),
        }
    }
}

fn covers(window: Window, at: Time, now: Time) -> bool {
    match window {
        Window::Last(span) => at > now - span,
        Window::SinceStepUp | Window::Ever => true,
    }
}

/// A list whose first items are stored inline in the profile itself, where reading them costs no cache miss.
pub(super) type Few<A> = smallvec::SmallVec<A>;

/// Inserts `item` as the most recently used. It replaces the item that `is_same` accepts, or else
/// the least recently used one if the list is full.
pub(super) fn lru_insert<A: Array>(
    items: &mut Few<A>,
    max: usize,
    item: A::Item,
    is_same: impl Fn(&A::Item) -> bool,
) {
    if let Some(last) = items.last_mut()
        && is_same(last)
    {
        *last = item;
        return;
    }
    if let Some(index) = items.iter().rposition(is_same) {
        items.remove(index);
    } else if items.len() >= max {
        items.remove(0);
    }
    push_compact(items, item);
}

/// Pushes without doubling the capacity: there are millions of these, and most stay short.
pub(super) fn push_compact<A: Array>(items: &mut Few<A>, item: A::Item) {
    if items.len() == items.capacity() {
        items.reserve_exact(1 + items.len() / 4);
    }
    items.push(item);
}

/// A decimal as its digits and scale, which is short and loses nothing.
mod exact {
    use rust_decimal::Decimal;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(number: &Decimal, to: S) -> Result<S::Ok, S::Error> {
        (number.mantissa(), number.scale()).serialize(to)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Decimal, D::Error> {
        let (mantissa, scale) = Deserialize::deserialize(from)?;
        Decimal::try_from_i128_with_scale(mantissa, scale).map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::clock::DAY;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_bounded_total_is_never_low_and_only_a_little_high(
            events in prop::collection::vec((1..600_000i64, 1..1000u32), 1..600),
        ) {
            let (mut total, mut log, mut now) = (Total::default(), Vec::new(), Time(0));
            for (gap, amount) in events {
                now = Time(now.0 + gap);
                total.add(amount.into(), now, (DAY, DAY));
                log.push((now, Decimal::from(amount)));
            }
            let truth = |span| log.iter().filter(|(at, _)| *at > now - span).map(|(_, amount)| amount).sum::<Decimal>();
            let counted = total.within(Window::Last(DAY), now).unwrap();
            prop_assert!(total.entries.len() <= MAX_ENTRIES);
            prop_assert!(truth(DAY) <= counted && counted <= truth(DAY + DAY / 5));
        }

        #[test]
        fn recent_events_stay_bounded_and_are_never_undercounted(gaps in prop::collection::vec(0..900i64, 1..900)) {
            let span = Duration::from_secs(120);
            let (mut recent, mut log, mut now) = (Recent::default(), Vec::new(), Time(0));
            for gap in gaps {
                now = Time(now.0 + gap);
                recent.add(now, span, 5);
                log.push(now);
            }
            prop_assert!(recent.0.len() <= EXACT_ENTRIES + 66);
            prop_assert!(recent.within(span, now) >= log.iter().filter(|at| **at > now - span).count());
        }
    }
}
