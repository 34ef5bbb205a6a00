//! What became of guarded requests, by time, route and rule.

use std::collections::BTreeMap;

use super::{Query, Tx};
use crate::domain::fraud::tally::Tally;
use crate::store::StoreError;
use crate::store::sql::args;
use crate::util::clock::{DAY, Time};

/// The lengths of the buckets, in milliseconds. The fine ones are kept for a day.
const FINE: i64 = 10_000;
const COARSE: i64 = 3_600_000;
const STEPS: [i64; 7] = [
    FINE,
    60_000,
    300_000,
    COARSE,
    6 * COARSE,
    24 * COARSE,
    168 * COARSE,
];
const MAX_STEPS: i64 = 72;

/// The number of requests with each outcome.
pub(crate) type OutcomeCounts = BTreeMap<String, i64>;

#[derive(Default)]
pub(crate) struct Traffic {
    pub(crate) step: i64,
    pub(crate) series: BTreeMap<Time, OutcomeCounts>,
    /// By app and name.
    pub(crate) routes: BTreeMap<(String, String), OutcomeCounts>,
    pub(crate) rules: BTreeMap<(String, String), OutcomeCounts>,
}

impl Tx<'_> {
    pub(crate) fn add_tally(&mut self, tally: &Tally) -> Result<(), StoreError> {
        let statement = "INSERT INTO tallies (span, time, app, action, rule, fate, amount)
            VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7) ON CONFLICT (span, time, app, action, rule, fate)
            DO UPDATE SET amount = tallies.amount + excluded.amount";
        let Tally {
            app,
            action,
            rule,
            fate,
            amount,
        } = tally;
        for span in [FINE, COARSE] {
            self.sql.execute(
                statement,
                args![
                    span,
                    self.now.0 / span * span,
                    app,
                    action,
                    rule,
                    *fate,
                    *amount
                ],
            )?;
        }
        Ok(())
    }

    /// The last day, unless the query says otherwise. The range is widened to whole steps.
    pub(crate) fn traffic(&mut self, query: &Query) -> Result<Traffic, StoreError> {
        let before = query.before.unwrap_or(Time(self.now.0 + 1));
        let from = query.from.unwrap_or(before - DAY).max(Time(0));
        let least = ((before.0 - from.0) / MAX_STEPS).max(if from < self.now - DAY {
            COARSE
        } else {
            FINE
        });
        let step = STEPS
            .into_iter()
            .find(|step| *step >= least)
            .unwrap_or((least / COARSE + 1) * COARSE);
        let first = from.0 / step * step;
        let range = Query {
            from: Some(Time(first)),
            before: Some(before),
            ..query.clone()
        };
        let range = range.with_number("span", Some(if step < COARSE { FINE } else { COARSE }));
        let (clause, args) = range.clause();
        let starts = (first..before.0).step_by(step.unsigned_abs() as usize);
        let mut traffic = Traffic {
            step,
            series: starts
                .map(|time| (Time(time), OutcomeCounts::new()))
                .collect(),
            ..Traffic::default()
        };
        let statement = format!(
            "SELECT time / {step} * {step}, app, action, rule, fate, CAST(SUM(amount) AS BIGINT) FROM tallies {clause}
             GROUP BY 1, 2, 3, 4, 5"
        );
        for mut row in self.sql.query(&statement, &args)? {
            let time = row.time()?;
            let app = row.text()?;
            let action = row.text()?;
            let rule = row.text()?;
            let fate = row.text()?;
            let amount = row.int()?;
            let add = |fates: &mut OutcomeCounts| *fates.entry(fate.clone()).or_default() += amount;
            if rule.is_empty() {
                add(traffic.series.entry(time).or_default());
                add(traffic.routes.entry((app, action)).or_default());
            } else {
                add(traffic.rules.entry((app, rule)).or_default());
            }
        }
        Ok(traffic)
    }

    pub(super) fn prune_tallies(&mut self, before: Time) -> Result<(), StoreError> {
        let statement = "DELETE FROM tallies WHERE span = ?1 AND time < ?2";
        self.sql.execute(statement, args![FINE, self.now - DAY])?;
        self.sql
            .execute(statement, args![COARSE, before.0 - COARSE])?;
        Ok(())
    }
}
