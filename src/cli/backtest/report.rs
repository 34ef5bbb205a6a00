//! A backtest's findings as tables, which the terminal and the HTML report both show.

use std::io::{self, Write};

use serde::Serialize;

use super::chart::{self, Chart};
use super::tally::{Comparison, Counts, Share, Tally};
use crate::domain::risk::Outcome;
use crate::policy::App;

#[derive(Serialize)]
pub(crate) struct Report {
    title: String,
    summary: String,
    sections: Vec<Section>,
    charts: Vec<Chart>,
}

#[derive(Default, Serialize)]
struct Section {
    title: &'static str,
    /// The first row has the headings.
    rows: Vec<Vec<String>>,
    /// How many columns are names. The rest are figures.
    names: usize,
    remark: String,
}

impl Report {
    pub(crate) fn new(
        app: &App,
        tally: &Tally,
        other: Option<&Comparison>,
        rate: Option<f64>,
    ) -> Self {
        let mut summary = format!(
            "{} requests by {} users",
            tally.all.total(),
            tally.users.len()
        );
        if let Some((first, last)) = tally.span {
            summary += &format!(", from {:.0} to {:.0}", first.timestamp(), last.timestamp());
        }
        if tally.failed_sign_ins > 0 {
            summary += &format!(", besides {} failed sign-ins", tally.failed_sign_ins);
        }
        let mut sections = vec![overview(tally, other), routes(tally), reasons(tally)];
        sections.extend(other.map(changes));
        sections.extend(rate.map(|rate| threshold(tally, rate)));
        Self {
            title: format!("Backtest of {}, version {}", app.name, app.version),
            summary: summary + ".",
            sections,
            charts: chart::all(tally),
        }
    }

    pub(crate) fn html(&self) -> io::Result<String> {
        let environment =
            crate::util::html::environment(&[("report.html", include_str!("report.html"))]);
        let values = minijinja::Value::from(minijinja::value::Serde(self));
        environment
            .get_template("report.html")
            .and_then(|page| page.render(values))
            .map_err(io::Error::other)
    }

    pub(crate) fn write(&self, to: &mut impl Write) -> io::Result<()> {
        writeln!(to, "{}\n{}", self.title, self.summary)?;
        for section in &self.sections {
            writeln!(to, "\n{}", section.title)?;
            columns(to, &section.rows, section.names)?;
            if !section.remark.is_empty() {
                writeln!(to, "  {}", section.remark)?;
            }
        }
        Ok(())
    }
}

/// Writes rows with the first `names` columns to the left, and the others to the right.
pub(super) fn columns(to: &mut impl Write, rows: &[Vec<String>], names: usize) -> io::Result<()> {
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|it: &String| it.chars().count())
            .max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    for row in rows {
        let pad = |(index, (text, width))| {
            if index < names {
                format!("{text:<width$}")
            } else {
                format!("{text:>width$}")
            }
        };
        let cells: Vec<_> = row
            .iter()
            .zip(widths.iter().copied())
            .enumerate()
            .map(pad)
            .collect();
        writeln!(to, "  {}", cells.join("  ").trim_end())?;
    }
    Ok(())
}

fn share(part: u64, whole: u64) -> String {
    match whole {
        0 => "-".to_owned(),
        _ => format!(
            "{part} of {whole} ({:.1}%)",
            part as f64 * 100.0 / whole as f64
        ),
    }
}

fn row<const N: usize>(texts: [&str; N]) -> Vec<String> {
    texts.map(str::to_owned).into()
}

fn has_labels(tally: &Tally) -> bool {
    tally.all.fraud.total + tally.all.legit.total > 0
}

