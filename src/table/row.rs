//! One row, in the same shape whether it came as CSV or as JSON.

use std::fmt;
use std::rc::Rc;

use rust_decimal::Decimal;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::Column;
use crate::inspect::number::{self, Format};
use crate::util::text::printable;

/// Objects that are nested deeper stay as text.
const MAX_DEPTH: usize = 8;

/// A column's name without its case, spaces and punctuation: `User-Agent` is `useragent`.
pub(crate) fn key(name: &str) -> String {
    name.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

pub(crate) struct Heading {
    pub(crate) key: String,
    pub(crate) written: String,
}

impl Heading {
    pub(super) fn new(written: &str) -> Rc<Self> {
        Rc::new(Self {
            key: key(written),
            written: written.trim().to_owned(),
        })
    }
}

pub(crate) struct Cell {
    pub(crate) heading: Rc<Heading>,
    pub(crate) text: String,
    /// It came as a JSON number.
    pub(crate) is_number: bool,
}

/// Empty cells and nulls are left out. An object's members are cells, named as in `fields.amount`.
pub(crate) struct Row {
    pub(crate) line: u64,
    pub(crate) cells: Vec<Cell>,
    pub(crate) is_json: bool,
}

impl Row {
    pub(super) fn from_json(line: u64, text: &str) -> Result<Self, String> {
        let mut row = Self {
            line,
            cells: Vec::with_capacity(12),
            is_json: true,
        };
        row.add_object("", text)?;
        Ok(row)
    }

    pub(super) fn add_object(&mut self, parent: &str, text: &str) -> Result<(), String> {
        // The parser's own message may quote a secret.
        let describe_error = |error: serde_json::Error| {
            if error.is_eof() {
                "the JSON ends too soon; write each object on one line".to_owned()
            } else {
                format!("it is not one JSON object (see column {})", error.column())
            }
        };
        let Members(members) = serde_json::from_str(text).map_err(describe_error)?;
        for (name, value) in members {
            let name = if parent.is_empty() {
                name
            } else {
                format!("{parent}.{name}")
            };
            let value = value.get();
            let (text, is_number) = match value.bytes().next() {
                Some(b'n') => continue,
                Some(b'{') if !name.is_empty() && name.matches('.').count() < MAX_DEPTH => {
                    self.add_object(&name, value)?;
                    continue;
                }
                Some(b'"') => (serde_json::from_str(value).map_err(describe_error)?, false),
                first => (value.to_owned(), matches!(first, Some(b'-' | b'0'..=b'9'))),
            };
            self.cells.push(Cell {
                heading: Heading::new(&name),
                text,
                is_number,
            });
        }
        Ok(())
    }

    /// The cell under the first of a column's names that has a value.
    pub(crate) fn cell(&self, column: Column) -> Option<&Cell> {
        let is_filled = |cell: &&Cell| !cell.text.trim().is_empty();
        column.iter().find_map(|name| {
            self.cells
                .iter()
                .find(|cell| cell.heading.key == *name)
                .filter(is_filled)
        })
    }

    pub(crate) fn text(&self, column: Column) -> Option<&str> {
        self.cell(column).map(|cell| cell.text.trim())
    }

    /// A cell as `parse` reads it. Its error is the help.
    pub(crate) fn parse<T, E: fmt::Display>(
        &self,
        column: Column,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, String> {
        let convert =
            |cell: &Cell| parse(cell.text.trim()).map_err(|help| cell.error_message(help));
        self.cell(column).map(convert).transpose()
    }

    pub(crate) fn required<T, E: fmt::Display>(
        &self,
        column: Column,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, String> {
        self.parse(column, parse)?
            .ok_or_else(|| format!("`{}` is missing or empty", column.first().unwrap_or(&"")))
    }

    pub(crate) fn flag(&self, column: Column) -> Result<Option<bool>, String> {
        self.parse(column, |text| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "t" | "y" | "1" => Ok(true),
            "false" | "no" | "f" | "n" | "0" => Ok(false),
            _ => Err("expected true or false"),
        })
    }
}

impl Cell {
    pub(crate) fn error_message(&self, help: impl fmt::Display) -> String {
        format!(
            "`{}` under `{}`: {help}",
            printable(&self.text, 60),
            printable(&self.heading.written, 60)
        )
    }

    /// The number that a spreadsheet means, with either decimal mark. `format` settles `1,234`.
    pub(crate) fn number(&self, format: Option<Format>) -> Result<Decimal, &'static str> {
        let text = self
            .text
            .trim_matches(|c: char| c.is_whitespace() || "$€£¥₹".contains(c))
            .replace('−', "-");
        let convert = |format| number::readings(&text, Some(format)).first().copied();
        match (convert(Format::Point), convert(Format::Comma)) {
            (Some(point), Some(comma))
                if point != comma && !self.is_number && !text.contains(['e', 'E']) =>
            {
                match format {
                    Some(format) => Ok(if format == Format::Point {
                        point
                    } else {
                        comma
                    }),
                    None => Err(
                        "its mark may be for thousands or for decimals; say which with --decimal",
                    ),
                }
            }
            // Nobody groups the digits before an exponent.
            (Some(point), Some(comma)) if !self.is_number => {
                Ok(if text.contains(',') { comma } else { point })
            }
            (point, comma) => point.or(comma).ok_or("this is not a number"),
        }
    }

    /// Fails where a spreadsheet has rounded a long identifier, as in `1.23457E+15`.
    pub(crate) fn identifier(&self) -> Result<&str, String> {
        let text = self.text.trim();
        let is_rounded = text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok();
        if is_rounded {
            Err(self.error_message(
                "a spreadsheet has rounded this; format the column as text and export again",
            ))
        } else {
            Ok(text)
        }
    }
}

/// An object's members in order, with numbers as they were written.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Self(Vec::with_capacity(8)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
