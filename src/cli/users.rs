//! `stepgate users`.

use std::io::{self, Write};

use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;
use serde_json::{Value, json};

use super::CommandError;
use super::client::{Client, Paging};
use crate::domain::factors::totp::Totp;
use crate::util::text::printable;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Give a user a new authenticator secret, and show it as a QR code
    #[command(alias = "enroll")]
    Enrol {
        #[command(flatten)]
        who: UserArgs,
        /// Also set the address for codes and notices
        #[arg(long)]
        email: Option<String>,
    },
    /// Set a user's address, or their id at a provider
    Set {
        #[command(flatten)]
        who: UserArgs,
        #[arg(long)]
        email: Option<String>,
        /// Repeatable
        #[arg(long, value_name = "PROVIDER=ID", value_parser = pair)]
        provider_id: Vec<(String, String)>,
    },
    /// List users
    List {
        #[arg(long, env = "STEPGATE_APP")]
        app: Option<String>,
        /// Only those who have no factor
        #[arg(long)]
        not_enrolled: bool,
        #[command(flatten)]
        paging: Paging,
    },
    /// Show a user's factors, without their secrets
    #[command(visible_alias = "show")]
    Get(UserArgs),
    /// Add or update users from CSV or JSON Lines: all rows, or none
    Import(super::import::Import),
    /// End a lockout
    Unlock(UserArgs),
    /// Make a one-time code with which a user can add a factor
    Invite {
        #[command(flatten)]
        who: UserArgs,
        #[arg(long, value_name = "TIME", default_value = "7d")]
        expires_in: String,
    },
    /// Remove a user's factors, keeping their address
    Reset(UserArgs),
    /// Print all that is stored about a user, as JSON
    Export(UserArgs),
    /// Remove all that is stored about a user
    Erase(UserArgs),
}

#[derive(clap::Args)]
pub(super) struct UserArgs {
    user: String,
    /// Needed where the gateway serves several apps
    #[arg(long, env = "STEPGATE_APP")]
    app: Option<String>,
}

impl UserArgs {
    async fn call(
        &self,
        client: &Client,
        method: &str,
        step: &[&str],
        body: &Value,
    ) -> Result<Value, CommandError> {
        let app = client.app(self.app.as_ref()).await?;
        client
            .send(
                method,
                &[&["apps", &app, "users", &self.user], step].concat(),
                body,
            )
            .await
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected PROVIDER=ID")
}

/// An object of those members that have a value, since a null would remove what is there.
fn given<const N: usize>(members: [(&str, Value); N]) -> Value {
    members
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .collect()
}

impl Command {
    pub(super) async fn run(self, client: &Client) -> Result<(), CommandError> {
        let none = json!({});
        let user = match self {
            Self::Enrol { who, email } => return enrol(client, &who, email).await,
            Self::Import(import) => return import.run(client).await,
            Self::List {
                app,
                not_enrolled,
                paging,
            } => {
                let query = paging.with(&[("enrolled", not_enrolled.then(|| "false".to_owned()))]);
                let users = client
                    .get(&["apps", &client.app(app.as_ref()).await?, "users"], &query)
                    .await?;
                return client.output.table(
                    &users,
                    &["user", "email", "enrolled", "totp", "locked_until"],
                );
            }
            Self::Set {
                who,
                email,
                provider_id,
            } => {
                who.call(
                    client,
                    "PUT",
                    &[],
                    &given([
                        ("email", json!(email)),
                        ("provider_ids", provider_id.into_iter().collect()),
                    ]),
                )
                .await?
            }
            Self::Get(who) => who.call(client, "GET", &[], &none).await?,
            Self::Invite { who, expires_in } => {
                who.call(
                    client,
                    "POST",
                    &["invite"],
                    &json!({"expires_in": expires_in}),
                )
                .await?
            }
            Self::Reset(who) => who.call(client, "POST", &["reset"], &none).await?,
            Self::Export(who) => {
                return Ok(writeln!(
                    io::stdout(),
                    "{:#}",
                    who.call(client, "GET", &["export"], &none).await?
                )?);
            }
            Self::Erase(who) => who.call(client, "DELETE", &[], &none).await?,
            Self::Unlock(who) => who.call(client, "POST", &["unlock"], &none).await?,
        };
        client.output.record(&user)
    }
}

async fn enrol(client: &Client, who: &UserArgs, email: Option<String>) -> Result<(), CommandError> {
    let totp = Totp::generate();
    let saved = who
        .call(
            client,
            "PUT",
            &[],
            &given([
                ("email", json!(email)),
                ("totp_secret", json!(totp.base32())),
            ]),
        )
        .await?;
    let [app, user] =
        ["app", "user"].map(|name| saved.get(name).and_then(Value::as_str).unwrap_or_default());
    let url = totp.url(app, user);
    if client.output.is_json {
        return client.output.record(
            &json!({"app": app, "user": user, "totp_secret": totp.base32(), "otpauth_url": url}),
        );
    }
    let code = QrCode::new(&url).map_err(|error| CommandError::Failed(error.to_string()))?;
    // Terminals are mostly dark, and a scanner needs dark modules on a light ground.
    let picture = code
        .render::<Dense1x2>()
        .dark_color(Dense1x2::Light)
        .light_color(Dense1x2::Dark)
        .build();
    let user = printable(user, 80);
    Ok(writeln!(
        io::stdout(),
        "Scan this with {user}'s authenticator app. It is not shown again.\n\n{picture}\n\nSecret: {}\n{url}",
        totp.base32()
    )?)
}
