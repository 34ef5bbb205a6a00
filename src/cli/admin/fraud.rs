//! `stepgate fraud`.

use std::io::{self, IsTerminal, Read, Write};

use serde_json::{Value, json};

use super::{Client, CommandError, ListOptions, Scope};
use crate::util::text::decode_file;

const COLUMNS: [&str; 9] = [
    "id", "time", "app", "user", "rule", "severity", "count", "status", "flag",
];
const MAX_INPUT: u64 = 1 << 20;

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// List events, the newest first
    List(Box<List>),
    /// Show an event with its evidence
    #[command(visible_alias = "show")]
    Get { id: String },
    /// Review events, all or none
    Review {
        /// Events' ids; `-`, or none, reads them from standard input
        ids: Vec<String>,
        #[arg(long, value_parser = ["confirm_fraud", "dismiss", "escalate"])]
        action: String,
        /// The reason, for the record
        #[arg(long)]
        note: Option<String>,
        /// Show the events as they would be, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Count events by rule, severity and user
    Stats(ScopeArgs),
    /// Show a user's events, devices and places
    Profile {
        user: String,
        #[arg(long, env = "STEPGATE_APP")]
        app: Option<String>,
    },
    /// Set a decision's flag, with the effects of a review
    Flag {
        decision: String,
        #[arg(value_parser = ["ok", "possibly_fraudulent", "fraudulent"])]
        flag: String,
        /// The reason, for the record
        #[arg(long)]
        note: Option<String>,
    },
    /// Print reviews as JSON Lines, for `backtest --labels`
    Labels(ScopeArgs),
}

#[derive(clap::Args)]
pub(in crate::cli) struct ScopeArgs {
    #[command(flatten)]
    scope: Scope,
}

#[derive(clap::Args)]
pub(in crate::cli) struct List {
    #[command(flatten)]
    scope: Scope,
    #[arg(long)]
    rule: Option<String>,
    /// low, medium, high or critical
    #[arg(long)]
    severity: Option<String>,
    /// open, confirmed, dismissed or escalated
    #[arg(long)]
    status: Option<String>,
    /// ok, possibly_fraudulent or fraudulent
    #[arg(long)]
    flag: Option<String>,
    /// time, severity, rule or user; a leading `-` reverses it
    #[arg(long, allow_hyphen_values = true)]
    sort: Option<String>,
    /// Print only the page's ids, one a line, for `fraud review`
    #[arg(long, conflicts_with = "format")]
    ids: bool,
    #[command(flatten)]
    listing: ListOptions,
}

impl Command {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let record = match self {
            Self::List(list) => return list.run(client).await,
            Self::Labels(args) => {
                return client
                    .download(&["fraud", "labels"], &args.scope.with(&[]))
                    .await;
            }
            Self::Review {
                ids,
                action,
                note,
                dry_run,
            } => {
                let ids = if ids.is_empty() || ids == ["-"] {
                    piped_ids()?
                } else {
                    ids
                };
                let review =
                    json!({"ids": ids, "action": action, "note": note, "dry_run": dry_run});
                let events = match ids.is_empty() {
                    true => json!({"items": [], "total": 0, "dry_run": dry_run}),
                    false => client.send("POST", &["fraud", "reviews"], &review).await?,
                };
                if dry_run {
                    writeln!(
                        io::stderr(),
                        "stepgate: this is a dry run; nothing was changed"
                    )?;
                }
                return client.output.table(&events, &COLUMNS);
            }
            Self::Get { id } => client.get(&["fraud", "events", &id], &[]).await?,
            Self::Stats(args) => {
                client
                    .get(&["fraud", "stats"], &args.scope.with(&[]))
                    .await?
            }
            Self::Profile { user, app } => {
                let app = client.app(app.as_ref()).await?;
                let mut risk = client
                    .get(&["apps", &app, "users", &user, "risk"], &[])
                    .await?;
                // For a person, the recent events are a table below the record.
                let recent = match risk.as_object_mut() {
                    Some(members) if !client.output.is_json => members.remove("recent_events"),
                    _ => None,
                };
                client.output.record(&risk)?;
                if let Some(items) = recent {
                    client.output.table(&json!({"items": items}), &COLUMNS)?;
                }
                return Ok(());
            }
            Self::Flag {
                decision,
                flag,
                note,
            } => {
                client
                    .send(
                        "PUT",
                        &["decisions", &decision, "flag"],
                        &json!({"flag": flag, "note": note}),
                    )
                    .await?
            }
        };
        client.output.record(&record)
    }
}

impl List {
    async fn run(self, client: &Client) -> Result<(), CommandError> {
        let Self {
            scope,
            rule,
            severity,
            status,
            flag,
            sort,
            ids,
            listing,
        } = self;
        let filters = scope.with(&[
            ("rule", rule),
            ("severity", severity),
            ("status", status),
            ("flag", flag),
            ("sort", sort),
        ]);
        if !ids {
            return listing
                .list(client, &["fraud", "events"], filters, &COLUMNS)
                .await;
        }
        let page = client
            .get(&["fraud", "events"], &listing.paging.with(&filters))
            .await?;
        let events = page
            .get("items")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        for id in events.filter_map(|event| event.get("id")?.as_str()) {
            writeln!(io::stdout(), "{id}")?;
        }
        Ok(())
    }
}

fn piped_ids() -> Result<Vec<String>, CommandError> {
    if io::stdin().is_terminal() {
        return Err(CommandError::Failed(
            "name the events to review, or pipe their ids in".to_owned(),
        ));
    }
    let mut bytes = Vec::new();
    if io::stdin().take(MAX_INPUT).read_to_end(&mut bytes)? as u64 == MAX_INPUT {
        return Err(CommandError::Failed(
            "standard input is too long to be a list of ids".to_owned(),
        ));
    }
    let text = decode_file(&bytes)
        .map_err(|error| CommandError::Failed(format!("standard input: {error}")))?;
    Ok(text
        .split_whitespace()
        .map(|id| id.trim_matches('"').to_owned())
        .collect())
}