fn overview(tally: &Tally, other: Option<&Comparison>) -> Section {
    let line = |name: &str, figure: &dyn Fn(&Tally) -> Share| {
        let figures = [tally]
            .into_iter()
            .chain(other.map(|other| &other.tally))
            .map(figure);
        std::iter::once(name.to_owned())
            .chain(figures.map(|it| share(it.stopped, it.total)))
            .collect()
    };
    let mut rows = vec![if other.is_some() {
        row(["", "this policy", "the other"])
    } else {
        row(["", "this policy"])
    }];
    rows.push(line("Held or denied", &|it| Share {
        stopped: it.all.stopped(),
        total: it.all.total(),
    }));
    if has_labels(tally) {
        rows.push(line("Fraud caught", &|it| it.all.fraud));
        rows.push(line("Good requests troubled", &|it| it.all.legit));
        rows.push(line("Good users troubled", &|it| {
            let count =
                |pick: fn(&&(bool, bool)) -> bool| it.users.values().filter(pick).count() as u64;
            Share {
                stopped: count(|user| user.1),
                total: count(|user| user.0),
            }
        }));
    }
    Section {
        title: "In all",
        rows,
        names: 1,
        ..Section::default()
    }
}

fn routes(tally: &Tally) -> Section {
    let line = |name: &str, counts: &Counts| {
        let figures = std::iter::once(counts.total())
            .chain(counts.outcomes)
            .map(|count| count.to_string());
        std::iter::once(name.to_owned()).chain(figures).collect()
    };
    let mut rows = vec![
        [
            row(["action", "requests"]),
            row(Outcome::ALL.map(Outcome::name)),
        ]
        .concat(),
    ];
    rows.extend(
        tally
            .routes
            .iter()
            .map(|(name, route)| line(name, &route.counts)),
    );
    Section {
        title: "Outcomes by route",
        rows,
        names: 1,
        ..Section::default()
    }
}

fn reasons(tally: &Tally) -> Section {
    let mut headings = row(["action", "reason", "fired"]);
    headings.extend(row(Outcome::ALL.map(Outcome::name)));
    if has_labels(tally) {
        headings.extend(row(["fraud", "legit"]));
    }
    let mut rows = vec![headings];
    for (action, route) in &tally.routes {
        for (name, counts) in &route.reasons {
            let mut cells = vec![action.clone(), name.clone(), counts.total().to_string()];
            cells.extend(counts.outcomes.map(|count| count.to_string()));
            if has_labels(tally) {
                cells.push(counts.fraud.total.to_string());
                cells.push(counts.legit.total.to_string());
            }
            rows.push(cells);
        }
    }
    Section {
        title: "Outcomes by rule and signal",
        rows,
        names: 2,
        ..Section::default()
    }
}

fn changes(other: &Comparison) -> Section {
    let title = "Changes against the other policy";
    if other.changes.is_empty() {
        return Section {
            title,
            remark: "Every outcome is the same.".to_owned(),
            ..Section::default()
        };
    }
    let changes = other.changes.iter();
    let lines = changes
        .map(|((action, was, is), count)| row([action, was.name(), is.name(), &count.to_string()]));
    let rows = std::iter::once(row(["action", "the other", "this policy", "requests"]))
        .chain(lines)
        .collect();
    Section {
        title,
        rows,
        names: 3,
        ..Section::default()
    }
}

fn threshold(tally: &Tally, rate: f64) -> Section {
    let total = tally.all.total();
    let all = tally.thresholds();
    let within = all
        .iter()
        .take_while(|it| it.requests as f64 * 100.0 <= rate * total as f64)
        .count();
    let remark = match within.checked_sub(1).and_then(|last| all.get(last)) {
        None => format!(
            "No threshold gives {rate}%: more requests than that are stopped whatever their score."
        ),
        Some(it) if it.score > 100 => {
            format!("No threshold gives {rate}%: the highest score alone is more common.")
        }
        Some(it) => format!(
            "For at most {rate}%, start the lowest tier at {}. Check that with another run, since step-ups change later scores.",
            it.score
        ),
    };
    let mut rows = vec![row([
        "score",
        "held or denied",
        "fraud caught",
        "good troubled",
    ])];
    for it in all.iter().take(within + 2).skip(within.saturating_sub(3)) {
        let score = if it.score > 100 {
            "none".to_owned()
        } else {
            it.score.to_string()
        };
        let fraud = share(it.fraud, tally.all.fraud.total);
        let legit = share(it.legit, tally.all.legit.total);
        rows.push(vec![score, share(it.requests, total), fraud, legit]);
    }
    if !has_labels(tally) {
        for row in &mut rows {
            row.truncate(2);
        }
    }
    Section {
        title: "Threshold",
        rows,
        names: 0,
        remark,
    }
}
