//! `stepgate tokens`.

use serde_json::json;

use super::{Client, CommandError};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// List tokens, without their secrets
    List,
    /// Make a token, and show its secret this once
    Create {
        /// Who has it, as the audit trail will say
        name: String,
        #[arg(long, default_value = "fraud_analyst", value_parser = ["fraud_analyst", "admin", "owner"])]
        role: String,
        /// Limit it to this app; repeatable [default: every app]
        #[arg(long)]
        app: Vec<String>,
        /// The holder's own name in the apps, whose requests it cannot approve; repeatable
        #[arg(long)]
        user: Vec<String>,
        #[arg(long, value_name = "TIME", default_value = "90d")]
        expires_in: String,
    },
    /// End a token and its console sessions
    Revoke { name: String },
}

impl Command {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let token = match self {
            Self::List => {
                let columns = ["name", "role", "apps", "active", "expires_at", "created_by"];
                return client
                    .output
                    .table(&client.get(&["tokens"], &[]).await?, &columns);
            }
            Self::Create {
                name,
                role,
                app,
                user,
                expires_in,
            } => {
                let apps = Some(app).filter(|apps| !apps.is_empty());
                let wanted = json!({"name": name, "role": role, "apps": apps, "users": user, "expires_in": expires_in});
                client.send("POST", &["tokens"], &wanted).await?
            }
            Self::Revoke { name } => {
                client
                    .send("DELETE", &["tokens", &name], &json!({}))
                    .await?
            }
        };
        client.output.record(&token)
    }
}
