//! `stepgate test`, `explain` and `backtest`.

use super::Failure;

#[derive(clap::Subcommand)]
pub(super) enum Command {}

impl Command {
    pub(super) async fn run(self) -> Result<(), Failure> {
        match self {}
    }
}
