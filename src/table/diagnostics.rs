//! What was wrong with some files, and what was assumed about them.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use crate::util::text::printable;

const MAX_ERRORS: usize = 1000;
const MAX_NOTES: usize = 50;

#[derive(Default)]
pub(crate) struct Diagnostics {
    file: String,
    files: usize,
    /// With the file's index among the others, and the line.
    errors: Vec<(usize, u64, String)>,
    /// Includes those for which there was no room.
    count: usize,
    is_fatal: bool,
    /// The first note of each kind, and how many more there were.
    notes: Vec<(String, String, usize)>,
}

impl Diagnostics {
    /// Later remarks are about this file.
    pub(crate) fn begin(&mut self, path: &Path) {
        self.file = path.display().to_string();
        self.files += 1;
    }

    /// A row that cannot be used. Line 0 is the file as a whole.
    pub(crate) fn fault(&mut self, line: u64, cause: impl Display) {
        self.count += 1;
        if self.errors.len() < MAX_ERRORS {
            self.errors
                .push((self.files, line, self.with_location(line, cause)));
        }
    }

    /// An error that affects more than its own row.
    pub(crate) fn fatal(&mut self, line: u64, cause: impl Display) {
        self.count += 1;
        self.is_fatal = true;
        self.errors
            .push((self.files, line, self.with_location(line, cause)));
    }

    pub(crate) fn note(&mut self, kind: &str, line: u64, text: impl Display) {
        if let Some((.., more)) = self.notes.iter_mut().find(|(known, ..)| *known == kind) {
            *more += 1;
        } else if self.notes.len() < MAX_NOTES {
            self.notes
                .push((kind.to_owned(), self.with_location(line, text), 0));
        }
    }

    pub(crate) fn unused(&mut self, line: u64, column: &str) {
        self.note(
            column,
            line,
            format_args!("the column `{column}` is not used"),
        );
    }

    pub(crate) fn faults(&self) -> usize {
        self.count
    }

    pub(crate) fn is_fatal(&self) -> bool {
        self.is_fatal
    }

    pub(crate) fn write(&self, to: &mut impl Write) -> io::Result<()> {
        for (_, note, more) in &self.notes {
            match more {
                0 => writeln!(to, "note: {note}")?,
                _ => writeln!(to, "note: {note} (and {more} more like it)")?,
            }
        }
        let mut errors: Vec<_> = self.errors.iter().collect();
        errors.sort();
        for (.., error) in errors {
            writeln!(to, "error: {error}")?;
        }
        match self.count - self.errors.len() {
            0 => Ok(()),
            more => writeln!(to, "error: and {more} more"),
        }
    }

    fn with_location(&self, line: u64, text: impl Display) -> String {
        let location = if line == 0 {
            String::new()
        } else {
            format!(", line {line}")
        };
        printable(&format!("{}{location}: {text}", self.file), 800)
    }
}
