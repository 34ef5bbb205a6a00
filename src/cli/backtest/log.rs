//! The gateway's own decision log, as events.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;
use serde::Deserialize;

use super::event::{self, Event, Label, UserBehaviour};
use super::events::{LABEL, Options, Reader};
use crate::domain::risk::agent::Agent;
use crate::domain::token::vault::Vault;
use crate::server::options;
use crate::store::decision_log::record::{self, Record};
use crate::store::decision_log::{self};
use crate::store::postgres::Address;
use crate::store::{folder, ledger};
use crate::table::{Column, Diagnostics, Table};

const DECISION: Column = &["decision", "decisionid"];

/// The file itself, or the log's files in a state folder or its `decisions`.
pub(super) fn files(path: &Path, diagnostics: &mut Diagnostics) -> Vec<PathBuf> {
    if !path.is_dir() {
        return vec![path.to_owned()];
    }
    let inner = path.join(folder::DECISIONS);
    let found = decision_log::files(if inner.is_dir() { &inner } else { path });
    diagnostics.begin(path);
    match &found {
        Ok(files) if files.is_empty() => diagnostics.fatal(0, "this folder has no decision log"),
        Ok(_) => {}
        Err(error) => diagnostics.fatal(0, error),
    }
    found.unwrap_or_default()
}

/// Whether a line is meant as a record, of whatever format.
pub(super) fn is_record(line: &str) -> bool {
    let members = serde_json::from_str::<serde_json::Map<_, _>>(line);
    members.is_ok_and(|members| {
        ["v", "id", "policy"]
            .iter()
            .all(|name| members.contains_key(*name))
    })
}

/// The ledger of a cluster, if the environment names one.
pub(crate) fn cluster() -> Result<Option<Address>, String> {
    options::secret("STEPGATE_POSTGRES")
        .map(|url| Address::parse(&url))
        .transpose()
}

/// The keys of the cluster, or else of the gateway that uses a state folder, which may be running.
pub(crate) fn vault(state: &Path) -> Result<Vault, String> {
    if let Some(address) = cluster()? {
        let cannot_open = |cause: &dyn Display| {
            format!("the log's fields are sealed, and cannot be opened: {cause}")
        };
        let given = options::secret("STEPGATE_MASTER_KEY")
            .ok_or_else(|| cannot_open(&"set STEPGATE_MASTER_KEY"))?;
        let master =
            folder::master_key(state, Some(&given)).map_err(|error| cannot_open(&error))?;
        return ledger::vault_at(&address, &master).map_err(|error| cannot_open(&error));
    }
    let cannot_open = |cause| {
        format!(
            "the log's fields are sealed, and --state {} cannot open them: {cause}",
            state.display()
        )
    };
    let master = folder::master_key(state, options::secret("STEPGATE_MASTER_KEY").as_deref());
    let master = master.map_err(|error| cannot_open(error.to_string()))?;
    ledger::vault_of(&state.join(folder::LEDGER), &master)
        .map_err(|error| cannot_open(error.to_string()))
}

pub(super) struct Log {
    /// By decision, with whether each has been used.
    labels: HashMap<String, (Label, bool)>,
}

impl Log {
    pub(super) fn new(options: &Options, diagnostics: &mut Diagnostics) -> Self {
        let mut labels = HashMap::default();
        let path = options.labels.as_ref();
        let mut table =
            path.and_then(|path| Table::open(path, options.table, &[DECISION, LABEL], diagnostics));
        while let Some(row) = table.as_mut().and_then(|table| table.row(diagnostics)) {
            let id = row.required(DECISION, |id| Ok::<_, &str>(id.to_ascii_lowercase()));
            match id.and_then(|id| Ok((id, row.required(LABEL, Label::parse)?))) {
                Ok((id, label)) => {
                    labels.insert(id, (label, false));
                }
                Err(cause) => diagnostics.fault(row.line, cause),
            }
        }
        Self { labels }
    }

