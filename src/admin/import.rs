//! Adds or updates many users in one step.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::call::{self, Call, Error, Reply};
use super::change::AuditedReply;
use super::users::Update;
use crate::policy::App;
use crate::service::fraud;
use crate::store::{StoreError, Tx};
use crate::table;
use crate::util::text::printable;

const MAX_FAULTS: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Import {
    users: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    /// What messages call this entry, if not its place in the list.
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
    faults: Vec<(u64, String)>,
}

/// A dry run lists the faults. A real one refuses if there is any.
pub(super) async fn users(call: &Call, app: &str) -> AuditedReply {
    call.takes(&["dry_run"])?;
    let is_dry = call
        .choice("dry_run", &[("true", true), ("false", false)])?
        .unwrap_or(false);
    let (app, actor) = (call.app(app)?, call.actor.clone());
    let mut plan = Plan::default();
    (1..)
        .zip(call.json::<Import>()?.users)
        .for_each(|(place, entry)| plan.add(&app, place, entry));
    if is_dry {
        let plan = call
            .shared
            .ledger
            .report(move |tx| plan.apply(tx, &app, true))
            .await?;
        // It tells which users exist, so it is audited too.
        let recorded = call.commit(|_| Ok(())).await?;
        return recorded.reply(|()| plan.report(is_dry));
    }
    let imported = call
        .commit_bulk(move |tx| plan.commit(tx, &app, &actor))
        .await?;
    imported.reply(|plan| plan.report(is_dry))
}

impl Plan {
    fn report(&self, is_dry: bool) -> Reply {
        let faults = self
            .faults
            .iter()
            .take(MAX_FAULTS)
            .map(|(line, cause)| json!({"line": line, "cause": cause}));
        call::ok(&json!({
            "dry_run": is_dry,
            "added": self.added,
            "updated": self.updated,
            "faulty": self.faults.len(),
            "faults": faults.collect::<Vec<_>>(),
        }))
    }

    fn add(&mut self, app: &App, place: u64, mut entry: Entry) {
        let line = entry.line.unwrap_or(place);
        let Some(user) = app.identity.canonical(&entry.user) else {
            return self.faults.push((
                line,
                "a user's name has 1 to 256 bytes and no control characters".to_owned(),
            ));
        };
        if let Some((first, _)) = self.users.get(&user) {
            return self.faults.push((
                line,
                format!(
                    "the user `{}` is also on line {first}",
                    printable(&user, 80)
                ),
            ));
        }
        if let Some(Value::Object(ids)) = entry.update.get_mut("provider_ids") {
            *ids = std::mem::take(ids)
                .into_iter()
                .map(|(name, id)| (provider(app, name), id))
                .collect();
        }
        let update = serde_json::from_value(Value::Object(entry.update));
        self.users.insert(
            user,
            (
                line,
                update
                    .map_err(|error| self.faults.push((line, error.to_string())))
                    .ok(),
            ),
        );
    }

    fn apply(mut self, tx: &mut Tx<'_>, app: &App, is_dry: bool) -> Result<Self, StoreError> {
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
                Err(error) => self.faults.push((line, error.to_string())),
            }
            if !is_dry && self.faults.is_empty() {
                tx.save_factors(&app.name, &user, &factors)?;
            }
        }
        self.faults.sort();
        Ok(self)
    }

    /// Failing undoes whatever was saved.
    fn commit(self, tx: &mut Tx<'_>, app: &App, actor: &str) -> Result<Self, Error> {
        let done = self.apply(tx, app, false)?;
        if let Some((line, cause)) = done.faults.first() {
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
    let alike = providers
        .keys()
        .find(|known| table::key(known) == table::key(&name));
    alike
        .filter(|_| !providers.contains_key(&name))
        .cloned()
        .unwrap_or(name)
}
