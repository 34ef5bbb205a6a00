//! Who the test users are, and how they say so.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use http::header::USER_AGENT;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;

use crate::cli::CommandError;
use crate::cli::load_test::template::Template;
use crate::cli::load_test::user::TestUser;
use crate::cli::load_test::{Kind, Workload};
use crate::server::options::secret;
use crate::util::crypto;

const DEFAULT_USERS: usize = 100;
const MAX_USERS: usize = 200_000;
const PASSWORD: &str = "STEPGATE_LOAD_PASSWORD";
const AGENT: &str = concat!("stepgate-load/", env!("CARGO_PKG_VERSION"));

#[derive(clap::Args)]
#[command(next_help_heading = "Test users")]
#[group(id = "test_users")]
pub(super) struct Users {
    /// Sign each user in with this request, and keep the cookies
    #[arg(long, value_name = "REQUEST", value_parser = Template::parse)]
    pub(super) login: Option<Template>,
    /// Name each user in this header; the gateway has to list this machine as a --trusted-proxy
    #[arg(long, value_name = "NAME")]
    user_header: Option<HeaderName>,
    /// Take the users from JSON Lines of {"user": NAME, "headers": {…}}
    #[arg(long, value_name = "FILE", conflicts_with_all = ["users", "user_prefix"])]
    sessions: Option<PathBuf>,
    /// How many users take turns [default: 100, or as many as the step-ups need]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_USERS as i64))]
    users: Option<u32>,
    /// Their names are this and a number from 1 [default: new in each run, such as load-3fa9c1d2-]
    #[arg(long, value_name = "TEXT")]
    user_prefix: Option<String>,
    /// Add 'Name: value' to every request; repeatable
    #[arg(long, short = 'H', value_name = "LINE", value_parser = parse_header)]
    header: Vec<(HeaderName, HeaderValue)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Session {
    user: String,
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

fn parse_header(line: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    line.split_once(':')
        .and_then(|(name, value)| header(name, value))
        .ok_or("expected a header, such as 'Name: value'")
}

fn header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    Some((
        name.parse().ok()?,
        HeaderValue::from_bytes(value.trim().as_bytes()).ok()?,
    ))
}

impl Users {
    /// There have to be `needed` at least, for the step-ups' codes.
    pub(super) fn build(
        &self,
        needed: usize,
        workloads: &[Workload],
    ) -> Result<Vec<TestUser>, CommandError> {
        let refuse = |help: String| Err(CommandError::Failed(help));
        let is_identified =
            self.login.is_some() || self.user_header.is_some() || self.sessions.is_some();
        if !is_identified
            && workloads
                .iter()
                .any(|workload| workload.kind != Kind::Unguarded)
        {
            return refuse(
                "guarded requests need users: give --login, --user-header or --sessions".to_owned(),
            );
        }
        let password = secret(PASSWORD);
        if password.is_none()
            && workloads
                .iter()
                .map(|workload| &workload.request)
                .chain(&self.login)
                .any(Template::needs_password)
        {
            return refuse(format!(
                "a request has {{password}}, but {PASSWORD} is not set"
            ));
        }
        let sessions = self
            .sessions
            .as_deref()
            .map_or_else(|| Ok(self.numbered(needed)), read_sessions)?;
        if sessions.len() < needed {
            return refuse(format!(
                "that many step-ups need {needed} users, not {}: each has one TOTP code in 30 seconds",
                sessions.len()
            ));
        }
        let password = Rc::from(password.unwrap_or_default());
        let user = |(index, session): (usize, Session)| {
            let headers = self.headers(&session).ok_or_else(|| {
                CommandError::Failed(format!(
                    "the name or a header of the user `{}` cannot be sent",
                    session.user
                ))
            })?;
            Ok(TestUser::new(
                index,
                session.user,
                Rc::clone(&password),
                headers,
            ))
        };
        sessions.into_iter().enumerate().map(user).collect()
    }

    /// New names have no history, so that an earlier run's devices and totals raise no score.
    fn numbered(&self, needed: usize) -> Vec<Session> {
        let count = self
            .users
            .map_or(needed.clamp(DEFAULT_USERS, MAX_USERS), |count| {
                count as usize
            });
        let prefix = self
            .user_prefix
            .clone()
            .unwrap_or_else(|| format!("load-{}-", hex::encode(crypto::random::<4>())));
        (1..=count)
            .map(|number| Session {
                user: format!("{prefix}{number}"),
                headers: BTreeMap::new(),
            })
            .collect()
    }

    fn headers(&self, session: &Session) -> Option<HeaderMap> {
        let mut headers: HeaderMap = self.header.iter().cloned().collect();
        let named = self
            .user_header
            .iter()
            .map(|name| (name.as_str(), &session.user));
        for (name, value) in named.chain(
            session
                .headers
                .iter()
                .map(|(name, value)| (name.as_str(), value)),
        ) {
            let (name, value) = header(name, value)?;
            headers.insert(name, value);
        }
        headers
            .entry(USER_AGENT)
            .or_insert(HeaderValue::from_static(AGENT));
        Some(headers)
    }
}

/// The file holds credentials, so no message quotes from it.
fn read_sessions(path: &Path) -> Result<Vec<Session>, CommandError> {
    let text = super::read_file(path)?;
    let mut names = HashSet::new();
    let session = |(number, line): (u64, &str)| {
        let error_with =
            |help| CommandError::Failed(format!("{}, line {number}: {help}", path.display()));
        let session: Session = serde_json::from_str(line)
            .map_err(|_| error_with(r#"expected {"user": NAME, "headers": {NAME: VALUE}}"#))?;
        if !names.insert(session.user.clone()) {
            return Err(error_with("this user is on an earlier line"));
        }
        Ok(session)
    };
    let lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let sessions: Vec<_> = lines
        .take(MAX_USERS + 1)
        .map(session)
        .collect::<Result<_, _>>()?;
    match sessions.len() {
        1..=MAX_USERS => Ok(sessions),
        _ => Err(CommandError::Failed(format!(
            "{} has to have from 1 to {MAX_USERS} users",
            path.display()
        ))),
    }
}
