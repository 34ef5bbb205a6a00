//! The ledger's tables as plain rows, to be carried from one back end to another.
//!
//! Tables and columns are read from the migrations themselves, so a new one is copied
//! automatically.

use serde::{Deserialize, Serialize};

use crate::store::StoreError;
use crate::store::ledger::MIGRATIONS;
use crate::store::sql::{Row, Sql, Value, args};

/// Tables that only describe running processes, and are not copied.
const TRANSIENT: [&str; 2] = ["nodes", "notices"];
/// The decision log and the history are copied separately, since other back ends keep them
/// elsewhere.
const COPIED_SEPARATELY: [&str; 2] = ["decisions", "profiles"];
const PAGE: usize = 200;

pub(crate) struct Table {
    pub(crate) name: String,
    /// Each name, and a null of its type.
    columns: Vec<(String, Value<'static>)>,
    /// The indexes of the primary key's columns, in the key's order.
    key: Vec<usize>,
}

/// Some rows of one table.
#[derive(Serialize, Deserialize)]
pub(crate) struct Rows {
    pub(crate) table: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Cell {
    Null,
    Int(i64),
    Text(String),
    Blob(Vec<u8>),
}

/// The tables of a schema version that a backup copies.
pub(crate) fn of_version(version: usize) -> Result<Vec<Table>, StoreError> {
    let sql: &mut dyn Sql = &mut rusqlite::Connection::open_in_memory()?;
    MIGRATIONS
        .iter()
        .take(version)
        .try_for_each(|statements| sql.script(statements))?;
    let names = sql.query(
        "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name",
        &[],
    )?;
    let mut tables = names
        .into_iter()
        .map(|mut row| Table::describe(sql, row.text()?))
        .collect::<Result<Vec<_>, _>>()?;
    tables.retain(|table| {
        !TRANSIENT
            .iter()
            .chain(&COPIED_SEPARATELY)
            .any(|name| *name == table.name)
    });
    Ok(tables)
}

/// Empties `tables`, and those about running processes.
pub(crate) fn clear(sql: &mut dyn Sql, tables: &[Table]) -> Result<(), StoreError> {
    let mut names = tables
        .iter()
        .map(|table| table.name.as_str())
        .chain(TRANSIENT);
    names.try_for_each(|name| sql.execute(&format!("DELETE FROM {name}"), &[]).map(drop))
}

impl Table {
    fn describe(sql: &mut dyn Sql, name: String) -> Result<Self, StoreError> {
        let mut columns = Vec::new();
        for mut row in sql.query(
            "SELECT name, type FROM pragma_table_info(?1) ORDER BY cid",
            args![&name],
        )? {
            columns.push(match (row.text()?, row.text()?.as_str()) {
                (column, "TEXT") => (column, Value::Text(None)),
                (column, "BLOB") => (column, Value::Blob(None)),
                (column, _) => (column, Value::Int(None)),
            });
        }
        let key = sql.query(
            "SELECT cid FROM pragma_table_info(?1) WHERE pk > 0 ORDER BY pk",
            args![&name],
        )?;
        let key = key
            .into_iter()
            .map(|mut row| row.int().map(|index| index as usize))
            .collect::<Result<_, _>>()?;
        Ok(Self { name, columns, key })
    }

    /// Hands over every row, a page at a time. Call it within a transaction.
    pub(crate) fn export<E: From<StoreError>>(
        &self,
        sql: &mut dyn Sql,
        mut take: impl FnMut(Rows) -> Result<(), E>,
    ) -> Result<(), E> {
        let columns: Vec<_> = self.columns.iter().map(|(name, _)| name.clone()).collect();
        let key = self
            .key
            .iter()
            .filter_map(|index| columns.get(*index).cloned())
            .collect::<Vec<_>>()
            .join(", ");
        // One held message can be as large as many pages of anything else.
        let size = if self.name == "held" { 1 } else { PAGE };
        let list = columns.join(", ");
        let mut after = Vec::new();
        loop {
            let rest = if after.is_empty() {
                String::new()
            } else {
                format!("WHERE ({key}) > {}", placeholders(0, after.len()))
            };
            let found = sql.query(
                &format!(
                    "SELECT {list} FROM {} {rest} ORDER BY {key} LIMIT {size}",
                    self.name
                ),
                &after,
            )?;
            let Some(last) = found.last() else {
                return Ok(());
            };
            after = self
                .key
                .iter()
                .filter_map(|index| last.0.as_slice().get(*index).cloned())
                .collect();
            let rows = found
                .into_iter()
                .map(|row| row.0.map(Cell::from).collect())
                .collect();
            take(Rows {
                table: self.name.clone(),
                columns: columns.clone(),
                rows,
            })?;
        }
    }
}

impl Rows {
    pub(crate) fn count(&self) -> u64 {
        self.rows.len() as u64
    }

