//! `stepgate backtest`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;

use super::{CommandError, Places};
use crate::cli::backtest::event::{Event, UserBehaviour};
use crate::cli::backtest::events::{self, Reader};
use crate::cli::backtest::progress::Progress;
use crate::cli::backtest::report::Report;
use crate::cli::backtest::tally::{Comparison, Tally};
use crate::cli::backtest::{self, Simulator};
use crate::domain::risk::{Decision, Outcome, Reason};
use crate::policy::App;

#[derive(clap::Args)]
pub(in crate::cli) struct Backtest {
    /// A policy file, or a folder of them
    policy: PathBuf,
    /// JSON Lines, CSV, a decision log or a state folder; `-` is standard input
    #[arg(required = true)]
    events: Vec<PathBuf>,
    /// Needed where the folder has several apps
    #[arg(long, env = "STEPGATE_APP")]
    app: Option<String>,
    #[command(flatten)]
    places: Places,
    #[arg(long, default_value = "text")]
    format: Format,
    /// Show what changes against another policy, such as the one in force
    #[arg(long, value_name = "POLICY")]
    against: Option<PathBuf>,
    /// Find the score at which this share of requests is stopped, such as 2% or 0.02
    #[arg(long, value_name = "RATE", value_parser = percentage)]
    challenge_rate: Option<f64>,
    /// Also write a report with charts, as one file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Go on without the rows that cannot be read; each is still named
    #[arg(long)]
    skip_bad_rows: bool,
    #[command(flatten)]
    reading: events::Options,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// A summary
    Text,
    /// One line for each event, in the order of the input
    Jsonl,
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    let rate = match text.strip_suffix('%') {
        Some(number) => number.trim().parse().ok(),
        None => text
            .parse()
            .ok()
            .filter(|share| *share < 1.0)
            .map(|share: f64| (share * 1e8).round() / 1e6),
    };
    rate.filter(|rate| (0.0..=100.0).contains(rate))
        .ok_or("expected a share such as 2% or 0.02")
}

impl Backtest {
    pub(super) fn run(self) -> Result<(), CommandError> {
        let mut app = backtest::load(&self.policy, self.app.as_deref())?;
        let load_other = |path: &PathBuf| backtest::load(path, path.is_dir().then_some(&app.name));
        let mut other = self.against.as_ref().map(load_other).transpose()?;
        let atlas = self.places.open()?;
        let apps: Vec<_> = std::iter::once(&app).chain(&other).collect();
        let Reader {
            events,
            diagnostics,
            has_log,
            ..
        } = Reader::read(&self.events, &apps, &atlas, &self.reading);
        super::check_diagnostics(&diagnostics, self.skip_bad_rows)?;
        super::warn(
            &app,
            &atlas,
            has_log || events.iter().any(|event| !event.place.country.is_empty()),
        )?;
        // In a log, what follows a sign-in rests on whether the policy really stops people there.
        for app in std::iter::once(&mut app).chain(&mut other) {
            backtest::enforce(app, !has_log);
        }
        let app = Arc::new(app);
        let other = other.map(Arc::new);

        let mut stdout = BufWriter::new(io::stdout().lock());
        let (tally, comparison) = self.simulate(&events, &app, other.as_ref(), &mut stdout)?;
        let report = Report::new(&app, &tally, comparison.as_ref(), self.challenge_rate);
        if self.format == Format::Text {
            report.write(&mut stdout)?;
        }
        if let Some(path) = &self.html {
            let written = report.html().and_then(|html| std::fs::write(path, html));
            written.map_err(|error| {
                CommandError::Failed(format!("cannot write {}: {error}", path.display()))
            })?;
        }
        Ok(stdout.flush()?)
    }

    fn simulate(
        &self,
        events: &[Event],
        app: &Arc<App>,
        other: Option<&Arc<App>>,
        to: &mut impl Write,
    ) -> io::Result<(Tally, Option<Comparison>)> {
        let mut by_time: Vec<_> = events.iter().enumerate().collect();
        by_time.sort_by_key(|(_, event)| event.time);
        let mut simulator = Simulator::new(app);
        let mut tally = Tally::new(app);
        let mut other = other.map(|app| {
            (
                app,
                Simulator::new(app),
                Comparison {
                    tally: Tally::new(app),
                    changes: BTreeMap::new(),
                },
            )
        });
        let mut progress = Progress::new("scoring", Some(events.len()));
        // Lines wait here for those that come before them in the input.
        let mut waiting = BTreeMap::new();
        let mut written = 0;
        for (index, event) in by_time {
            let other_outcome = other.as_mut().map(|(app, simulator, comparison)| {
                simulator.simulate(event, &event.matches(app), |decision| {
                    comparison.tally.add(event, decision)
                })
            });
            let record = |decision: Option<&Decision<'_>>| {
                let line = (self.format == Format::Jsonl)
                    .then(|| serde_json::to_vec(&Line::new(event, decision, other_outcome)));
                (tally.add(event, decision), line)
            };
            let (outcome, line) = simulator.simulate(event, &event.matches(app), record);
            if let Some(other_outcome) = other_outcome
                && other_outcome != outcome
                && let Some((.., comparison)) = &mut other
            {
                *comparison
                    .changes
                    .entry((Rc::clone(&event.action), other_outcome, outcome))
                    .or_default() += 1;
            }
            if let Some(line) = line {
                waiting.insert(index, line?);
            }
            while let Some(line) = waiting.remove(&written) {
                to.write_all(&line)?;
                to.write_all(b"\n")?;
                written += 1;
            }
            progress.step();
        }
        progress.clear();
        Ok((tally, other.map(|(.., comparison)| comparison)))
    }
}

/// What `--format jsonl` prints for one event.
#[derive(Serialize)]
struct Line<'a> {
    score: i32,
    outcome: Outcome,
    reasons: &'a [Reason],
    #[serde(skip_serializing_if = "Option::is_none")]
    tier: Option<&'a str>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    fresh: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    refused: Option<&'static str>,
    /// The outcome under the other policy.
    #[serde(skip_serializing_if = "Option::is_none")]
    against: Option<Outcome>,
}

impl<'a> Line<'a> {
    fn new(event: &Event, decision: Option<&'a Decision<'a>>, against: Option<Outcome>) -> Self {
        let refused = (event.behaviour == UserBehaviour::WrongPassword).then_some("sign_in_failed");
        let shown = |outcome| match outcome {
            _ if refused.is_some() => Outcome::Deny,
            Outcome::Fresh => Outcome::Allow,
            outcome => outcome,
        };
        let outcome = decision.map_or(Outcome::Allow, |it| it.outcome);
        Self {
            score: decision.map_or(0, |it| it.score),
            outcome: shown(outcome),
            reasons: decision.map_or(&[], |it| &it.reasons),
            tier: decision
                .and_then(|it| it.tier)
                .map(|tier| tier.name.as_str()),
            fresh: outcome == Outcome::Fresh,
            refused,
            against: against.map(shown),
        }
    }
}
