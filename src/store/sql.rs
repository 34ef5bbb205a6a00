//! The little of SQL that the stores need, so that each query is written once for every back end.
//!
//! Statements use `?1`, `?2` and only the syntax that SQLite and PostgreSQL share.

use std::borrow::Cow;
use std::time::Duration;

use super::StoreError;
use crate::util::clock::Time;

/// A null keeps its type, which PostgreSQL needs to know.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value<'a> {
    Int(Option<i64>),
    Text(Option<Cow<'a, str>>),
    Blob(Option<Cow<'a, [u8]>>),
}

/// The arguments of a statement.
macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::store::sql::Value::from($value)),*] };
}
pub(crate) use args;

/// Outside a transaction a statement may run twice, so it has to be safe to repeat.
pub(crate) trait Sql {
    /// Returns the number of rows changed.
    fn execute(&mut self, statement: &str, args: &[Value<'_>]) -> Result<u64, StoreError>;

    fn query(&mut self, statement: &str, args: &[Value<'_>]) -> Result<Vec<Row>, StoreError>;

    /// Runs statements that have no arguments. Schemas use the types `BIGINT`, `TEXT` and `BYTEA`.
    fn script(&mut self, statements: &str) -> Result<(), StoreError>;

    /// Starts a transaction that no other writer, in any process, overlaps.
    fn begin(&mut self) -> Result<(), StoreError>;

    /// Sets how long each statement may take, for a back end that can hang.
    fn set_timeout(&mut self, _timeout: Duration) {}

    /// Lets a back end that caches in this process take more memory, for work that touches many rows.
    fn set_large_cache(&mut self, _is_wanted: bool) {}

    /// Does maintenance after a commit, once the callers have their results.
    fn after_commit(&mut self) {}

    fn row(&mut self, statement: &str, args: &[Value<'_>]) -> Result<Option<Row>, StoreError> {
        Ok(self.query(statement, args)?.into_iter().next())
    }

    /// The first column of the first row, or zero.
    fn number(&mut self, statement: &str, args: &[Value<'_>]) -> Result<i64, StoreError> {
        Ok(self
            .row(statement, args)?
            .and_then(|mut row| row.maybe_int())
            .unwrap_or(0))
    }
}

/// A row whose columns are taken in order.
pub(crate) struct Row(pub(super) std::vec::IntoIter<Value<'static>>);

impl Row {
    pub(crate) fn maybe_int(&mut self) -> Option<i64> {
        if let Some(Value::Int(number)) = self.0.next() {
            number
        } else {
            None
        }
    }

    pub(crate) fn maybe_text(&mut self) -> Option<String> {
        if let Some(Value::Text(text)) = self.0.next() {
            text.map(Cow::into_owned)
        } else {
            None
        }
    }

    pub(crate) fn int(&mut self) -> Result<i64, StoreError> {
        self.maybe_int().ok_or_else(mistyped)
    }

    pub(crate) fn time(&mut self) -> Result<Time, StoreError> {
        self.int().map(Time)
    }

    pub(crate) fn text(&mut self) -> Result<String, StoreError> {
        self.maybe_text().ok_or_else(mistyped)
    }

    pub(crate) fn blob(&mut self) -> Result<Vec<u8>, StoreError> {
        if let Some(Value::Blob(Some(bytes))) = self.0.next() {
            Ok(bytes.into_owned())
        } else {
            Err(mistyped())
        }
    }
}

fn mistyped() -> StoreError {
    StoreError::Damaged("a column is missing or of the wrong type".to_owned())
}

/// A `WHERE` clause, built from the conditions that have a value.
#[derive(Default)]
pub(crate) struct Filter<'a> {
    conditions: Vec<String>,
    pub(crate) args: Vec<Value<'a>>,
}

impl<'a> Filter<'a> {
    /// Adds `condition`, in which `?` stands for the value.
    pub(crate) fn and(
        mut self,
        condition: &'static str,
        value: Option<impl Into<Value<'a>>>,
    ) -> Self {
        if let Some(value) = value {
            self.args.push(value.into());
            self.conditions
                .push(condition.replace('?', &format!("?{}", self.args.len())));
        }
        self
    }

    /// Adds `column IN (…)`. An empty list matches nothing.
    pub(crate) fn among(mut self, column: &'static str, values: Option<&'a [String]>) -> Self {
        let Some(values) = values else { return self };
        let first = self.args.len() + 1;
        self.args.extend(values.iter().map(Value::from));
        let placeholders: Vec<_> = (first..=self.args.len())
            .map(|index| format!("?{index}"))
            .collect();
        self.conditions.push(if placeholders.is_empty() {
            "1 = 0".to_owned()
        } else {
            format!("{column} IN ({})", placeholders.join(", "))
        });
        self
    }

    pub(crate) fn clause(&self) -> String {
        if self.conditions.is_empty() {
            String::new()
        } else {
            format!("WHERE {}", self.conditions.join(" AND "))
        }
    }
}

/// Which part of a list is wanted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Page {
    pub(crate) offset: u64,
    pub(crate) size: u64,
}

impl std::fmt::Display for Page {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "LIMIT {} OFFSET {}", self.size, self.offset)
    }
}

impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Self::Int(Some(number))
    }
}

impl From<bool> for Value<'_> {
    fn from(truth: bool) -> Self {
        i64::from(truth).into()
    }
}

impl From<Time> for Value<'_> {
    fn from(time: Time) -> Self {
        time.0.into()
    }
}

impl From<Option<Time>> for Value<'_> {
    fn from(time: Option<Time>) -> Self {
        Self::Int(time.map(|time| time.0))
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text.into()))
    }
}

impl<'a> From<&'a String> for Value<'a> {
    fn from(text: &'a String) -> Self {
        text.as_str().into()
    }
}

impl<'a> From<Option<&'a str>> for Value<'a> {
    fn from(text: Option<&'a str>) -> Self {
        Self::Text(text.map(Cow::Borrowed))
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Blob(Some(bytes.into()))
    }
}

impl<'a> From<&'a [u8; 16]> for Value<'a> {
    fn from(bytes: &'a [u8; 16]) -> Self {
        bytes.as_slice().into()
    }
}

impl From<Vec<u8>> for Value<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Blob(Some(bytes.into()))
    }
}