    /// Adds the rows to their table among `tables`, in one statement that ends in `ending`.
    pub(crate) fn insert(
        &self,
        sql: &mut dyn Sql,
        tables: &[Table],
        ending: &str,
    ) -> Result<Vec<Row>, StoreError> {
        let unknown = || {
            StoreError::Damaged(format!(
                "rows of `{}` do not fit this release's schema",
                self.table
            ))
        };
        let table = tables
            .iter()
            .find(|table| table.name == self.table)
            .ok_or_else(unknown)?;
        let null = |name: &String| {
            table
                .columns
                .iter()
                .find(|(own, _)| own == name)
                .map(|(_, null)| null)
        };
        let nulls = self
            .columns
            .iter()
            .map(null)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(unknown)?;
        let cells = self.rows.iter().flat_map(|row| row.iter().zip(&nulls));
        let values: Vec<_> = cells
            .map(|(cell, null)| cell.value().unwrap_or_else(|| (*null).clone()))
            .collect();
        let rows: Vec<_> = (0..self.rows.len())
            .map(|row| placeholders(row * nulls.len(), nulls.len()))
            .collect();
        let columns = self.columns.join(", ");
        let rows = rows.join(", ");
        sql.query(
            &format!(
                "INSERT INTO {} ({columns}) VALUES {rows} {ending}",
                table.name
            ),
            &values,
        )
    }

    /// The named columns of each row, as a query would give them.
    pub(super) fn select(&self, names: &[&str]) -> impl Iterator<Item = Row> {
        let wanted: Vec<_> = names
            .iter()
            .map(|name| self.columns.iter().position(|own| own == name))
            .collect();
        self.rows.iter().map(move |row| {
            let cells = wanted
                .iter()
                .map(|index| index.and_then(|index| row.get(index)).cloned());
            let values = cells.map(|cell| match cell {
                Some(Cell::Int(number)) => number.into(),
                Some(Cell::Text(text)) => Value::Text(Some(text.into())),
                Some(Cell::Blob(bytes)) => bytes.into(),
                Some(Cell::Null) | None => Value::Int(None),
            });
            Row(values.collect::<Vec<_>>().into_iter())
        })
    }
}

/// `(?3, ?4)`, for two arguments after the first two.
fn placeholders(after: usize, count: usize) -> String {
    format!(
        "({})",
        (1..=count)
            .map(|index| format!("?{}", after + index))
            .collect::<Vec<_>>()
            .join(", ")
    )
}

impl Cell {
    fn value(&self) -> Option<Value<'_>> {
        match self {
            Self::Null => None,
            Self::Int(number) => Some((*number).into()),
            Self::Text(text) => Some(text.into()),
            Self::Blob(bytes) => Some(bytes.as_slice().into()),
        }
    }
}

impl From<Value<'_>> for Cell {
    fn from(value: Value<'_>) -> Self {
        match value {
            Value::Int(Some(number)) => Self::Int(number),
            Value::Text(Some(text)) => Self::Text(text.into_owned()),
            Value::Blob(Some(bytes)) => Self::Blob(bytes.into_owned()),
            Value::Int(None) | Value::Text(None) | Value::Blob(None) => Self::Null,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whoever adds a table has to decide whether it is `TRANSIENT`, whether `refill` puts its rows
    /// back, and whether an old copy of it lets something be used twice, which `rewound` must stop.
    /// A migration that rewrites rows has to be applied to the rows of older backups too.
    #[test]
    fn what_a_restore_does_is_decided_for_every_table() {
        let decided = "admin_tokens attempts audit audit_checkpoints audit_ends checks console_sessions counters \
            event_counts events held holds outbox secrets sessions signing_keys standings tallies users verdicts";
        let names: Vec<_> = of_version(MIGRATIONS.len())
            .unwrap()
            .into_iter()
            .map(|table| table.name)
            .collect();
        assert_eq!(names.join(" "), decided);
    }

    #[test]
    fn every_row_of_every_table_is_carried_across_page_ends() {
        let tables = of_version(MIGRATIONS.len()).unwrap();
        let [mut from, mut to] = [(); 2].map(|()| rusqlite::Connection::open_in_memory().unwrap());
        for sql in [&mut from, &mut to] {
            MIGRATIONS
                .iter()
                .for_each(|statements| sql.script(statements).unwrap());
        }
        for table in &tables {
            assert!(!table.key.is_empty(), "{} needs a primary key", table.name);
            let cell = |row: usize, index: usize, null: &Value<'_>| {
                // The first column of a longer key repeats, so pages end within its runs.
                let number = if table.key.len() > 1 && table.key[0] == index {
                    row / 7
                } else {
                    row
                };
                match null {
                    Value::Int(_) => Cell::Int(number as i64),
                    Value::Text(_) => Cell::Text(format!("it's ?{number}")),
                    Value::Blob(_) => Cell::Blob(number.to_le_bytes().to_vec()),
                }
            };
            let row = |row| {
                table
                    .columns
                    .iter()
                    .enumerate()
                    .map(|(index, it)| cell(row, index, &it.1))
                    .collect()
            };
            let columns = table.columns.iter().map(|(name, _)| name.clone()).collect();
            let rows = Rows {
                table: table.name.clone(),
                columns,
                rows: (0..=PAGE * 2).map(row).collect(),
            };
            rows.insert(&mut from, &tables, "").unwrap();
            table
                .export(&mut from, |rows| {
                    rows.insert(&mut to, &tables, "").map(drop)
                })
                .unwrap();
            let [sent, arrived] = [&mut from, &mut to].map(|sql| {
                let rows = Sql::query(
                    sql,
                    &format!("SELECT * FROM {} ORDER BY 1, 2", table.name),
                    &[],
                )
                .unwrap();
                rows.into_iter()
                    .map(|row| row.0.collect::<Vec<_>>())
                    .collect::<Vec<_>>()
            });
            assert_eq!(
                (arrived.len(), &arrived),
                (PAGE * 2 + 1, &sent),
                "{}",
                table.name
            );
        }
    }
}
