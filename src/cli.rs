//! The command line.

mod admin;
pub(crate) mod backtest;
mod backup;
mod client;
pub(crate) mod demo;
mod holds;
mod import;
mod keys;
mod load;
pub(crate) mod load_test;
mod manual;
mod offline;
mod output;
mod setup;
mod users;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::policy::diagnostic::Report;
use crate::policy::limits;
use crate::server::options::Options;
use crate::server::{self, Server, Sockets, StartError};

/// A reverse proxy that holds risky requests until the person proves who they are.
#[derive(Parser)]
#[command(name = "stepgate", version, max_term_width = 100, mut_subcommands = limits::offer)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a sample bank behind the gateway, with nothing to configure
    Demo(Box<Options>),
    /// Write a commented starter policy
    Init(setup::Init),
    /// Guard the apps in a policy file, or in a folder of them
    Run {
        #[arg(env = "STEPGATE_POLICY")]
        path: PathBuf,
        #[command(flatten)]
        options: Box<Options>,
    },
    /// Report every mistake in a policy
    Check(setup::Check),
    #[command(flatten)]
    Trial(offline::Command),
    /// Make a self-signed certificate and key, for trying TLS
    Cert(setup::Cert),
    /// Print the JSON Schema of policy files, for editors
    Schema,
    /// Send traffic at a fixed rate to your own installation, and print percentiles
    Load(Box<load::Load>),
    /// Enrol and manage users
    Users(client::Remote<users::Command>),
    /// List, review and cancel holds
    Holds(client::Remote<holds::Command>),
    #[command(flatten)]
    FraudService(admin::Command),
    /// List and rotate the keys that sign tokens
    Keys(client::Remote<keys::Command>),
    #[command(flatten)]
    Keeping(backup::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

/// Why a command failed. Each kind has an exit code that scripts may rely on; 2 is a usage error.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("{0}")]
    Failed(String),
    #[error("{} mistake(s) found", .0.iter().map(Report::count).sum::<usize>())]
    Mistakes(Vec<Report>),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    NotAllowed(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Conflict(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<StartError> for CommandError {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Policy(reports) => Self::Mistakes(reports),
            error => Self::Failed(error.to_string()),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    limits::adopt(&matches);
    let Cli { command } = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    // These fail only if a provider is already installed.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let _ = jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER.install_default();
    let result = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(CommandError::from)
        .and_then(|runtime| {
            let result = tokio::task::LocalSet::new().block_on(&runtime, run(command));
            runtime.shutdown_background();
            result
        });
    ExitCode::from(result.map_or_else(|failure| report(&failure), |()| 0))
}

async fn run(command: Command) -> Result<(), CommandError> {
    match command {
        Command::Run { path, options } => {
            server::start_logging(&options);
            Server::start(&options, &path, Sockets::bind(&options)?)
                .await?
                .wait()
                .await;
            Ok(())
        }
        Command::Demo(options) => crate::cli::demo::run(*options).await,
        Command::Trial(command) => command.run().await,
        Command::FraudService(command) => command.run().await,
        Command::Keeping(command) => command.run().await,
        Command::Manual(command) => command.run(),
        Command::Load(load) => load.run().await,
        Command::Init(init) => init.run(),
        Command::Check(check) => check.run(),
        Command::Cert(cert) => cert.run(),
        Command::Schema => {
            Ok(io::stdout().write_all(include_bytes!("../docs/policy.schema.json"))?)
        }
        Command::Users(remote) => remote.command.run(&remote.target.connect()?).await,
        Command::Holds(remote) => remote.command.run(&remote.target.connect()?).await,
        Command::Keys(remote) => remote.command.run(&remote.target.connect()?).await,
    }
}

/// Tells the person, and gives the exit code.
fn report(failure: &CommandError) -> u8 {
    let mut stderr = io::stderr();
    let code = match failure {
        // Whoever reads our output has seen enough.
        CommandError::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => return 0,
        CommandError::Mistakes(reports) => {
            let colour = stderr.is_terminal() && std::env::var_os("NO_COLOR").is_none();
            reports
                .iter()
                .for_each(|report| drop(stderr.write_all(report.render(colour).as_bytes())));
            1
        }
        CommandError::Failed(_) | CommandError::Io(_) => 1,
        CommandError::NotFound(_) => 3,
        CommandError::NotAllowed(_) => 4,
        CommandError::Unavailable(_) => 5,
        CommandError::Conflict(_) => 6,
    };
    let _ = writeln!(
        stderr,
        "stepgate: {}",
        crate::util::text::printable(&failure.to_string(), 2000)
    );
    code
}
