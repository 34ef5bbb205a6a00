//! `stepgate explain`.

use std::collections::HashSet;
use std::fmt::Display;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::request::Parts;

use super::{CommandError, Places};
use crate::cli::backtest::event::{self, Event};
use crate::cli::backtest::events::{self, Reader};
use crate::cli::backtest::explain::Explanation;
use crate::cli::backtest::{self, Simulator, log, request};
use crate::domain::risk::agent::Agent;
use crate::inspect::field::Typed;
use crate::policy::identity::CredentialKind;
use crate::policy::{App, Loader};
use crate::providers::geoip::Atlas;
use crate::server::options::DEFAULT_STATE;
use crate::store::decision_log::record::{DecisionId, Record};
use crate::store::ledger::decisions;
use crate::store::{decision_log, folder};
use crate::util::clock::Time;
use crate::util::text::suggest;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").args(["decision", "action", "request"]).required(true))]
pub(in crate::cli) struct Explain {
    /// A policy file, or a folder of them; a recorded decision can do without
    #[arg(env = "STEPGATE_POLICY", required_unless_present = "decision")]
    policy: Option<PathBuf>,
    /// A recorded decision, by the id in Stepgate-Decision
    #[arg(long, value_name = "ID", value_parser = |id: &str| DecisionId::parse(id).ok_or("expected 24 hex digits"))]
    decision: Option<DecisionId>,
    /// A made-up request for this action
    #[arg(long)]
    action: Option<String>,
    /// A made-up request, such as "POST /transfer"
    #[arg(long, value_name = "LINE", value_parser = request::head)]
    request: Option<Parts>,
    /// Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = field)]
    field: Vec<(String, String)>,
    #[arg(long)]
    user: Option<String>,
    #[arg(long, value_name = "ADDRESS", value_parser = events::address)]
    ip: Option<IpAddr>,
    #[arg(long, value_name = "TEXT")]
    user_agent: Option<String>,
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// The kind of credential that it comes with, such as `header`; repeatable [default: the policy's usual one]
    #[arg(long, value_name = "KIND", value_parser = credential)]
    credential: Vec<CredentialKind>,
    /// In RFC 3339 [default: now]
    #[arg(long)]
    time: Option<Time>,
    /// Earlier events, in any form that `backtest` reads; repeatable
    #[arg(long, value_name = "EVENTS")]
    history: Vec<PathBuf>,
    /// Needed where the folder has several apps
    #[arg(long, env = "STEPGATE_APP")]
    app: Option<String>,
    /// Print JSON, for programs
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    places: Places,
    #[command(flatten)]
    reading: events::Options,
}

/// Looks in the cluster's decision log if there is one, or else in the state folder's.
fn find(state: &Path, id: DecisionId) -> Result<Record<'static>, CommandError> {
    let missing = |place: &dyn Display| {
        CommandError::NotFound(format!("there is no decision {} in {place}", id.text()))
    };
    if let Some(address) = log::cluster().map_err(CommandError::Failed)? {
        let found = decisions::find_at(&address, id)
            .map_err(|error| CommandError::Failed(error.to_string()))?;
        return found.ok_or_else(|| missing(&"the cluster's log"));
    }
    let log = state.join(folder::DECISIONS);
    let unreadable = |error| {
        CommandError::Failed(format!(
            "cannot read {}: {error}; see --state",
            log.display()
        ))
    };
    decision_log::find(&log, id)
        .map_err(unreadable)?
        .ok_or_else(|| missing(&log.display()))
}

fn field(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("expected NAME=VALUE")
}

fn credential(text: &str) -> Result<CredentialKind, String> {
    let names = CredentialKind::NAMES;
    let found = names.iter().find(|(name, _)| *name == text);
    found
        .map(|(_, kind)| *kind)
        .ok_or_else(|| suggest(text, names.map(|(name, _)| name)))
}