    pub(super) fn finish(self, options: &Options, diagnostics: &mut Diagnostics) {
        let unused = self.labels.values().filter(|(_, is_used)| !is_used).count();
        if let Some(path) = &options.labels
            && unused > 0
        {
            diagnostics.begin(path);
            diagnostics.note(
                "labels",
                0,
                format!("{unused} label(s) are for decisions that are not among the events"),
            );
        }
    }

    pub(super) fn read(&mut self, path: &Path, mut table: Table, reader: &mut Reader<'_>) {
        let around = path.parent().unwrap_or(path).join("..");
        let is_inside = around.join(folder::LEDGER).exists();
        let given = reader.options.state.clone().or(is_inside.then_some(around));
        let vault = vault(&given.unwrap_or_else(|| options::DEFAULT_STATE.into()));
        while let Some((line, text)) = table.line(&mut reader.diagnostics) {
            reader.progress.step();
            let record = match parse(&text) {
                Ok(record) => record,
                Err(cause) => {
                    reader.diagnostics.fault(line, cause);
                    continue;
                }
            };
            match (&record.refused, &vault) {
                _ if reader
                    .apps
                    .first()
                    .is_some_and(|app| app.name != record.app) =>
                {
                    reader.diagnostics.note(
                        "app",
                        line,
                        format_args!("passed over, as for the app `{}`", record.app),
                    );
                }
                (Some(code), _) if code != "sign_in_failed" => {
                    reader.diagnostics.note(
                        "refused",
                        line,
                        format_args!("passed over, as never scored ({code})"),
                    );
                }
                (_, Err(cause)) if record.sealed_fields.is_some() => {
                    return reader.diagnostics.fatal(line, cause);
                }
                _ => match self.event(record, vault.as_ref().ok(), reader) {
                    Ok(event) => reader.events.push(event),
                    Err(cause) => reader.diagnostics.fault(line, cause),
                },
            }
        }
    }

    fn event(
        &mut self,
        record: Record<'_>,
        vault: Option<&Vault>,
        reader: &mut Reader<'_>,
    ) -> Result<Event, String> {
        let action = event::action(reader.apps, &record.action)
            .map_err(|help| format!("`{}`: {help}", record.action))?;
        let given = vault.map_or(Some(Default::default()), |vault| record.fields(vault));
        let mut fields = Vec::new();
        for (name, texts) in
            given.ok_or("its fields were sealed by another gateway; name that one's --state")?
        {
            fields.extend(texts.into_iter().map(|typed| (reader.name(&name), typed)));
        }
        let mut label = None;
        if let Some((given, is_used)) = self.labels.get_mut(&*record.id) {
            *is_used = true;
            label = Some(*given);
        }
        // Client hints are not logged, but the emulator marker found in them is.
        let agent = match record
            .reasons
            .iter()
            .find_map(|reason| reason.evidence.get("marker")?.as_str())
        {
            Some(marker) => Arc::new(Agent::parse(&record.user_agent, marker)),
            None => reader.agent(&record.user_agent),
        };
        Ok(Event {
            credentials: record.credentials,
            time: record.time,
            user: reader.user(&record.user)?,
            action: reader.name(action),
            address: record.ip,
            place: Arc::new(record.place.into_owned()),
            agent,
            device: record.device,
            session: Some(record.session),
            fields: fields.into(),
            engine_verdicts: record.advice.into(),
            label,
            behaviour: UserBehaviour::of(label, record.refused.is_some()),
        })
    }
}

fn parse(line: &str) -> Result<Record<'static>, String> {
    #[derive(Deserialize)]
    struct Version {
        v: u32,
    }
    let record = serde_json::from_str::<Record<'static>>(line);
    let version = record
        .as_ref()
        .map(|record| record.v)
        .or_else(|_| serde_json::from_str(line).map(|Version { v }| v));
    match version {
        Ok(version) if version > record::FORMAT => {
            Err(format!("its format, {version}, is from a newer release"))
        }
        _ => record.map_err(|error| {
            format!(
                "this is not a whole decision (see column {})",
                error.column()
            )
        }),
    }
}
