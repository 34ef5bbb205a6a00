//! `stepgate completions` and `man`, made from the same definitions as `--help`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::CommandFactory;

use super::{Cli, CommandError};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one for each command into a folder
    Man { dir: Option<PathBuf> },
}

impl Command {
    pub(super) fn run(self) -> Result<(), CommandError> {
        // The generator panics when a write fails, so the text is made in memory.
        let mut text = Vec::new();
        match self {
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut Cli::command(), "stepgate", &mut text)
            }
            Self::Man { dir: None } => clap_mangen::Man::new(Cli::command()).render(&mut text)?,
            Self::Man { dir: Some(dir) } => std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir))
                .map_err(|error| {
                    CommandError::Failed(format!("cannot write to {}: {error}", dir.display()))
                })?,
        }
        Ok(io::stdout().write_all(&text)?)
    }
}
