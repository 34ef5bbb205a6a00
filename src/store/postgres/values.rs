//! Values on their way to and from PostgreSQL.
//!
//! Its texts cannot hold U+0000. That is stored as U+0001 U+0001, and U+0001 as U+0001 U+0002,
//! which keeps both equality and order.

use std::borrow::Cow;

use tokio_postgres::types::{ToSql, Type};

use crate::store::StoreError;
use crate::store::sql::{Row, Value};

pub(super) enum Argument<'a> {
    Int(Option<i64>),
    Text(Option<Cow<'a, str>>),
    Blob(Option<&'a [u8]>),
}

pub(super) fn escaped<'a>(args: &'a [Value<'_>]) -> Vec<Argument<'a>> {
    let argument = |value: &'a Value<'_>| match value {
        Value::Int(number) => Argument::Int(*number),
        Value::Text(text) => Argument::Text(text.as_deref().map(escape)),
        Value::Blob(bytes) => Argument::Blob(bytes.as_deref()),
    };
    args.iter().map(argument).collect()
}

pub(super) fn typed<'a>(args: &'a [Argument<'_>]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    let typed = |argument: &'a Argument<'_>| -> (&'a (dyn ToSql + Sync), Type) {
        match argument {
            Argument::Int(number) => (number, Type::INT8),
            Argument::Text(text) => (text, Type::TEXT),
            Argument::Blob(bytes) => (bytes, Type::BYTEA),
        }
    };
    args.iter().map(typed).collect()
}

pub(super) fn row(row: &tokio_postgres::Row) -> Result<Row, StoreError> {
    let values = row
        .columns()
        .iter()
        .enumerate()
        .map(|(index, column)| match *column.type_() {
            Type::INT8 => row.try_get(index).map(Value::Int),
            Type::INT4 => row
                .try_get::<_, Option<i32>>(index)
                .map(|it| Value::Int(it.map(i64::from))),
            Type::BOOL => row
                .try_get::<_, Option<bool>>(index)
                .map(|it| Value::Int(it.map(i64::from))),
            Type::BYTEA => row
                .try_get::<_, Option<Vec<u8>>>(index)
                .map(|it| Value::Blob(it.map(Cow::Owned))),
            _ => row
                .try_get::<_, Option<&str>>(index)
                .map(|it| Value::Text(it.map(|text| unescape(text).into()))),
        });
    let values = values
        .collect::<Result<Vec<_>, _>>()
        .map_err(|error| StoreError::Damaged(error.to_string()))?;
    Ok(Row(values.into_iter()))
}

fn escape(text: &str) -> Cow<'_, str> {
    match memchr::memchr2(0, 1, text.as_bytes()) {
        None => text.into(),
        Some(_) => text
            .replace('\u{1}', "\u{1}\u{2}")
            .replace('\0', "\u{1}\u{1}")
            .into(),
    }
}

fn unescape(text: &str) -> String {
    match memchr::memchr(1, text.as_bytes()) {
        None => text.to_owned(),
        Some(_) => text
            .replace("\u{1}\u{1}", "\0")
            .replace("\u{1}\u{2}", "\u{1}"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn escaping_loses_nothing_and_keeps_the_order(one in "[\\x00-\\x03é]{0,6}", other in "[\\x00-\\x03é]{0,6}") {
            prop_assert!(!escape(&one).contains('\0'));
            prop_assert_eq!(escape(&one).cmp(&escape(&other)), one.cmp(&other));
            prop_assert_eq!(unescape(&escape(&one)), one);
        }
    }
}
