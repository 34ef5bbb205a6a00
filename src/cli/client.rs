//! Calls to a running gateway's admin API.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde_json::Value;
use tokio::time::timeout;

use super::CommandError;
use super::output::Output;
use crate::server::options::{self, DEFAULT_ADMIN, DEFAULT_STATE};
use crate::store::folder;
use crate::util::http_client::{self, segment};

const TIMEOUT: Duration = Duration::from_secs(120);

/// A group of commands that talk to the admin API.
#[derive(clap::Args)]
pub(super) struct Remote<C: clap::Subcommand> {
    #[command(subcommand)]
    pub(super) command: C,
    #[command(flatten)]
    pub(super) target: Target,
}

#[derive(clap::Args)]
pub(super) struct Target {
    /// The admin listener, as a URL or an address [default: that of the gateway which uses --state]
    #[arg(
        long,
        global = true,
        env = "STEPGATE_ADMIN_LISTEN",
        value_name = "ADDR",
        visible_alias = "admin"
    )]
    admin_listen: Option<String>,
    /// The gateway's state folder, which has the owner token unless STEPGATE_ADMIN_TOKEN is set
    #[arg(long, global = true, env = "STEPGATE_STATE", value_name = "DIR", default_value = DEFAULT_STATE)]
    state: PathBuf,
    /// Print JSON, for programs
    #[arg(long, global = true, env = "STEPGATE_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    pub(super) json: bool,
}

pub(super) struct Client {
    base: String,
    token: String,
    pub(super) output: Output,
}

impl Target {
    pub(super) fn connect(&self) -> Result<Client, CommandError> {
        let from_state = |name| folder::read(&self.state, name).ok().flatten();
        let address = self
            .admin_listen
            .clone()
            .or_else(|| from_state(folder::ADMIN_URL))
            .unwrap_or(DEFAULT_ADMIN.to_owned());
        let address = options::parse_address(&address).map_or(address, |socket| socket.to_string());
        let base = if address.contains("://") {
            address
        } else {
            format!("http://{address}")
        };
        let token = options::secret("STEPGATE_ADMIN_TOKEN").or_else(|| from_state(folder::ADMIN_TOKEN)).ok_or_else(|| {
            CommandError::NotAllowed(format!(
                "no admin token: set STEPGATE_ADMIN_TOKEN, or point --state at the gateway's folder (tried {})",
                self.state.display()
            ))
        })?;
        Ok(Client {
            base: base.trim_end_matches('/').to_owned(),
            token,
            output: Output { is_json: self.json },
        })
    }
}

impl Client {
    pub(super) async fn get(
        &self,
        path: &[&str],
        query: &[(&str, Option<String>)],
    ) -> Result<Value, CommandError> {
        self.call(self.request("GET", path, query).body(Bytes::new()))
            .await
    }

    pub(super) async fn send(
        &self,
        method: &str,
        path: &[&str],
        body: &Value,
    ) -> Result<Value, CommandError> {
        self.call(
            self.request(method, path, &[])
                .header(CONTENT_TYPE, "application/json")
                .body(body.to_string().into()),
        )
        .await
    }

    /// A request for `/v1/` and these segments, with those query parameters that have a value.
    pub(super) fn request(
        &self,
        method: &str,
        path: &[&str],
        query: &[(&str, Option<String>)],
    ) -> http::request::Builder {
        let path: Vec<_> = path.iter().map(|part| segment(part).to_string()).collect();
        let query: Vec<_> = query
            .iter()
            .filter_map(|(name, value)| Some((*name, value.as_deref()?)))
            .collect();
        let url = format!(
            "{}/v1/{}?{}",
            self.base,
            path.join("/"),
            http_client::form(&query)
        );
        Request::builder()
            .method(method)
            .uri(url.trim_end_matches('?'))
            .header(AUTHORIZATION, format!("Bearer {}", self.token))
    }

    pub(super) async fn call(
        &self,
        request: http::Result<Request<Bytes>>,
    ) -> Result<Value, CommandError> {
        let answer = http_client::call(request, TIMEOUT)
            .await
            .map_err(|error| self.unreachable(error))?;
        self.read(answer.status(), answer.body())
    }

    /// Copies an export to standard output as it arrives.
    pub(super) async fn download(
        &self,
        path: &[&str],
        query: &[(&str, Option<String>)],
    ) -> Result<(), CommandError> {
        let answer = self
            .with_timeout(http_client::open(
                self.request("GET", path, query).body(Bytes::new()),
            ))
            .await?;
        let (head, mut body) = answer.into_parts();
        if !head.status.is_success() {
            let problem = self
                .with_timeout(Limited::new(body, 1 << 20).collect())
                .await?;
            self.read(head.status, &problem.to_bytes())?;
            return Ok(());
        }
        while let Some(frame) = self
            .with_timeout(async { body.frame().await.transpose() })
            .await?
        {
            io::stdout().write_all(&frame.into_data().unwrap_or_default())?;
        }
        Ok(())
    }

    async fn with_timeout<T, E: Display>(
        &self,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, CommandError> {
        timeout(TIMEOUT, step)
            .await
            .map_err(|elapsed| self.unreachable(elapsed))?
            .map_err(|error| self.unreachable(error))
    }

    fn unreachable(&self, error: impl Display) -> CommandError {
        CommandError::Unavailable(format!(
            "cannot reach the admin API at {}: {error}",
            self.base
        ))
    }

    fn read(&self, status: StatusCode, body: &[u8]) -> Result<Value, CommandError> {
        let value: Value = serde_json::from_slice(body).map_err(|_| {
            CommandError::Unavailable(format!(
                "{} does not answer as the admin API does",
                self.base
            ))
        })?;
        let detail = value
            .get("detail")
            .and_then(Value::as_str)
            .unwrap_or("the gateway refused")
            .to_owned();
        match status {
            status if status.is_success() => Ok(value),
            StatusCode::NOT_FOUND => Err(CommandError::NotFound(detail)),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                Err(CommandError::NotAllowed(detail))
            }
            StatusCode::CONFLICT => Err(CommandError::Conflict(detail)),
            status if status.is_server_error() => Err(CommandError::Unavailable(detail)),
            _ => Err(CommandError::Failed(detail)),
        }
    }

    /// The app that was named, or else the only one that the gateway serves.
    pub(super) async fn app(&self, named: Option<&String>) -> Result<String, CommandError> {
        if let Some(name) = named {
            return Ok(name.clone());
        }
        let policy = self.get(&["policy"], &[]).await?;
        let apps = policy
            .get("apps")
            .and_then(Value::as_array)
            .into_iter()
            .flatten();
        match apps
            .filter_map(|app| app.get("app")?.as_str())
            .collect::<Vec<_>>()
            .as_slice()
        {
            [only] => Ok((*only).to_owned()),
            all => Err(CommandError::Failed(format!(
                "say which app with --app: {}",
                all.join(", ")
            ))),
        }
    }
}

/// Which page of a list to show.
#[derive(clap::Args)]
pub(super) struct Paging {
    #[arg(long, default_value = "1", value_name = "N")]
    page: u32,
    #[arg(long, default_value = "50", value_name = "N")]
    page_size: u32,
}

impl Paging {
    pub(super) fn with<'a>(
        &self,
        filters: &[(&'a str, Option<String>)],
    ) -> Vec<(&'a str, Option<String>)> {
        [
            filters,
            &[
                ("page", Some(self.page.to_string())),
                ("page_size", Some(self.page_size.to_string())),
            ],
        ]
        .concat()
    }
}
