//! The geometry of the report's stacked bar charts. The template turns it into SVG.

use std::collections::BTreeMap;

use serde::Serialize;

use super::tally::Tally;
use crate::domain::risk::Outcome;
use crate::util::clock::Time;

const MAX_BARS: i64 = 60;
const MAX_TICKS: usize = 6;

/// Positions and sizes are percentages of the plot, from its top left.
#[derive(Serialize)]
pub(super) struct Chart {
    title: String,
    series: Vec<&'static str>,
    /// The value at the top of the plot.
    top: u64,
    blocks: Vec<Block>,
    ticks: Vec<(f64, String)>,
}

#[derive(Serialize)]
struct Block {
    series: &'static str,
    x: f64,
    y: f64,
    width: f64,
    height: f64,
    tip: String,
}

/// A name, and a value for each series.
type Bar = (String, Vec<u64>);

pub(super) fn all(tally: &Tally) -> Vec<Chart> {
    let outcomes = Outcome::ALL.map(Outcome::name);
    let (unit, times) = over_time(tally);
    let stopped = Outcome::StepUp as usize;
    let held = times
        .iter()
        .map(|(name, counts)| (name.clone(), counts.iter().skip(stopped).copied().collect()));
    let charts = [
        Chart::new(format!("Requests, {unit} (UTC)"), &outcomes, &times),
        Chart::new(
            format!("Held or denied, {unit} (UTC)"),
            outcomes.split_at(stopped).1,
            &held.collect::<Vec<_>>(),
        ),
        Chart::new(
            "Requests by score".to_owned(),
            &outcomes,
            &by_score(tally, |counts| counts.outcomes.to_vec()),
        ),
        Chart::new(
            "Fraud by score".to_owned(),
            &["caught", "missed"],
            &by_score(tally, |counts| {
                vec![
                    counts.fraud.stopped,
                    counts.fraud.total - counts.fraud.stopped,
                ]
            }),
        ),
    ];
    charts
        .into_iter()
        .filter(|chart| !chart.blocks.is_empty())
        .collect()
}

fn add(sums: &mut Vec<u64>, counts: &[u64]) {
    sums.resize(counts.len(), 0);
    for (sum, count) in sums.iter_mut().zip(counts) {
        *sum += count;
    }
}

fn over_time(tally: &Tally) -> (String, Vec<Bar>) {
    let (Some(&first), Some(&last)) = (tally.hours.keys().next(), tally.hours.keys().next_back())
    else {
        return Default::default();
    };
    let days = (last - first) / 24 / MAX_BARS + 1;
    let (hours, unit, time_format) = match days {
        _ if last - first < MAX_BARS => (1, "by the hour".to_owned(), "%a %H:00"),
        1 => (24, "by the day".to_owned(), "%-d %b"),
        _ => (24 * days, format!("by {days} days"), "%b %Y"),
    };
    let mut bars: BTreeMap<_, _> = (first.div_euclid(hours)..=last.div_euclid(hours))
        .map(|at| (at, vec![]))
        .collect();
    for (hour, counts) in &tally.hours {
        add(bars.entry(hour.div_euclid(hours)).or_default(), counts);
    }
    let name = |at: i64| {
        Time(at * hours * 3_600_000)
            .timestamp()
            .strftime(time_format)
            .to_string()
    };
    (
        unit,
        bars.into_iter()
            .map(|(at, counts)| (name(at), counts))
            .collect(),
    )
}

/// In bands of five points.
fn by_score(tally: &Tally, values: impl Fn(&super::tally::Counts) -> Vec<u64>) -> Vec<Bar> {
    let band = |least: i32| {
        let mut sums = Vec::new();
        for (_, counts) in tally.scores.range(least..least + 5) {
            add(&mut sums, &values(counts));
        }
        (least.to_string(), sums)
    };
    (0..=100).step_by(5).map(band).collect()
}

impl Chart {
    fn new(title: String, series: &[&'static str], bars: &[Bar]) -> Self {
        let highest = bars
            .iter()
            .map(|(_, values)| values.iter().sum())
            .max()
            .unwrap_or(0)
            .max(1u64);
        // Even, so that the middle line has a whole number too.
        let top = highest.next_multiple_of(2 * 10u64.pow(highest.ilog10().saturating_sub(1)));
        let step = 100.0 / bars.len().max(1) as f64;
        let round = |share: f64| (share * 100.0).round() / 100.0;
        let mut blocks = Vec::new();
        let mut ticks = Vec::new();
        for (index, (name, values)) in bars.iter().enumerate() {
            let x = step * index as f64;
            let mut y = 100.0;
            for (&series, value) in series.iter().zip(values).filter(|(_, value)| **value > 0) {
                let height = *value as f64 * 100.0 / top as f64;
                y -= height;
                let [x, y, width, height] = [x + step * 0.1, y, step * 0.8, height].map(round);
                blocks.push(Block {
                    series,
                    x,
                    y,
                    width,
                    height,
                    tip: format!("{name}: {value} {series}"),
                });
            }
            if index % bars.len().div_ceil(MAX_TICKS) == 0 {
                ticks.push((round(x + step / 2.0), name.clone()));
            }
        }
        Self {
            title,
            series: series.to_vec(),
            top,
            blocks,
            ticks,
        }
    }
}
