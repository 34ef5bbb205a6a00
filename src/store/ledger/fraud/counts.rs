//! Counts of events that cost the same however many there are.
//!
//! Each event is counted in buckets of five lengths. A range of time is covered with
//! the longest buckets that fit, and only the ragged ends are counted from the events themselves.

use std::collections::BTreeMap;

use super::{Query, Tx};
use crate::domain::fraud::event::Event;
use crate::policy::signals::Severity;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::Time;

/// About 199 days, 3 days, 70 minutes, a minute and a second, in milliseconds.
const SPANS: [i64; 5] = [1 << 34, 1 << 28, 1 << 22, 1 << 16, 1 << 10];
/// Later than any date, and a multiple of every span.
const END: i64 = 1 << 50;

#[derive(Default, serde::Serialize)]
pub(crate) struct Counts {
    pub(crate) total: i64,
    by_rule: BTreeMap<String, i64>,
    by_severity: BTreeMap<&'static str, i64>,
    by_status: BTreeMap<String, i64>,
}

/// The span of the buckets to add up, or none for the events themselves, and from when to when.
type Piece = (Option<i64>, i64, i64);

fn cover(from: i64, before: i64, spans: &[i64]) -> Vec<Piece> {
    match spans.split_first() {
        _ if from >= before => Vec::new(),
        None => vec![(None, from, before)],
        Some((&span, shorter)) => match ((from + span - 1) / span * span, before / span * span) {
            (first, last) if first >= last => cover(from, before, shorter),
            (first, last) => [
                cover(from, first, shorter),
                vec![(Some(span), first, last)],
                cover(last, before, shorter),
            ]
            .concat(),
        },
    }
}

impl Tx<'_> {
    pub(in crate::store::ledger) fn count_event(
        &mut self,
        event: &Event,
        change: i64,
    ) -> Result<(), StoreError> {
        let statement = "INSERT INTO event_counts (span, time, app, rule, severity, status, flag, amount)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT (span, time, app, rule, severity, status, flag)
            DO UPDATE SET amount = event_counts.amount + excluded.amount RETURNING amount";
        let app = &event.request.app;
        let severity = event.severity as i64;
        let status = event.status.name();
        for span in SPANS {
            let time = event.time.0 / span * span;
            let values = args![
                span,
                time,
                app,
                &event.rule,
                severity,
                status,
                event.flag.name(),
                change
            ];
            if self.sql.number(statement, values)? == 0 {
                let empty = "DELETE FROM event_counts WHERE span = ?1 AND time = ?2 AND amount = 0";
                self.sql.execute(empty, args![span, time])?;
            }
        }
        Ok(())
    }

    pub(crate) fn event_counts(&mut self, query: &Query) -> Result<Counts, StoreError> {
        let from = query.from.map_or(0, |time| time.0.clamp(0, END));
        let before = query.before.map_or(END, |time| time.0.clamp(0, END));
        let mut counts = Counts::default();
        for (span, from, before) in cover(
            from,
            before,
            if query.user.is_some() { &[] } else { &SPANS },
        ) {
            let piece = Query {
                from: Some(Time(from)),
                before: Some(Time(before)),
                ..query.clone()
            };
            let piece = piece.with_number("span", span);
            let (clause, args) = piece.clause();
            let sum = span.map_or(
                "COUNT(*) FROM events",
                |_| "CAST(SUM(amount) AS BIGINT) FROM event_counts",
            );
            let statement = format!(
                "SELECT rule, severity, status, {sum} {clause} GROUP BY status, severity, rule"
            );
            for mut row in self.sql.query(&statement, &args)? {
                let rule = row.text()?;
                let rank = row.int()?;
                let status = row.text()?;
                let amount = row.int()?;
                let named = Severity::NAMES
                    .iter()
                    .find(|(_, severity)| *severity as i64 == rank);
                let (severity, _) = named
                    .ok_or_else(|| StoreError::Damaged("an event has no severity".to_owned()))?;
                counts.total += amount;
                *counts.by_rule.entry(rule).or_default() += amount;
                *counts.by_severity.entry(severity).or_default() += amount;
                *counts.by_status.entry(status).or_default() += amount;
            }
        }
        Ok(counts)
    }

    /// The ten users with the most events, as app, user and count. This one is a scan.
    pub(crate) fn top_users(
        &mut self,
        query: &Query,
    ) -> Result<Vec<(String, String, i64)>, StoreError> {
        let (clause, args) = query.clause();
        let statement = format!(
            "SELECT app, subject, COUNT(*) FROM events {clause} GROUP BY app, subject ORDER BY 3 DESC, 2, 1 LIMIT 10"
        );
        self.sql
            .query(&statement, &args)?
            .into_iter()
            .map(|mut row| Ok((row.text()?, row.text()?, row.int()?)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn whole_buckets_and_short_ends_cover_a_range_exactly(from in 0..1i64 << 41, length in 1..1i64 << 41, shift in 0..40) {
            let before = from + (length >> shift);
            let mut reached = from;
            for (span, start, end) in cover(from, before, &SPANS) {
                prop_assert_eq!(start, reached);
                prop_assert!(span.map_or(end - start < 2 * SPANS[4], |span| start % span == 0 && end % span == 0));
                reached = end;
            }
            prop_assert_eq!(reached, before);
        }
    }
}
