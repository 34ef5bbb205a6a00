//! Stepgate's cost beside nginx and HAProxy, and how it grows. The output is Markdown.
//!
//! `cargo bench --bench proxy -- --help` lists the sections. It needs two cores, Debian's
//! `nginx-light`, `haproxy`, `wrk` and `nghttp2-client`, and for `cluster` also `postgresql` and
//! `redis-server`. `STEPGATE_BIN` names another binary to measure.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing
)]

mod chart;
mod drivers;
mod gateway;
mod http;
mod peers;
#[path = "../../src/cli/demo/places.rs"]
mod places;
mod process;
mod report;
mod rounds;
mod sections;
#[path = "../../tests/it/services.rs"]
mod services;
mod stage;
mod users;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use clap::builder::{PossibleValuesParser, RangedU64ValueParser};

use self::sections::SECTIONS;

#[derive(Parser)]
struct Settings {
    /// Sections, or single rows of `time` and `growth` [default: all but soak]
    #[arg(value_parser = PossibleValuesParser::new(SECTIONS.iter().flat_map(|it| [&it.name].into_iter().chain(it.rows))))]
    names: Vec<String>,
    /// Interleaved rounds of each comparison
    #[arg(long, default_value = "5", value_parser = positive())]
    rounds: usize,
    /// Each proxy's time in a round
    #[arg(long, default_value = "1", value_parser = positive())]
    seconds: usize,
    /// The length of the soak
    #[arg(long, default_value = "600", value_parser = RangedU64ValueParser::<usize>::new().range(10..=86_000))]
    soak_seconds: usize,
    /// Divide every size and rate by this, to try the benchmark out; the figures then mean nothing
    #[arg(long, default_value = "1", value_parser = positive())]
    shrink: usize,
    /// Draw the ratios in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn positive() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..)
}

impl Settings {
    fn wants(&self, section: &str, row: &str) -> bool {
        self.names.iter().any(|name| name == section || name == row)
            || (self.names.is_empty() && section != "soak")
    }

    fn sized(&self, size: usize) -> usize {
        size.div_ceil(self.shrink)
    }
}

/// A section that breaks does not cost the others their figures. A missed target is no failure.
fn main() -> ExitCode {
    let settings = Settings::parse();
    process::allow_all_files();
    report::preamble(&settings);
    let (mut scores, mut broken) = (Vec::new(), Vec::new());
    for section in SECTIONS {
        if [&section.name]
            .into_iter()
            .chain(section.rows)
            .any(|row| settings.wants(section.name, row))
        {
            let began = Instant::now();
            match std::panic::catch_unwind(|| (section.run)(&settings)) {
                Ok(own) => scores.extend(own),
                Err(_) => broken.push(section.name),
            }
            eprintln!(
                "[{} took {:.0} s]",
                section.name,
                began.elapsed().as_secs_f64()
            );
        }
    }
    if let Some(path) = &settings.chart {
        std::fs::write(path, chart::draw(&scores)).expect("cannot write the chart");
    }
    if broken.is_empty() {
        return ExitCode::SUCCESS;
    }
    eprintln!("these sections did not finish: {}", broken.join(", "));
    ExitCode::FAILURE
}
