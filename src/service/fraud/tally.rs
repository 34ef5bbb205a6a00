//! Counts of what becomes of guarded requests, for the overview.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::domain::hold::{Hold, Kind, State};
use crate::domain::risk::{Outcome, Reason};
use crate::server::node::Node;
use crate::store::decision_log::record::Record;
use crate::store::{StoreError, Tx};

/// A held request is counted again when it ends, as passed, abandoned or failed.
pub(crate) const FATES: [&str; 6] = ["allowed", "held", "denied", "passed", "abandoned", "failed"];
const SHARDS: usize = 16;

/// Every name in it comes from the policy, which bounds how many there are.
pub(crate) struct Tally {
    pub(crate) app: String,
    pub(crate) action: String,
    pub(crate) rule: String,
    pub(crate) fate: &'static str,
    pub(crate) amount: i64,
}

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
        let Some(Shard(shard)) = self.0.get(OWN.with(|own| *own)) else { return };
        let mut shard = shard.lock();
        for rule in rules(&record.reasons) {
            let key = shard.hasher().hash_one((&*record.app, &*record.action, rule, fate));
            shard.entry(key).or_insert_with(|| Tally::new(&record.app, &record.action, rule, fate, 0)).amount += 1;
        }
    }
}

impl Tally {
    fn new(app: &str, action: &str, rule: &str, fate: &'static str, amount: i64) -> Self {
        Self { app: app.to_owned(), action: action.to_owned(), rule: rule.to_owned(), fate, amount }
    }
}

/// The empty name stands for the request itself.
fn rules(reasons: &[Reason]) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(reasons.iter().map(|reason| reason.name.as_str()))
}

pub(super) fn hold_changed(tx: &mut Tx<'_>, hold: &Hold) -> Result<(), StoreError> {
    let about = &hold.about;
    let fate = match hold.state(tx.now) {
        _ if about.kind == Kind::Account => return Ok(()),
        State::Released => "passed",
        State::Cancelled | State::Expired => "abandoned",
        State::Failed => "failed",
        State::Pending | State::InReview | State::Verified | State::OutcomeUnknown => return Ok(()),
    };
    rules(&about.reasons).try_for_each(|rule| tx.add_tally(&Tally::new(&about.app, &about.action, rule, fate, 1)))
}

/// Counts that cannot be saved are lost: they are for charts, and the metrics have them too.
pub(crate) async fn save(node: &Node) -> Result<(), StoreError> {
    let mut tallies = Vec::new();
    for Shard(shard) in &node.desk.tallies.0 {
        tallies.extend(shard.lock().drain().map(|(_, tally)| tally));
    }
    if tallies.is_empty() {
        return Ok(());
    }
    node.ledger.write(move |tx| tallies.iter().try_for_each(|tally| tx.add_tally(tally))).await
}
