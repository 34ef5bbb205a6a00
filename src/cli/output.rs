//! Tables for people and JSON for programs. Users' text cannot move the cursor or hide a line.

use std::io::{self, Write};

use serde_json::Value;

use super::CommandError;
use crate::util::text::{json_line, printable};

const MAX_CELL: usize = 60;
const MAX_LINE: usize = 2000;

#[derive(Clone, Copy)]
pub(super) struct Output {
    pub(super) is_json: bool,
}

impl Output {
    /// A list's `items`, with these of their members as columns.
    pub(super) fn table(self, list: &Value, columns: &[&str]) -> Result<(), CommandError> {
        if self.is_json {
            return self.record(list);
        }
        let items = list
            .get("items")
            .and_then(Value::as_array)
            .map_or(&[][..], Vec::as_slice);
        let row = |item: &Value| {
            columns
                .iter()
                .map(|name| printable(&cell(item.get(name).unwrap_or(&Value::Null)), MAX_CELL))
                .collect()
        };
        let heading = columns.iter().map(|name| name.to_uppercase()).collect();
        let rows: Vec<Vec<String>> = std::iter::once(heading)
            .chain(items.iter().map(row))
            .collect();
        let width = |column: usize| {
            rows.iter()
                .filter_map(|row| row.get(column))
                .map(|text| text.chars().count())
                .max()
                .unwrap_or(0)
        };
        let widths: Vec<_> = (0..columns.len()).map(width).collect();
        let mut stdout = io::stdout().lock();
        for row in &rows {
            let cells: Vec<_> = row
                .iter()
                .zip(&widths)
                .map(|(text, width)| format!("{text:width$}"))
                .collect();
            writeln!(stdout, "{}", cells.join("  ").trim_end())?;
        }
        if let Some(total) = list
            .get("total")
            .and_then(Value::as_u64)
            .filter(|total| *total != items.len() as u64)
        {
            writeln!(stdout, "{} of {total}; --page shows more", items.len())?;
        }
        Ok(())
    }

    /// One object, a member a line.
    pub(super) fn record(self, value: &Value) -> Result<(), CommandError> {
        let mut stdout = io::stdout().lock();
        let members = match value.as_object() {
            Some(members) if !self.is_json => members,
            _ => return Ok(writeln!(stdout, "{}", json_line(value))?),
        };
        let width = members.keys().map(String::len).max().unwrap_or(0);
        for (name, value) in members.iter().filter(|(_, value)| !value.is_null()) {
            writeln!(
                stdout,
                "{name:width$}  {}",
                printable(&cell(value), MAX_LINE)
            )?;
        }
        Ok(())
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(members) => {
            let members: Vec<_> = members
                .iter()
                .filter(|(_, value)| !value.is_null())
                .map(|(name, value)| format!("{name}={}", cell(value)))
                .collect();
            format!("({})", members.join(" "))
        }
        other => other.to_string(),
    }
}
