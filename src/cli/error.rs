//! Why a command failed, and the exit code for each reason.

use std::io::{self, IsTerminal, Write};

use crate::policy::diagnostic::Report;
use crate::server::StartError;
use crate::util::text::printable;

/// Why a command failed. Each kind has an exit code that scripts may rely on; 2 is a usage error.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("{0}")]
    Failed(String),
    #[error("{} mistake(s) found", .0.iter().map(Report::count).sum::<usize>())]
    InvalidPolicy(Vec<Report>),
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
            StartError::Policy(reports) => Self::InvalidPolicy(reports),
            error => Self::Failed(error.to_string()),
        }
    }
}

impl CommandError {
    /// Prints the error to standard error, and returns the exit code.
    pub(super) fn report(&self) -> u8 {
        let mut stderr = io::stderr();
        let code = match self {
            // The reader of our output, such as `head`, has closed it. That is not a failure.
            Self::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => return 0,
            Self::InvalidPolicy(reports) => {
                let colour = stderr.is_terminal() && std::env::var_os("NO_COLOR").is_none();
                for report in reports {
                    let _ = stderr.write_all(report.render(colour).as_bytes());
                }
                1
            }
            Self::Failed(_) | Self::Io(_) => 1,
            Self::NotFound(_) => 3,
            Self::NotAllowed(_) => 4,
            Self::Unavailable(_) => 5,
            Self::Conflict(_) => 6,
        };
        let _ = writeln!(stderr, "stepgate: {}", printable(&self.to_string(), 2000));
        code
    }
}
