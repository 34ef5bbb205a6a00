//! `stepgate fraud`, `audit` and `tokens`.

mod audit;
mod fraud;
mod tokens;

use super::CommandError;
use super::client::{Client, Paging, Remote};
use crate::util::clock::{Time, parse_duration};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List and review fraud events
    Fraud(Remote<fraud::Command>),
    /// Read, export and verify the audit trail
    Audit(Remote<audit::Command>),
    /// Make and revoke tokens for the admin API and the console
    Tokens(Remote<tokens::Command>),
}

impl Command {
    pub(super) async fn run(self) -> Result<(), CommandError> {
        match self {
            Self::Fraud(remote) => remote.command.run(&remote.target.connect()?).await,
            Self::Audit(remote) => remote.command.run(&remote.target.connect()?).await,
            Self::Tokens(remote) => remote.command.run(&remote.target.connect()?).await,
        }
    }
}

type Parameters = Vec<(&'static str, Option<String>)>;

#[derive(clap::Args)]
struct Scope {
    #[arg(long, env = "STEPGATE_APP")]
    app: Option<String>,
    #[arg(long)]
    user: Option<String>,
    /// A date, a time, or how long ago, such as 24h
    #[arg(long, value_name = "WHEN")]
    from: Option<String>,
    /// The same; a date takes in its whole day
    #[arg(long, value_name = "WHEN")]
    to: Option<String>,
}

impl Scope {
    fn with(self, more: &[(&'static str, Option<String>)]) -> Parameters {
        let when = |text: String| {
            parse_duration(&text).map_or(text, |ago| (Time::now() - ago).to_string())
        };
        let own = [
            ("app", self.app),
            ("user", self.user),
            ("from", self.from.map(when)),
            ("to", self.to.map(when)),
        ];
        [&own, more].concat()
    }
}

#[derive(clap::Args)]
struct ListOptions {
    #[command(flatten)]
    paging: Paging,
    /// Export every match, the oldest first, rather than show a page
    #[arg(long, value_parser = ["csv", "jsonl"])]
    format: Option<String>,
}

impl ListOptions {
    async fn list(
        self,
        client: &Client,
        path: &[&str],
        mut filters: Parameters,
        columns: &[&str],
    ) -> Result<(), CommandError> {
        if self.format.is_some() {
            filters.push(("format", self.format));
            return client.download(path, &filters).await;
        }
        client.output.table(
            &client.get(path, &self.paging.with(&filters)).await?,
            columns,
        )
    }
}
