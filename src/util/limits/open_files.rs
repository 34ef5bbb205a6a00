//! Fits `--max-connections` to the number of files that the process may open.

use super::Limits;
use super::files::set_budget;

/// The stores, the logs and calls to other services need about this many.
const OWN_FILES: usize = 64;

impl Limits {
    /// Raises the soft limit on open files to the hard one. If that is still too low, the gateway
    /// turns clients away earlier, since with no file left it could neither answer nor reach an app.
    /// The error is a warning for the operator.
    pub(crate) fn fit_open_files(&mut self) -> Result<(), String> {
        let files = rlimit::increase_nofile_limit(u64::MAX)
            .map_err(|error| format!("cannot raise the limit on open files: {error}"))?;
        let files = usize::try_from(files).unwrap_or(usize::MAX);
        let for_traffic = files.saturating_sub(OWN_FILES).max(files / 4);
        set_budget(for_traffic);
        // Most client connections are idle, so a quarter is left for those to the apps.
        let room = (for_traffic / 4 * 3).max(1);
        if room >= self.max_connections {
            return Ok(());
        }
        self.max_connections = room;
        Err(format!(
            "the process may open {files} files (`ulimit -n`), so --max-connections is lowered to {room}"
        ))
    }
}
