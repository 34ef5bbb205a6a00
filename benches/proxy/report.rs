//! Markdown for the documentation.

use std::process::Command;

use crate::rounds::Series;
use crate::{Settings, gateway};

/// The last columns of a table of [`Score`]s.
pub(crate) const VERDICT: &str = "Ratio | Range of rounds | Target | Result";

/// A ratio that has a target.
pub(crate) struct Score {
    /// The chart's heading for it.
    pub(crate) group: &'static str,
    pub(crate) name: String,
    pub(crate) ratios: Series,
    pub(crate) target: f64,
}

impl Score {
    /// As it is printed, so that the verdict agrees with the figure beside it.
    pub(crate) fn ratio(&self) -> f64 {
        (self.ratios.median() * 100.0).round() / 100.0
    }

    pub(crate) fn is_met(&self) -> bool {
        self.ratio() <= self.target
    }

    /// Prints its row, with these cells between its name and [`VERDICT`].
    pub(crate) fn print(self, cells: impl IntoIterator<Item = String>) -> Self {
        let [least, most] = self.ratios.range();
        let range = if self.ratios.0.len() > 1 {
            format!("{least:.2} to {most:.2}")
        } else {
            "one round".to_owned()
        };
        let result = if self.is_met() { "met" } else { "**missed**" };
        let verdict = format!(
            "{:.2} | {range} | {:.2} | {result}",
            self.ratio(),
            self.target
        );
        row(&self.name, cells.into_iter().chain([verdict]));
        self
    }
}

pub(crate) fn heading(title: &str) {
    println!("\n## {title}");
}

/// Starts a table. Its columns have ` | ` between them.
pub(crate) fn table(columns: &str) {
    println!(
        "\n| {columns} |\n|{}",
        "---|".repeat(columns.split(" | ").count())
    );
}

pub(crate) fn row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!(
        "| {name} | {} |",
        cells.into_iter().collect::<Vec<_>>().join(" | ")
    );
}

/// A row with no target, in a table that ends in [`VERDICT`].
pub(crate) fn plain_row(name: &str, cells: impl IntoIterator<Item = String>) {
    row(
        name,
        cells
            .into_iter()
            .chain(VERDICT.split('|').map(|_| String::new())),
    );
}

/// Rounded, with commas between the thousands.
pub(crate) fn count(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", count((large / 1000) as f64), large % 1000),
    }
}

pub(crate) fn preamble(settings: &Settings) {
    let version = |program: &str, flag| {
        let output = Command::new(program).arg(flag).output().ok()?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        text.split([' ', '/', '-', '\n'])
            .find(|word| word.starts_with(|c: char| c.is_ascii_digit()))
            .map(str::to_owned)
    };
    let peer = |name| {
        version(name, "-v")
            .or_else(|| version(&format!("/usr/sbin/{name}"), "-v"))
            .unwrap_or_default()
    };
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap();
    let model = processors
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    println!(
        "Stepgate {}, nginx {} and HAProxy {} on {} cores of {}. Medians of {} interleaved rounds of {} s.",
        version(&gateway::binary(), "--version").expect("cannot run the gateway"),
        peer("nginx"),
        peer("haproxy"),
        std::thread::available_parallelism().unwrap(),
        model.map_or("an unnamed processor", |(_, name)| name),
        settings.rounds,
        settings.seconds
    );
    if settings.shrink > 1 {
        println!(
            "\n**A trial at 1/{} of the size. Its figures and results mean nothing.**",
            settings.shrink
        );
    }
}
