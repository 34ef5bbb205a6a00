//! `stepgate holds`.

use serde_json::json;

use super::CommandError;
use super::client::{Client, Paging};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List holds, the newest first; those in review, the oldest first
    List {
        #[arg(long, env = "STEPGATE_APP")]
        app: Option<String>,
        #[arg(long)]
        user: Option<String>,
        /// pending, in_review, verified, released, outcome_unknown, failed, cancelled or expired
        #[arg(long, value_name = "STATE")]
        status: Option<String>,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a hold with its reasons and attempts
    #[command(visible_alias = "show")]
    Get { id: String },
    /// Approve a hold that is in review
    Approve(Review),
    /// Reject a hold that is in review
    Reject(Review),
    /// End a hold, so that it is never sent
    Cancel { id: String },
}

#[derive(clap::Args)]
pub(super) struct Review {
    id: String,
    /// The reason, for the record
    #[arg(long)]
    note: Option<String>,
}

impl Command {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let review = async |action: &str, Review { id, note }| {
            client
                .send(
                    "POST",
                    &["holds", &id, "review"],
                    &json!({"action": action, "note": note}),
                )
                .await
        };
        let hold = match self {
            Self::List {
                app,
                user,
                status,
                paging,
            } => {
                let holds = client
                    .get(
                        &["holds"],
                        &paging.with(&[("app", app), ("user", user), ("state", status)]),
                    )
                    .await?;
                return client.output.table(
                    &holds,
                    &[
                        "id",
                        "created_at",
                        "app",
                        "user",
                        "state",
                        "tier",
                        "score",
                        "description",
                    ],
                );
            }
            Self::Get { id } => client.get(&["holds", &id], &[]).await?,
            Self::Approve(verdict) => review("approve", verdict).await?,
            Self::Reject(verdict) => review("reject", verdict).await?,
            Self::Cancel { id } => {
                client
                    .send("POST", &["holds", &id, "cancel"], &json!({}))
                    .await?
            }
        };
        client.output.record(&hold)
    }
}
