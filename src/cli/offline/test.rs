//! `stepgate test`.

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{CommandError, Places};
use crate::cli::backtest::{self, cases};
use crate::policy::diagnostic::Report;
use crate::policy::files;
use crate::util::text::printable;

const EXTENSIONS: [&str; 2] = ["yaml", "yml"];

#[derive(clap::Args)]
pub(in crate::cli) struct Test {
    /// A policy, its NAME.test.yaml, or a folder of them
    #[arg(env = "STEPGATE_POLICY")]
    path: PathBuf,
    #[command(flatten)]
    places: Places,
}

impl Test {
    pub(super) fn run(self) -> Result<(), CommandError> {
        let atlas = self.places.open()?;
        let mut errors = Vec::new();
        let mut passed = 0;
        let mut failed = 0;
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        for file in case_files(&self.path)? {
            let Some(policy) = sibling(&file.with_extension(""), "") else {
                errors.push(Report::whole(
                    &file,
                    "these cases have no policy",
                    "keep NAME.yaml beside NAME.test.yaml",
                ));
                continue;
            };
            let results = backtest::load(&policy, None).and_then(|mut app| {
                backtest::enforce(&mut app, false);
                cases::run(&file, &Arc::new(app), &atlas)
                    .map_err(|report| CommandError::InvalidPolicy(vec![report]))
            });
            let results = match results {
                Err(CommandError::InvalidPolicy(reports)) => {
                    errors.extend(reports);
                    continue;
                }
                results => results?,
            };
            writeln!(io::stdout(), "{}", file.display())?;
            for (name, is_ok) in &results.cases {
                writeln!(
                    io::stdout(),
                    "  {}  {}",
                    if *is_ok { "ok    " } else { "FAILED" },
                    printable(name, 200)
                )?;
                if *is_ok {
                    passed += 1;
                } else {
                    failed += 1;
                }
            }
            if let Some(report) = &results.failures {
                write!(io::stderr(), "\n{}", report.render(colour))?;
            }
        }
        match (passed, failed) {
            _ if !errors.is_empty() => Err(CommandError::InvalidPolicy(errors)),
            (0, 0) => Err(CommandError::Failed(format!(
                "no cases found at {}; write them in NAME.test.yaml beside NAME.yaml",
                self.path.display()
            ))),
            (_, 0) => Ok(writeln!(io::stdout(), "{passed} passed")?),
            _ => Err(CommandError::Failed(format!(
                "{failed} failed, {passed} passed"
            ))),
        }
    }
}

/// Finds the files of test cases at `path`, and warns of each policy that has none.
fn case_files(path: &Path) -> Result<Vec<PathBuf>, CommandError> {
    let unreadable =
        |error| CommandError::Failed(format!("cannot read {}: {error}", path.display()));
    if !fs::metadata(path).map_err(unreadable)?.is_dir() {
        if is_cases(path) {
            return Ok(vec![path.to_owned()]);
        }
        return Ok(sibling(path, "test.").into_iter().collect());
    }
    for policy in files::list(path)
        .map_err(unreadable)?
        .iter()
        .filter(|policy| sibling(policy, "test.").is_none())
    {
        writeln!(io::stderr(), "warning: {} has no cases", policy.display())?;
    }
    let entries = fs::read_dir(path).and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
    let mut found: Vec<PathBuf> = entries.map_err(unreadable)?;
    found.retain(|path| is_cases(path));
    found.sort();
    Ok(found)
}

fn is_cases(path: &Path) -> bool {
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    !name.starts_with(['.', '#', '~'])
        && EXTENSIONS
            .iter()
            .any(|end| name.ends_with(&format!(".test.{end}")))
}

/// The file that has `kind` and a YAML ending in place of this one's ending.
fn sibling(path: &Path, kind: &str) -> Option<PathBuf> {
    EXTENSIONS
        .iter()
        .map(|end| path.with_extension(format!("{kind}{end}")))
        .find(|path| path.is_file())
}
