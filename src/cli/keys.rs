//! `stepgate keys`.

use serde_json::json;

use super::CommandError;
use super::client::Client;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the published keys
    List,
    /// Publish new keys and sign with them
    Rotate {
        /// Publish them this long before they sign, for apps that cache the key set
        #[arg(long, value_name = "TIME", default_value = "0s")]
        lead: String,
        /// Keep the old keys published this long after; 0s withdraws a key that has leaked
        #[arg(long, value_name = "TIME", default_value = "24h")]
        overlap: String,
    },
}

impl Command {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let keys = match self {
            Self::List => client.get(&["keys"], &[]).await?,
            Self::Rotate { lead, overlap } => {
                client
                    .send(
                        "POST",
                        &["keys", "rotate"],
                        &json!({"lead": lead, "overlap": overlap}),
                    )
                    .await?
            }
        };
        client.output.table(
            &keys,
            &[
                "kid",
                "algorithm",
                "signing",
                "created_at",
                "published_until",
            ],
        )
    }
}
