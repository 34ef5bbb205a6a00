//! Several nodes on PostgreSQL.

mod bursts;
mod contract;
mod following;
mod nodes;
mod outages;
mod relay;
mod sessions;
mod start_up;

use std::time::Duration;

use crate::support::{BANK, Client, Gateway, Message, Mock, Stores, eventually};

/// What a change is promised to need at most, to reach every node.
const ONE_SECOND: Duration = Duration::from_secs(1);

/// [`BANK`], with verifications that stay fresh.
fn lasting() -> String {
    BANK.replace("fresh_for: 0s", "fresh_for: 60m")
}

fn node(stores: &Stores, policy: &str, app: &Mock) -> Gateway {
    Gateway::with(policy)
        .upstream(&app.url())
        .on(stores)
        .start()
}

/// Repeats a form post for as long as a store is away.
#[track_caller]
fn patiently(client: &mut Client, target: &str, form: &str) -> Message {
    eventually("the stores", || {
        Some(client.post(target, form)).filter(|answer| answer.status != 503)
    })
}
