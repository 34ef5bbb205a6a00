//! `stepgate users import`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::CommandError;
use super::client::Client;
use crate::table::{self, Cell, Column, Diagnostics, Row, Table};

const USER: Column = &["user", "username", "login", "userid"];
const EMAIL: Column = &["email", "emailaddress", "mail"];
const SECRET: Column = &["totpsecret", "totp"];
const PROVIDERS: Column = &["providerids", "providerid", "provider"];

#[derive(clap::Args)]
pub(super) struct Import {
    /// Rows of `user`, and any of `email`, `totp_secret` and `provider_ids.NAME`; `-` is standard input
    file: PathBuf,
    /// Check every row and count the changes, but make none
    #[arg(long)]
    dry_run: bool,
    /// Needed where the gateway serves several apps
    #[arg(long, env = "STEPGATE_APP")]
    app: Option<String>,
    #[command(flatten)]
    table: table::Options,
}

#[derive(Serialize)]
struct ImportRow<'a> {
    line: u64,
    user: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    email: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    totp_secret: Option<&'a str>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    provider_ids: BTreeMap<&'a str, &'a str>,
}

#[derive(Deserialize)]
struct ImportReport {
    added: u64,
    updated: u64,
    faulty: usize,
    faults: Vec<RowError>,
}

#[derive(Deserialize)]
struct RowError {
    line: u64,
    cause: String,
}

impl Import {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let mut diagnostics = Diagnostics::default();
        let body = self.read(&mut diagnostics)?;
        if diagnostics.is_fatal() {
            diagnostics.write(&mut io::stderr())?;
            return Err(CommandError::Failed(
                "the file cannot be read, so nothing was imported".to_owned(),
            ));
        }
        let app = client.app(self.app.as_ref()).await?;
        let is_dry_run = self.dry_run || diagnostics.faults() > 0;
        let value = send(client, &app, body, is_dry_run).await?;
        let report = ImportReport::deserialize(&value).map_err(io::Error::from)?;
        let faulty = diagnostics.faults() + report.faulty;
        for error in &report.faults {
            diagnostics.fault(error.line, &error.cause);
        }
        diagnostics.write(&mut io::stderr())?;
        let ImportReport { added, updated, .. } = report;
        match (faulty, self.dry_run) {
            (1.., _) => Err(CommandError::Failed(format!(
                "{faulty} row(s) cannot be used, so nothing was imported"
            ))),
            _ if client.output.is_json => client.output.record(&value),
            (_, true) => Ok(writeln!(
                io::stdout(),
                "Would add {added} and update {updated}. Nothing was changed."
            )?),
            (_, false) => Ok(writeln!(
                io::stdout(),
                "Added {added} and updated {updated}."
            )?),
        }
    }

    /// The rows that can be read, as the body of the call.
    fn read(&self, diagnostics: &mut Diagnostics) -> io::Result<Bytes> {
        let Some(mut table) = Table::open(&self.file, self.table, &[USER], diagnostics) else {
            return Ok(Bytes::new());
        };
        let mut body = br#"{"users":["#.to_vec();
        while let Some(row) = table.row(diagnostics) {
            match ImportRow::read(&row, diagnostics) {
                Ok(entry) => {
                    serde_json::to_writer(&mut body, &entry)?;
                    body.push(b',');
                }
                Err(cause) => diagnostics.fault(row.line, cause),
            }
        }
        let trailing_comma = body.pop_if(|last| *last == b',');
        if trailing_comma.is_none() && diagnostics.faults() == 0 {
            diagnostics.fatal(0, "it lists no users");
        }
        body.extend(b"]}");
        Ok(body.into())
    }
}

/// A failed import names one error only, so it is followed by a dry run, which lists them all.
async fn send(
    client: &Client,
    app: &str,
    body: Bytes,
    is_dry_run: bool,
) -> Result<Value, CommandError> {
    let call = |is_dry_run: bool| {
        let request = client.request(
            "POST",
            &["apps", app, "import"],
            &[("dry_run", Some(is_dry_run.to_string()))],
        );
        client.call(
            request
                .header(CONTENT_TYPE, "application/json")
                .body(body.clone()),
        )
    };
    match call(is_dry_run).await {
        Err(refusal @ CommandError::Failed(_)) if !is_dry_run => {
            let has_errors =
                |listed: &Value| listed.get("faulty").and_then(Value::as_u64) > Some(0);
            call(true).await.ok().filter(has_errors).ok_or(refusal)
        }
        result => result,
    }
}

impl<'a> ImportRow<'a> {
    fn read(row: &'a Row, diagnostics: &mut Diagnostics) -> Result<Self, String> {
        let user = row
            .cell(USER)
            .ok_or("`user` is missing or empty")?
            .identifier()?;
        let mut provider_ids = BTreeMap::new();
        for cell in row.cells.iter().filter(|cell| !cell.text.trim().is_empty()) {
            let is_taken = |column: &Column| {
                row.cell(column)
                    .is_some_and(|taken| std::ptr::eq(taken, cell))
            };
            if let Some(name) = provider(cell) {
                provider_ids.insert(name, cell.identifier()?);
            } else if ![USER, EMAIL, SECRET].iter().any(is_taken) {
                diagnostics.unused(row.line, &cell.heading.written);
            }
        }
        let email = row.text(EMAIL);
        let totp_secret = row.text(SECRET);
        if email.or(totp_secret).is_none() && provider_ids.is_empty() {
            diagnostics.note(
                "bare",
                row.line,
                "this user has no address, secret or provider id",
            );
        }
        Ok(Self {
            line: row.line,
            user,
            email,
            totp_secret,
            provider_ids,
        })
    }
}

/// The `face` of `provider_ids.face`.
fn provider(cell: &Cell) -> Option<&str> {
    let (column, name) = cell.heading.written.split_once(['.', ':'])?;
    PROVIDERS
        .contains(&table::key(column).as_str())
        .then_some(name.trim())
}
