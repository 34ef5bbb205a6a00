//! The command line.

mod admin;
pub(crate) mod backtest;
mod backup;
mod client;
pub(crate) mod demo;
mod error;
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

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

pub(crate) use self::error::CommandError;
use crate::policy::limits;
use crate::server::options::Options;
use crate::server::{self, Server, Sockets};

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
    /// Write a commented starter policy, or a ready-made one for a known app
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
    Offline(offline::Command),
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
    Admin(admin::Command),
    /// List and rotate the keys that sign tokens
    Keys(client::Remote<keys::Command>),
    #[command(flatten)]
    Backup(backup::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    limits::adopt(&matches);
    let Cli { command } = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    // These fail only if a provider is already installed.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let _ = jsonwebtoken::crypto::aws_lc::DEFAULT_PROVIDER.install_default();
    match run_to_completion(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => ExitCode::from(error.report()),
    }
}

fn run_to_completion(command: Command) -> Result<(), CommandError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, run(command));
    runtime.shutdown_background();
    result
}

async fn run(command: Command) -> Result<(), CommandError> {
    match command {
        Command::Run { path, options } => {
            server::start_logging(&options);
            let sockets = Sockets::bind(&options)?;
            let server = Server::start(&options, &path, sockets).await?;
            server.wait().await;
            Ok(())
        }
        Command::Demo(options) => crate::cli::demo::run(*options).await,
        Command::Offline(command) => command.run().await,
        Command::Admin(command) => command.run().await,
        Command::Backup(command) => command.run().await,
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
