//! `stepgate audit`.

use serde_json::{Value, json};

use super::{Client, CommandError, ListOptions, Scope};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// List or export the audit trail
    List(Records),
    /// List or export step-up attempts
    Attempts(Attempts),
    /// Check the whole chain; exit 1 if a record was edited, removed or moved
    Verify {
        /// A checkpoint that was kept elsewhere, which the chain has to pass through
        #[arg(long, value_name = "ID:HASH")]
        checkpoint: Option<String>,
    },
    /// Sign the chain as it is now, and print the checkpoint to keep elsewhere
    Checkpoint,
    /// Look a verification up; exit 1 unless it is fresh
    Verification {
        id: String,
        /// The oldest that counts as fresh [default: its tier's `fresh_for`]
        #[arg(long, value_name = "SECONDS")]
        max_age: Option<String>,
    },
}

#[derive(clap::Args)]
pub(in crate::cli) struct Records {
    #[command(flatten)]
    scope: Scope,
    /// attempt, hold, release, review, factors, policy or admin
    #[arg(long)]
    kind: Option<String>,
    #[command(flatten)]
    listing: ListOptions,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Attempts {
    #[command(flatten)]
    scope: Scope,
    #[arg(long)]
    method: Option<String>,
    #[command(flatten)]
    listing: ListOptions,
}

impl Command {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let check = |answer: Value, member: &str, otherwise: &str| {
            client.output.record(&answer)?;
            let why = answer
                .pointer("/fault/message")
                .and_then(Value::as_str)
                .unwrap_or(otherwise);
            if answer.get(member) != Some(&Value::Bool(true)) {
                return Err(CommandError::Failed(why.to_owned()));
            }
            Ok(())
        };
        match self {
            Self::List(Records {
                scope,
                kind,
                listing,
            }) => {
                let columns = ["id", "time", "kind", "app", "user", "actor", "detail"];
                listing
                    .list(client, &["audit"], scope.with(&[("kind", kind)]), &columns)
                    .await
            }
            Self::Attempts(Attempts {
                scope,
                method,
                listing,
            }) => {
                let columns = [
                    "id", "time", "app", "user", "action", "method", "result", "reason",
                ];
                listing
                    .list(
                        client,
                        &["attempts"],
                        scope.with(&[("method", method)]),
                        &columns,
                    )
                    .await
            }
            Self::Verify { checkpoint } => check(
                client
                    .get(&["audit", "verify"], &[("checkpoint", checkpoint)])
                    .await?,
                "ok",
                "the chain is broken",
            ),
            Self::Checkpoint => client.output.record(
                &client
                    .send("POST", &["audit", "checkpoints"], &json!({}))
                    .await?,
            ),
            Self::Verification { id, max_age } => check(
                client
                    .get(&["verifications", &id], &[("max_age", max_age)])
                    .await?,
                "fresh",
                "it is not fresh",
            ),
        }
    }
}
