//! What was wrong with some files, and what was assumed about them.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use crate::util::text::printable;

const MAX_FAULTS: usize = 1000;
const MAX_NOTES: usize = 50;

#[derive(Default)]
pub(crate) struct Remarks {
    file: String,
    files: usize,
    /// With the file's place among the others, and the line.
    faults: Vec<(usize, u64, String)>,
    /// Includes those for which there was no room.
    count: usize,
    is_fatal: bool,
    /// The first note of each kind, and how many more there were.
    notes: Vec<(String, String, usize)>,
}

impl Remarks {
    /// Later remarks are about this file.
    pub(crate) fn begin(&mut self, path: &Path) {
        self.file = path.display().to_string();
        self.files += 1;
    }

    /// A row that cannot be used. Line 0 is the file as a whole.
    pub(crate) fn fault(&mut self, line: u64, cause: impl Display) {
        self.count += 1;
        if self.faults.len() < MAX_FAULTS {
            self.faults.push((self.files, line, self.place(line, cause)));
        }
    }

    /// A fault that spoils more than its own row.
    pub(crate) fn fatal(&mut self, line: u64, cause: impl Display) {
        self.count += 1;
        self.is_fatal = true;
        self.faults.push((self.files, line, self.place(line, cause)));
    }

    pub(crate) fn note(&mut self, kind: &str, line: u64, text: impl Display) {
        if let Some((.., more)) = self.notes.iter_mut().find(|(known, ..)| *known == kind) {
            *more += 1;
        } else if self.notes.len() < MAX_NOTES {
            self.notes.push((kind.to_owned(), self.place(line, text), 0));
        }
    }

    pub(crate) fn unused(&mut self, line: u64, column: &str) {
        self.note(column, line, format_args!("the column `{column}` is not used"));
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
        let mut faults: Vec<_> = self.faults.iter().collect();
        faults.sort();
        faults.iter().try_for_each(|(.., fault)| writeln!(to, "error: {fault}"))?;
        match self.count - self.faults.len() {
            0 => Ok(()),
            more => writeln!(to, "error: and {more} more"),
        }
    }

    fn place(&self, line: u64, text: impl Display) -> String {
        let place = if line == 0 { String::new() } else { format!(", line {line}") };
        printable(&format!("{}{place}: {text}", self.file), 800)
    }
}
