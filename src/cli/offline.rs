//! `stepgate test`, `explain` and `backtest`.

mod backtest;
mod explain;
mod test;

use std::io::{self, Write};
use std::path::PathBuf;

use super::CommandError;
use crate::domain::risk::RouteMatch;
use crate::policy::App;
use crate::policy::engines::EngineStage;
use crate::providers::geoip::Atlas;
use crate::table::Diagnostics;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Run the cases beside a policy
    Test(test::Test),
    /// Show a made-up request, or a recorded decision, rule by rule
    Explain(Box<explain::Explain>),
    /// Replay past events through a policy, and report what it would have done
    Backtest(Box<backtest::Backtest>),
}

impl Command {
    pub(super) async fn run(self) -> Result<(), CommandError> {
        match self {
            Self::Test(test) => test.run(),
            Self::Explain(explain) => explain.run(),
            Self::Backtest(backtest) => backtest.run(),
        }
    }
}

#[derive(clap::Args)]
struct Places {
    /// A city, country, ASN or anonymiser database; repeatable
    #[arg(
        long,
        env = "STEPGATE_GEOIP",
        value_name = "FILE",
        value_delimiter = ','
    )]
    geoip: Vec<PathBuf>,
}

impl Places {
    fn open(&self) -> Result<Atlas, CommandError> {
        Atlas::open(&self.geoip).map_err(|error| CommandError::Failed(error.to_string()))
    }
}

/// Prints the diagnostics from reading events. Fails on a fatal one, and on bad rows unless `may_skip`.
fn check_diagnostics(diagnostics: &Diagnostics, may_skip: bool) -> Result<(), CommandError> {
    diagnostics.write(&mut io::stderr().lock())?;
    if diagnostics.is_fatal() {
        return Err(CommandError::Failed("the events cannot be read".to_owned()));
    }
    let count = diagnostics.faults();
    if count > 0 && !may_skip {
        return Err(CommandError::Failed(format!(
            "{count} row(s) cannot be read"
        )));
    }
    Ok(())
}

/// Warns of what a backtest leaves out. Events that bring their own places need no database.
fn warn(app: &App, atlas: &Atlas, has_places: bool) -> io::Result<()> {
    let matches: Vec<_> = app
        .routes
        .iter()
        .map(|route| RouteMatch {
            route,
            fields: Default::default(),
        })
        .collect();
    for engine in [EngineStage::Before, EngineStage::After]
        .into_iter()
        .flat_map(|stage| app.engines.at(stage, &matches))
    {
        writeln!(
            io::stderr(),
            "warning: the engine `{}` is not asked; only logged advice counts",
            engine.name
        )?;
    }
    let blind = atlas.blind_spots(&app.signals);
    if !blind.is_empty() && !has_places {
        let names = blind.join(", ");
        writeln!(
            io::stderr(),
            "warning: these signals cannot fire without a suitable --geoip database: {names}"
        )?;
    }
    Ok(())
}
