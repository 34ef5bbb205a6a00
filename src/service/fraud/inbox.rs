//! Events and policy changes on their way to the ledger.

use std::collections::hash_map::Entry as Slot;
use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde_json::json;

use super::events;
use crate::domain::audit::{AuditRecord, GATEWAY};
use crate::domain::fraud::event::Event;
use crate::policy::Snapshot;
use crate::store::decision_log::record::Record;
use crate::store::{Ledger, StoreError};

/// Pairs of a user and a rule that may wait. Repeats take no more room.
const MAX_WAITING: usize = 20_000;
const MAX_CHANGES: usize = 4096;
/// Events in one write, which is as long as a hold may have to wait behind them.
const CHUNK: usize = 100;

#[derive(Default)]
pub(super) struct Inbox {
    /// By app, user and rule.
    events: Mutex<HashMap<[String; 3], Event>>,
    lost: AtomicU64,
    versions: Mutex<BTreeMap<String, String>>,
    changes: Mutex<Vec<AuditRecord>>,
    /// Whoever gets this knows that no earlier event is still on its way.
    saving: tokio::sync::Mutex<()>,
}

impl Inbox {
    pub(super) fn decided(&self, record: &Record<'_>) {
        for reason in record.reasons.iter() {
            let Some(severity) = reason.severity else {
                continue;
            };
            let request = events::request_of(record);
            let evidence = reason.evidence.clone();
            self.add(Event::new(
                request,
                &reason.name,
                severity,
                record.flag,
                evidence,
                record.time,
            ));
        }
    }

    fn add(&self, event: Event) {
        let key = [&event.request.app, &event.request.user, &event.rule].map(String::clone);
        let mut events = self.events.lock();
        let has_room = events.len() < MAX_WAITING;
        match events.entry(key) {
            Slot::Occupied(mut waiting) => waiting.get_mut().absorb(&event),
            Slot::Vacant(slot) if has_room => _ = slot.insert(event),
            Slot::Vacant(_) => _ = self.lost.fetch_add(1, Relaxed),
        }
    }

    pub(super) fn policy_loaded(&self, snapshot: &Snapshot) {
        let (mut versions, mut changes) = (self.versions.lock(), self.changes.lock());
        let mut before = std::mem::take(&mut *versions);
        let mut note = |app: &str, from: Option<String>, to: Option<&String>| {
            let entry = AuditRecord::new(
                "policy",
                GATEWAY,
                to.unwrap_or(&snapshot.version),
                json!({"from": from, "to": to}),
            );
            changes.push(entry.about(app, None));
        };
        for app in &snapshot.apps {
            versions.insert(app.name.clone(), app.version.clone());
            match before.remove(&app.name) {
                Some(same) if same == app.version => {}
                old => note(&app.name, old, Some(&app.version)),
            }
        }
        before
            .into_iter()
            .for_each(|(app, old)| note(&app, Some(old), None));
        changes.truncate(MAX_CHANGES);
    }

    /// Saves all that is waiting. What cannot be saved waits for the next time.
    pub(super) async fn save(
        &self,
        ledger: &Ledger,
        policy: &ArcSwap<Snapshot>,
    ) -> Result<(), StoreError> {
        let _saving = self.saving.lock().await;
        let changes = self.changes.lock().clone();
        if let count @ 1.. = changes.len() {
            ledger
                .write(move |tx| changes.into_iter().try_for_each(|entry| tx.audit(entry)))
                .await?;
            self.changes.lock().drain(..count);
        }
        let mut waiting: Vec<_> = std::mem::take(&mut *self.events.lock())
            .into_values()
            .collect();
        waiting.sort_by_key(|event| std::cmp::Reverse((event.time, event.severity)));
        while !waiting.is_empty() {
            let rest = waiting.len().saturating_sub(CHUNK);
            let chunk: Vec<_> = waiting.iter().skip(rest).rev().cloned().collect();
            let policy = policy.load_full();
            let saved = ledger.write(move |tx| {
                for event in chunk {
                    let app = policy.app(&event.request.app);
                    events::store(tx, app.map(|app| &**app), event)?;
                }
                Ok(())
            });
            if let Err(error) = saved.await {
                // A damaged row would fail the same chunk for ever, and hold up all behind it.
                if matches!(error, StoreError::Damaged(_)) {
                    self.lost
                        .fetch_add(waiting.drain(rest..).count() as u64, Relaxed);
                }
                waiting.into_iter().for_each(|event| self.add(event));
                return Err(error);
            }
            waiting.truncate(rest);
        }
        if let lost @ 1.. = self.lost.swap(0, Relaxed) {
            tracing::error!(
                lost,
                "fraud events could not be saved; their decisions are in the decision log"
            );
        }
        Ok(())
    }
}