impl Explain {
    pub(super) fn run(self) -> Result<(), CommandError> {
        let explanation = match (self.decision, &self.policy) {
            (Some(id), _) => Some(self.recorded(id)?),
            (None, path) => self.synthetic(path.as_deref().unwrap_or(Path::new(".")))?,
        };
        let mut stdout = io::stdout().lock();
        Ok(match explanation {
            Some(explanation) if self.json => {
                writeln!(stdout, "{}", serde_json::json!(explanation))
            }
            Some(explanation) => explanation.write(&mut stdout),
            None if self.json => writeln!(stdout, r#"{{"outcome":"unguarded"}}"#),
            None => writeln!(
                stdout,
                "unguarded: no route matches this request, so it passes with no score"
            ),
        }?)
    }

    fn recorded(&self, id: DecisionId) -> Result<Explanation, CommandError> {
        let state = self
            .reading
            .state
            .as_deref()
            .unwrap_or(Path::new(DEFAULT_STATE));
        let record = find(state, id)?;
        let loaded = self
            .policy
            .as_deref()
            .map(Loader::open)
            .transpose()
            .map_err(CommandError::InvalidPolicy)?;
        let app = loaded
            .as_ref()
            .and_then(|(_, snapshot)| snapshot.app(&record.app));
        if loaded.is_some() && app.is_none_or(|app| app.version != record.policy) {
            writeln!(
                io::stderr(),
                "warning: another version of the policy decided this, so only what fired is shown"
            )?;
        }
        let opened = log::vault(state).and_then(|it| {
            record
                .fields(&it)
                .ok_or("another key sealed the fields".into())
        });
        if let Err(cause) = &opened
            && record.sealed_fields.is_some()
        {
            writeln!(io::stderr(), "warning: {cause}")?;
        }
        let join = |texts: Vec<Typed>| {
            texts
                .into_iter()
                .map(|typed| typed.text)
                .collect::<Vec<_>>()
                .join(" / ")
        };
        let fields = opened
            .unwrap_or_default()
            .into_iter()
            .map(|(name, texts)| (name, join(texts)));
        Ok(Explanation::recorded(
            &record,
            app.map(|app| &**app),
            fields.collect(),
        ))
    }

    fn synthetic(&self, path: &Path) -> Result<Option<Explanation>, CommandError> {
        let app = Arc::new(backtest::load(path, self.app.as_deref())?);
        let atlas = self.places.open()?;
        let event = self.event(&app, &atlas).map_err(CommandError::Failed)?;
        let apps = [&*app];
        let Reader {
            mut events,
            diagnostics,
            ..
        } = Reader::read(&self.history, &apps, &atlas, &self.reading);
        super::check_diagnostics(&diagnostics, false)?;
        super::warn(&app, &atlas, false)?;
        events.retain(|earlier| earlier.time <= event.time);
        events.sort_by_key(|earlier| earlier.time);
        let mut simulator = Simulator::new(&app);
        for earlier in &events {
            simulator.simulate(earlier, &earlier.matches(&app), |_| ());
        }
        let matches = request::matches(&app, &event, self.request.as_ref());
        let matches = matches.map_err(|cause| {
            CommandError::Failed(format!("the gateway would refuse this request: {cause}"))
        })?;
        Ok(Explanation::synthetic(&mut simulator, &event, &matches))
    }

    fn event(&self, app: &App, atlas: &Atlas) -> Result<Event, String> {
        let mut event = Event::synthetic(self.time.unwrap_or_else(Time::now));
        if let Some(name) = &self.action {
            event.action = event::action(&[app], name)
                .map_err(|help| format!("`{name}`: {help}"))?
                .into();
            let mut seen = HashSet::new();
            for (name, _) in &self.field {
                if !seen.insert(name) {
                    return Err(format!("--field gives `{name}` twice; give it once"));
                }
                request::declared(app, &event.action, name)
                    .map_err(|help| format!("no field `{name}`; {help}"))?;
            }
        }
        if let Some(name) = &self.user {
            event.user = app
                .identity
                .canonical(name)
                .ok_or("--user takes a name of 1 to 256 bytes")?
                .into();
        }
        if let Some(text) = &self.user_agent {
            event.agent = Arc::new(Agent::parse(text, ""));
        }
        if !self.credential.is_empty() {
            event.credentials = self.credential.iter().copied().collect();
        }
        event.address = self.ip.unwrap_or(event.address);
        event.place = Arc::new(atlas.locate(event.address));
        event.device = event::identify(self.device.as_deref(), &event.agent);
        event.fields = self
            .field
            .iter()
            .map(|(name, text)| (name.as_str().into(), Typed::text(text)))
            .collect();
        Ok(event)
    }
}
