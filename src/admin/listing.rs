//! Records as a page of JSON, or all of them as a stream of CSV or JSON Lines.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use serde_json::Value;

use super::call::{self, Call, Reply};
use crate::proxy::{Body, Fault, response};
use crate::store::ledger::fraud::{Listed, Query};
use crate::store::sql::Page;
use crate::store::{StoreError, Tx};
use crate::util::text::{json_line, printable};

/// The parameters that every such list takes, and then its own.
pub(super) fn parameters<'a>(own: &[&'a str]) -> Vec<&'a str> {
    [
        &[
            "app",
            "user",
            "from",
            "to",
            "page",
            "page_size",
            "sort",
            "format",
        ],
        own,
    ]
    .concat()
}

#[derive(Clone, Copy)]
enum Format {
    Json,
    JsonLines,
    Csv,
}

const FORMATS: [(&str, Format); 3] = [
    ("json", Format::Json),
    ("jsonl", Format::JsonLines),
    ("csv", Format::Csv),
];

pub(super) struct Listing<T> {
    pub(super) query: Query,
    pub(super) order: &'static str,
    pub(super) view: fn(&T) -> Value,
    pub(super) total: fn(&mut Tx<'_>, &Query) -> Result<i64, StoreError>,
    /// For CSV, the members to take, with `/` between the names of nested ones.
    pub(super) columns: &'static [&'static str],
}

impl<T: Listed> Listing<T> {
    pub(super) async fn reply(self, call: &Call) -> Reply {
        let Self {
            query,
            order,
            view,
            total,
            columns,
        } = self;
        let page = call.page()?;
        match call.choice("format", &FORMATS)?.unwrap_or(Format::Json) {
            Format::Csv => {
                let heading = csv_line(
                    columns
                        .iter()
                        .map(|column| column.rsplit('/').next().unwrap_or_default().into()),
                );
                export(
                    call,
                    query,
                    "text/csv; charset=utf-8",
                    heading,
                    move |record| row(&view(record), columns),
                )
                .await
            }
            Format::JsonLines => json_lines(call, query, move |record| Some(view(record))).await,
            Format::Json => {
                let found = call.shared.ledger.report(move |tx| {
                    let total = total(tx, &query)?;
                    // Otherwise the last page, or an empty one, would search on to the end.
                    let size = page
                        .size
                        .min(total.unsigned_abs().saturating_sub(page.offset));
                    let records = tx.page_of::<T>(&query, order, Page { size, ..page })?;
                    Ok((records, total))
                });
                let (records, total) = found.await?;
                call::list(records.iter().map(view), total)
            }
        }
    }
}

pub(super) async fn json_lines<T: Listed>(
    call: &Call,
    query: Query,
    view: impl Fn(&T) -> Option<Value> + 'static,
) -> Reply {
    let line = move |record: &T| {
        view(record)
            .map(|value| json_line(&value) + "\n")
            .unwrap_or_default()
    };
    export(call, query, "application/jsonl", String::new(), line).await
}

/// Reads a batch only when the client has taken the last. A failure midway breaks the connection,
/// so the client cannot mistake a partial export for a complete one.
async fn export<T: Listed>(
    call: &Call,
    query: Query,
    media: &'static str,
    heading: String,
    line: impl Fn(&T) -> String + 'static,
) -> Reply {
    let shared = Arc::clone(&call.shared);
    let query = Arc::new(query);
    let line = Rc::new(line);
    let next = move |after| {
        let shared = Arc::clone(&shared);
        let query = Arc::clone(&query);
        let line = Rc::clone(&line);
        async move {
            let batch: Vec<T> = shared
                .ledger
                .report(move |tx| tx.batch_of(&query, after))
                .await?;
            let text: String = batch.iter().map(|record| line(record)).collect();
            Ok::<_, StoreError>(
                batch
                    .last()
                    .map(|last| (Bytes::from(text), Some(last.position()))),
            )
        }
    };
    let Some((first, after)) = next(None).await? else {
        return Ok(response::respond(StatusCode::OK, media, heading));
    };
    let chunks = stream::iter([heading.into(), first].map(Ok))
        .chain(stream::try_unfold(after, next))
        .map(|chunk| {
            chunk.map_err(|error| {
                tracing::error!("an export failed midway: {error}");
                Fault::Incomplete
            })
        });
    Ok(response::respond(
        StatusCode::OK,
        media,
        Body::Generated(Box::pin(chunks)),
    ))
}

fn row(view: &Value, columns: &[&str]) -> String {
    csv_line(columns.iter().map(|column| {
        match column
            .split('/')
            .try_fold(view, |value, name| value.get(name))
        {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => escape_formula(text),
            Some(other) => printable(&other.to_string(), usize::MAX),
        }
    }))
}

/// Escapes text that a spreadsheet would run as a formula.
fn escape_formula(text: &str) -> String {
    let text = printable(text, usize::MAX);
    if crate::util::text::fold(&text).starts_with(['=', '+', '-', '@']) {
        format!("'{text}")
    } else {
        text
    }
}

/// A semicolon is quoted too, since it divides cells in much of Europe.
fn csv_line(cells: impl Iterator<Item = String>) -> String {
    let quote = |cell: String| match cell.contains([',', ';', '"']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell,
    };
    cells.map(quote).collect::<Vec<_>>().join(",") + "\r\n"
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_is_one_cell_and_no_formula(text in "[-=+@ \t\r\n\",;a＝]{0,8}") {
            let line = row(&serde_json::json!({"a": text, "b": {"c": -1}}), &["a", "b/c"]);
            let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(line.as_bytes());
            let records: Vec<_> = reader.records().map(Result::unwrap).collect();
            prop_assert_eq!((records.len(), records[0].len(), &records[0][1]), (1, 2, "-1"));
            prop_assert!(!records[0][0].trim_start().starts_with(['=', '+', '-', '@', '＝']));
        }
    }
}
