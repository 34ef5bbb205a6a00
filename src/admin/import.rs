//! Adds or updates many users in one step.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::call::{self, Call, Reply};
use super::change::AuditedReply;
use super::error::Error;
use super::users::Update;
use crate::policy::App;
use crate::service::fraud;
use crate::store::{StoreError, Tx};
use crate::table;
use crate::util::text::printable;

const MAX_ERRORS: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Import {
    users: Vec<ImportRow>,
}

#[derive(Deserialize)]
#[serde(expecting = "struct Entry")] // Clients see this text in errors.
struct ImportRow {
    /// The line number to use in errors. The default is its position in the list.
    line: Option<u64>,
    user: String,
    #[serde(flatten)]
    update: Map<String, Value>,
}

#[derive(Default)]
struct Plan {
    /// By name, which is also the quickest order to write in.
    users: BTreeMap<String, (u64, Option<Update>)>,
    added: u64,
    updated: u64,
    errors: Vec<(u64, String)>,
}

/// A dry run lists the errors. A real import fails if there is any.
pub(super) async fn users(call: &Call, app: &str) -> AuditedReply {
    call.takes(&["dry_run"])?;
    let is_dry_run = call
        .choice("dry_run", &[("true", true), ("false", false)])?
        .unwrap_or(false);
    let app = call.app(app)?;
    let actor = call.actor.clone();
    let mut plan = Plan::default();
    for (position, row) in (1..).zip(call.json::<Import>()?.users) {
        plan.add(&app, position, row);
    }
    if is_dry_run {
        let plan = call
            .shared
            .ledger
            .report(move |tx| plan.apply(tx, &app, true))
            .await?;
        // It tells which users exist, so it is audited too.
        let recorded = call.commit(|_| Ok(())).await?;
        return recorded.reply(|()| plan.report(is_dry_run));
    }
    let imported = call
        .commit_bulk(move |tx| plan.commit(tx, &app, &actor))
        .await?;
    imported.reply(|plan| plan.report(is_dry_run))
}

impl Plan {
    fn report(&self, is_dry_run: bool) -> Reply {
        let errors = self
            .errors
            .iter()
            .take(MAX_ERRORS)
            .map(|(line, cause)| json!({"line": line, "cause": cause}));
        call::ok(&json!({
            "dry_run": is_dry_run,
            "added": self.added,
            "updated": self.updated,
            "faulty": self.errors.len(),
            "faults": errors.collect::<Vec<_>>(),
        }))
    }

    fn add(&mut self, app: &App, position: u64, mut row: ImportRow) {
        let line = row.line.unwrap_or(position);
        let Some(user) = app.identity.canonical(&row.user) else {
            let cause = "a user's name has 1 to 256 bytes and no control characters";
            self.errors.push((line, cause.to_owned()));
            return;
        };
        if let Some((first, _)) = self.users.get(&user) {
            let cause = format!(
                "the user `{}` is also on line {first}",
                printable(&user, 80)
            );
            self.errors.push((line, cause));
            return;
        }
        if let Some(Value::Object(ids)) = row.update.get_mut("provider_ids") {
            *ids = std::mem::take(ids)
                .into_iter()
                .map(|(name, id)| (provider(app, name), id))
                .collect();
        }
        let update = match serde_json::from_value(Value::Object(row.update)) {
            Ok(update) => Some(update),
            Err(error) => {
                self.errors.push((line, error.to_string()));
                None
            }
        };
        self.users.insert(user, (line, update));
    }

    fn apply(mut self, tx: &mut Tx<'_>, app: &App, is_dry_run: bool) -> Result<Self, StoreError> {
        for (user, (line, update)) in std::mem::take(&mut self.users) {
            let Some(update) = update else { continue };
            let known = tx.factors(&app.name, &user)?;
            let count = if known.is_some() {
                &mut self.updated
            } else {
                &mut self.added
            };
            let mut factors = known.unwrap_or_default();
            match update.apply(&mut factors) {
                Ok(()) => *count += 1,
                Err(error) => self.errors.push((line, error.to_string())),
            }
            if !is_dry_run && self.errors.is_empty() {
                tx.save_factors(&app.name, &user, &factors)?;
            }
        }
        self.errors.sort();
        Ok(self)
    }

    /// Failing undoes whatever was saved.
    fn commit(self, tx: &mut Tx<'_>, app: &App, actor: &str) -> Result<Self, Error> {
        let done = self.apply(tx, app, false)?;
        if let Some((line, cause)) = done.errors.first() {
            let help = format!(
                "line {line}: {cause}; nothing was imported, and a dry run lists every fault"
            );
            return Err(Error::invalid("users", help));
        }
        let change = format!("import: {} added, {} updated", done.added, done.updated);
        fraud::factors_changed(tx, app, "", actor, &change)?;
        Ok(done)
    }
}

/// The policy's own spelling of a provider that a heading names.
fn provider(app: &App, name: String) -> String {
    let providers = &app.step_up.biometrics;
    if providers.contains_key(&name) {
        return name;
    }
    let alike = providers
        .keys()
        .find(|known| table::key(known) == table::key(&name));
    alike.cloned().unwrap_or(name)
}
