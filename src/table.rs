//! Tables as spreadsheets and log tools save them: CSV with any usual separator, or JSON Lines.
//!
//! Rows are streamed. Whatever is skipped or assumed is written to [`Diagnostics`], by line.

mod delimited;
mod diagnostics;
mod lines;
mod row;
pub(crate) mod times;

use std::path::Path;

use encoding_rs::Encoding;

use self::delimited::Header;
pub(crate) use self::diagnostics::Diagnostics;
use self::lines::Lines;
pub(crate) use self::row::{Cell, Row, key};

/// The names that one column goes by, as [`key`] gives them. Messages use the first.
pub(crate) type Column = &'static [&'static str];

#[derive(Clone, Copy, Default, clap::Args)]
#[group(id = "table")]
pub(crate) struct Options {
    /// The file's encoding, such as windows-1251 [default: UTF-8, UTF-16 or else Windows-1252]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected a name such as utf-8 or windows-1250")
}

pub(crate) struct Table {
    lines: Lines,
    /// JSON Lines have none.
    header: Option<Header>,
}

impl Table {
    /// Opens a file, or standard input for `-`. Its header is the first row that has all of `needed`.
    pub(crate) fn open(
        path: &Path,
        options: Options,
        needed: &[Column],
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        diagnostics.begin(path);
        let lines = Lines::open(path, options.encoding);
        let mut lines = lines
            .map_err(|error| diagnostics.fatal(0, format!("cannot read it: {error}")))
            .ok()?;
        let header = match lines.peek(diagnostics).map(str::trim_start) {
            None => None,
            Some(first) if first.starts_with('{') => None,
            Some(first) if first.starts_with('[') => {
                let help = "this is a JSON array; write one object a line, as `jq -c '.[]'` does";
                diagnostics.fatal(lines.number(), help);
                return None;
            }
            Some(_) => Some(Header::find(&mut lines, needed, diagnostics)?),
        };
        Some(Self { lines, header })
    }

    /// The next row that can be read. Those that cannot are named in `remarks`.
    pub(crate) fn row(&mut self, diagnostics: &mut Diagnostics) -> Option<Row> {
        loop {
            let (line, text) = self.line(diagnostics)?;
            let row = match &self.header {
                Some(header) => header.row(line, text, &mut self.lines, diagnostics),
                None => Row::from_json(line, &text).map(Some),
            };
            match row {
                Ok(Some(row)) => return Some(row),
                Ok(None) => {}
                Err(cause) => diagnostics.fault(line, cause),
            }
        }
    }

    /// The next line that is not blank, with its number, for JSON of a known shape.
    pub(crate) fn line(&mut self, diagnostics: &mut Diagnostics) -> Option<(u64, String)> {
        self.lines.peek(diagnostics)?;
        self.lines
            .next(diagnostics)
            .map(|text| (self.lines.number(), text))
    }

    /// What [`Self::line`] will give next.
    pub(crate) fn peek(&mut self, diagnostics: &mut Diagnostics) -> Option<&str> {
        self.lines.peek(diagnostics)
    }
}

#[cfg(test)]
mod tests;
