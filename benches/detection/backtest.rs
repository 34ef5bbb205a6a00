//! Has the built binary score the visits.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::places::{self, Network};
use crate::traffic::Visit;
use crate::world::{CITIES, COUNTRIES, PREFIX, PROVIDERS, Pool};

/// The signal always fires, so that its bits are in the evidence, and every visit is stepped up.
/// A good visit passes and teaches, and an attacker's does not: just what the baseline learns from.
const POLICY: &str = "
version: 1
app: bench
public_url: https://bench.example
upstream: http://127.0.0.1:1
identity: { header: X-User }
tiers: { high: { score: 50, verify: [totp], fresh_for: 0s } }
attempts: { max: 100 }
signals: { unfamiliar: { score: 100, threshold: -100 } }
routes: [{ action: visit, match: GET /account }]
";

/// A Monday, in seconds.
const START: i64 = 1_767_571_200;

/// The bits of `unfamiliar` for each visit, or nothing for a user's first.
pub(crate) fn scores(visits: &[Visit], with_cookies: bool) -> Vec<Option<f64>> {
    let folder = tempfile::tempdir().unwrap();
    let events: String = visits
        .iter()
        .map(|visit| format!("{}\n", event(visit, with_cookies)))
        .collect();
    fs::write(folder.path().join("events.jsonl"), events).unwrap();
    fs::write(folder.path().join("policy.yaml"), POLICY).unwrap();
    fs::write(folder.path().join("places.mmdb"), atlas()).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_stepgate"))
        .args([
            "backtest",
            "policy.yaml",
            "events.jsonl",
            "--geoip",
            "places.mmdb",
            "--format",
            "jsonl",
        ])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let bits = |line| {
        serde_json::from_str::<Value>(line).unwrap()["reasons"][0]["evidence"]["bits"].as_f64()
    };
    str::from_utf8(&output.stdout)
        .unwrap()
        .lines()
        .map(bits)
        .collect()
}

fn event(visit: &Visit, with_cookies: bool) -> Value {
    let mut event = json!({
        "time": jiff::Timestamp::from_second(START + (visit.day * 86_400.0) as i64).unwrap(),
        "user": format!("user{}", visit.user),
        "ip": visit.line.address,
        "user_agent": visit.user_agent,
        "action": "visit",
        "label": if visit.attacker.is_some() { "fraud" } else { "legit" },
    });
    if with_cookies {
        event["device"] = format!("d{:x}", visit.cookie).into();
    }
    event
}

fn atlas() -> Vec<u8> {
    let pools = (0..COUNTRIES.len() * CITIES * PROVIDERS).map(|index| {
        let pool = Pool {
            country: index / PROVIDERS / CITIES,
            city: index / PROVIDERS % CITIES,
            provider: index % PROVIDERS,
        };
        (
            pool,
            pool.first().to_string(),
            format!("City {}", pool.city),
        )
    });
    let pools: Vec<_> = pools.collect();
    let entries = pools.iter().map(|(pool, address, city)| Network {
        address,
        prefix: PREFIX,
        country: COUNTRIES[pool.country],
        city,
        asn: pool.asn(),
        ..Network::default()
    });
    places::database(
        &entries
            .chain(places::SAMPLE.iter().copied())
            .collect::<Vec<_>>(),
    )
}
