//! CSV and its relatives: finding the header and the separator, and splitting rows.

use std::rc::Rc;

use super::lines::{Lines, MAX_LINE};
use super::row::{Cell, Heading, Row, key};
use super::{Column, Diagnostics};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// Lines that may stand above the header.
const MAX_TITLES: usize = 20;

pub(super) struct Header {
    separator: char,
    headings: Vec<Rc<Heading>>,
}

impl Header {
    pub(super) fn find(
        lines: &mut Lines,
        needed: &[Column],
        diagnostics: &mut Diagnostics,
    ) -> Option<Self> {
        let mut separators = SEPARATORS.to_vec();
        let mut titles = Vec::new();
        // The line that comes closest to being the header, and the columns that it lacks.
        let mut closest_line = 0;
        let mut closest_missing = needed.to_vec();
        while titles.len() <= MAX_TITLES && lines.peek(diagnostics).is_some() {
            let text = lines.next(diagnostics)?;
            let line = lines.number();
            if let Some(first) = titles.first()
                && text.starts_with("{\"")
            {
                diagnostics.fatal(
                    *first,
                    format!("it is not JSON, but line {line} is; remove what comes before that"),
                );
                return None;
            }
            if let Some(declared) = text
                .trim_start_matches('"')
                .to_lowercase()
                .strip_prefix("sep=")
            {
                separators = declared.chars().take(1).collect();
                continue;
            }
            for header in separators
                .iter()
                .map(|separator| Self::parse(&text, *separator))
            {
                let lacks = |column: &Column| {
                    !header
                        .headings
                        .iter()
                        .any(|it| column.contains(&it.key.as_str()))
                };
                let missing: Vec<_> = needed.iter().copied().filter(lacks).collect();
                if missing.is_empty() {
                    titles.iter().for_each(|line| {
                        diagnostics.note("title", *line, "passed over, as above the header")
                    });
                    return header.reject_duplicates(line, diagnostics);
                }
                if missing.len() < closest_missing.len() || closest_line == 0 {
                    closest_line = line;
                    closest_missing = missing;
                }
            }
            titles.push(line);
        }
        let names: Vec<_> = closest_missing
            .iter()
            .filter_map(|column| column.first().copied())
            .collect();
        diagnostics.fatal(
            closest_line,
            format!(
                "expected a header row, but no column is named `{}`",
                names.join("` or `")
            ),
        );
        None
    }

    fn parse(text: &str, separator: char) -> Self {
        let mut cells = Cells::new(separator);
        cells.add(text);
        Self {
            separator,
            headings: cells.texts.iter().map(|text| Heading::new(text)).collect(),
        }
    }

    fn reject_duplicates(self, line: u64, diagnostics: &mut Diagnostics) -> Option<Self> {
        let mut seen = foldhash::HashSet::default();
        if let Some(duplicate) = self
            .headings
            .iter()
            .find(|it| !it.key.is_empty() && !seen.insert(it.key.clone()))
        {
            diagnostics.fatal(
                line,
                format!(
                    "two columns are named `{}`; rename or remove one",
                    duplicate.written
                ),
            );
            return None;
        }
        Some(self)
    }

    /// The row that starts with `text`. `None` for an empty one, or for the header again.
    pub(super) fn row(
        &self,
        line: u64,
        text: String,
        lines: &mut Lines,
        diagnostics: &mut Diagnostics,
    ) -> Result<Option<Row>, String> {
        let mut cells = Cells::new(self.separator);
        cells.add(&text);
        while cells.is_quoted {
            match lines.next(diagnostics) {
                Some(more) if cells.length <= MAX_LINE => {
                    cells.add("\n");
                    cells.add(&more);
                }
                _ => {
                    diagnostics.fatal(line, "a quote is opened here and never closed");
                    return Ok(None);
                }
            }
        }
        let texts = cells.texts;
        let filled = texts
            .iter()
            .rposition(|text| !text.trim().is_empty())
            .map_or(0, |last| last + 1);
        if filled == 0 {
            return Ok(None);
        }
        if texts.len() >= self.headings.len()
            && texts
                .iter()
                .zip(&self.headings)
                .all(|(it, to)| key(it) == to.key)
        {
            diagnostics.note("header", line, "passed over, as a repeat of the header");
            return Ok(None);
        }
        let named = self
            .headings
            .iter()
            .rposition(|it| !it.key.is_empty())
            .map_or(0, |last| last + 1);
        if filled > named {
            let found = texts.len();
            let separator = self.separator;
            return Err(format!(
                "it has {found} cells under {named} headings; quote a cell that has a {separator:?}"
            ));
        }
        if texts.len() == 1 && named > 1 {
            return Err(format!(
                "it has one cell under {named} headings; remove it if it is a footer"
            ));
        }
        if texts.len() < named {
            diagnostics.note(
                "short",
                line,
                "it has fewer cells than the header; the last were taken as empty",
            );
        }
        let mut row = Row {
            line,
            cells: Vec::with_capacity(filled),
            is_json: false,
        };
        for (heading, text) in self
            .headings
            .iter()
            .zip(texts)
            .filter(|(_, text)| !text.trim().is_empty())
        {
            // Exports put an object, such as an event's fields, in one cell.
            let is_object = text.trim_start().starts_with('{')
                && row.add_object(&heading.written, &text).is_ok();
            if !is_object {
                row.cells.push(Cell {
                    heading: Rc::clone(heading),
                    text: text.trim().to_owned(),
                    is_number: false,
                });
            }
        }
        Ok(Some(row))
    }
}

/// A row being split. Unlike RFC 4180, spaces may come before an opening quote, as people type it.
struct Cells {
    separator: char,
    texts: Vec<String>,
    is_quoted: bool,
    length: usize,
}

impl Cells {
    fn new(separator: char) -> Self {
        Self {
            separator,
            texts: vec![String::new()],
            is_quoted: false,
            length: 0,
        }
    }

    fn add(&mut self, text: &str) {
        self.length += text.len();
        let mut chars = text.chars().peekable();
        while let (Some(c), Some(cell)) = (chars.next(), self.texts.last_mut()) {
            match c {
                '"' if self.is_quoted && chars.next_if_eq(&'"').is_some() => cell.push('"'),
                '"' if self.is_quoted => self.is_quoted = false,
                '"' if cell.trim().is_empty() => self.is_quoted = true,
                _ if c == self.separator && !self.is_quoted => self.texts.push(String::new()),
                _ => cell.push(c),
            }
        }
    }
}
