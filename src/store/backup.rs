//! Backing up, restoring and moving an installation, and changing its master key.
//!
//! Everything here blocks, and runs in a command's own process rather than in a gateway.

mod archive;
pub(crate) mod create;
mod decisions;
pub(crate) mod location;
pub(crate) mod master_key;
mod profiles;
pub(crate) mod restore;
pub(crate) mod transfer;

use std::path::PathBuf;
use std::{fmt, io};

use super::StoreError;
use super::folder::FolderError;
use crate::domain::token::vault::SealError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BackupError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Backup(#[from] archive::ArchiveError),
    #[error("there is no installation in {0}")]
    Missing(String),
    #[error("set STEPGATE_MASTER_KEY to the master key of {0}")]
    NoKey(String),
    /// The store is not in a state in which the command is safe. Nothing was changed.
    #[error("{0}")]
    Refused(String),
}

impl From<SealError> for BackupError {
    fn from(error: SealError) -> Self {
        Self::Store(error.into())
    }
}

/// Names the file in an error.
fn at(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> BackupError {
    move |error| FolderError::Io(path.into(), error).into()
}

/// How much a command has copied.
#[derive(Clone, Copy, Default)]
pub(crate) struct Amounts {
    rows: u64,
    profiles: u64,
    decisions: u64,
}

impl fmt::Display for Amounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ledger rows, {} history rows and {} decisions",
            self.rows, self.profiles, self.decisions
        )
    }
}
