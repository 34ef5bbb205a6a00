//! The workers' counts of decisions, on their way to the ledger.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::domain::fraud::tally::{Tally, rules};
use crate::domain::risk::Outcome;
use crate::store::decision_log::record::Record;
use crate::store::{Ledger, StoreError};

const SHARDS: usize = 16;

/// Each worker has a shard to itself, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<HashMap<u64, Tally>>);

#[derive(Default)]
pub(super) struct Tallies([Shard; SHARDS]);

impl Tallies {
    pub(super) fn decided(&self, record: &Record<'_>) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
        let fate = match record.outcome {
            _ if record.refused.as_deref() == Some("sign_in_failed") => return,
            _ if record.shadow => "allowed",
            Outcome::Allow | Outcome::Fresh => "allowed",
            Outcome::StepUp | Outcome::Review => "held",
            Outcome::Deny => "denied",
        };
        let Some(Shard(shard)) = self.0.get(OWN.with(|own| *own)) else {
            return;
        };
        let mut shard = shard.lock();
        for rule in rules(&record.reasons) {
            let key = shard
                .hasher()
                .hash_one((&*record.app, &*record.action, rule, fate));
            shard
                .entry(key)
                .or_insert_with(|| Tally::new(&record.app, &record.action, rule, fate, 0))
                .amount += 1;
        }
    }

    /// Counts that cannot be saved are lost: they are for charts, and the metrics have them too.
    pub(super) async fn save(&self, ledger: &Ledger) -> Result<(), StoreError> {
        let mut tallies = Vec::new();
        for Shard(shard) in &self.0 {
            tallies.extend(shard.lock().drain().map(|(_, tally)| tally));
        }
        if tallies.is_empty() {
            return Ok(());
        }
        ledger
            .write(move |tx| tallies.iter().try_for_each(|tally| tx.add_tally(tally)))
            .await
    }
}
