//! Whether `backtest` takes time in proportion to its events.
//!
//! `cargo bench --bench backtest [-- EVENTS]` compares EVENTS (1,000,000) with a tenth of them.

#![allow(clippy::unwrap_used, clippy::indexing_slicing)]

mod growth;
#[allow(
    dead_code,
    reason = "only some of the sample's addresses are named here"
)]
#[path = "../../src/cli/demo/places.rs"]
mod places;

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;

use serde_json::json;

const POLICY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/policies/examples/bank.yaml");
/// Each user makes about this many requests a day.
const DAILY: usize = 2;

fn main() -> ExitCode {
    let size = growth::size(1_000_000);
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    fs::write(folder.join("places.mmdb"), places::database(places::SAMPLE)).unwrap();
    let stories = [
        ("the same users for longer", size / 100),
        ("more users for as long", size / 1000),
    ];
    growth::verdict(stories.map(|(story, users_at_first)| {
        write_events(
            &folder.join((size / 10).to_string()),
            size / 10,
            users_at_first.max(1),
        );
        write_events(&folder.join(size.to_string()), size, (size / 100).max(1));
        growth::compare(&format!("events, {story}"), size, |count| {
            let (seconds, out) = growth::time(
                folder,
                &[
                    "backtest",
                    POLICY,
                    &count.to_string(),
                    "--geoip",
                    "places.mmdb",
                ],
            );
            assert!(out.contains(&format!("\n{count} requests by")), "{out}");
            seconds
        })
    }))
}

/// Transfers that are up to a minute out of order. One in a hundred is a thief's, from elsewhere.
fn write_events(path: &Path, count: usize, users: usize) {
    let mut dice = fastrand::Rng::with_seed(1);
    let mut file = BufWriter::new(File::create(path).unwrap());
    let homes = [
        places::LONDON,
        places::PARIS,
        places::BERLIN,
        places::NEW_YORK,
        places::SYDNEY,
    ];
    for place in 0..count {
        let (user, is_fraud) = (dice.usize(..users), dice.u8(..100) == 0);
        let millis =
            1_767_225_600_000 + place * 86_400_000 / (users * DAILY) + dice.usize(..60_000);
        let event = json!({
            "time": jiff::Timestamp::from_millisecond(millis as i64).unwrap(),
            "user": format!("user{user}"),
            "ip": if is_fraud { places::SINGAPORE } else { homes[user % homes.len()] },
            "user_agent": format!("Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/{}.0", 120 + user % 20),
            "device": format!("{user}-{}", if is_fraud { 9 } else { dice.u8(..2) }),
            "action": "transfer",
            "fields": {"amount": 10f64.powf(dice.f64() * 3.0).round(), "to_account": format!("payee{}", dice.u8(..8))},
            "label": if is_fraud { "fraud" } else { "legit" },
        });
        writeln!(file, "{event}").unwrap();
    }
    file.flush().unwrap();
}
