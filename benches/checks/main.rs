//! What pending biometric checks cost in memory, and how hard they are polled.
//!
//! `cargo bench --bench checks -- [CHECKS [SECONDS]]` starts the checks at three doubles that never
//! finish them, and then watches. The starts use up the first minute's allowance.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

#[path = "../../tests/it"]
#[allow(
    dead_code,
    unused_imports,
    reason = "the harness has more than this benchmark needs"
)]
mod it {
    pub(crate) mod services;
    pub(crate) mod support;
}

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::json;

use self::it::services;
use self::it::support::{Gateway, Mock, Reply};

/// A name, the rest of its entry, and its calls a minute. PrivateID gives no figure, so that is our default.
const PROVIDERS: [(&str, &str, usize); 3] = [
    (
        "facesign-test",
        "type: facesign, api_key: sk_test_key, webhook_secret: secret",
        100,
    ),
    (
        "facesign-prod",
        "type: facesign, api_key: sk_prod_key, webhook_secret: secret",
        1000,
    ),
    ("privateid", "type: privateid, api_key: key", 120),
];
const POLICY: &str = "version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { header: X-Remote-User }
hold: { expires: 1h }
tiers: { high: { score: 75, verify: [facesign-test, facesign-prod, privateid] } }
routes: [{ action: transfer, match: POST /transfer, at_least: high }]
providers:
";

struct Vendor {
    server: Mock,
    polls: Arc<Mutex<Vec<Instant>>>,
}

fn main() {
    let mut args = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with("--"));
    let mut number = |default| {
        args.next()
            .map_or(default, |text| text.parse().expect("a number"))
    };
    let (checks, seconds) = (number(1000), number(130));

    let (app, vendors) = (Mock::app(), PROVIDERS.map(|_| Vendor::start()));
    let entry = |((name, keys, _), vendor): (&(&str, &str, usize), &Vendor)| {
        format!(
            "  {name}: {{ {keys}, base_url: \"{}\" }}\n",
            vendor.server.url()
        )
    };
    let policy = POLICY.to_owned()
        + &PROVIDERS
            .iter()
            .zip(&vendors)
            .map(entry)
            .collect::<String>();
    let gateway = Gateway::with(&policy)
        .upstream(&app.url())
        .args(&["--page-rate", "1000000"])
        .start();

    let before = resident_megabytes();
    (0..checks).for_each(|number| start_check(&gateway, number));
    let sample = |_| {
        std::thread::sleep(Duration::from_secs(1));
        resident_megabytes()
    };
    let peak = (0..seconds)
        .map(sample)
        .fold(resident_megabytes(), f64::max);
    assert_eq!(
        gateway.admin_get("/v1/holds?state=pending")["total"],
        checks
    );
    println!(
        "{checks} pending checks, with their holds, add {:.1} MB (target: under 50)\n",
        peak - before
    );

    println!(
        "{:<16}{:>8}{:>16}{:>8}{:>8}",
        "provider", "polls", "busiest minute", "limit", "ratio"
    );
    for ((name, _, limit), vendor) in PROVIDERS.iter().zip(&vendors) {
        let polls = vendor.polls.lock();
        let minute_from = |start: &Instant| {
            polls
                .iter()
                .filter(|at| (*start..*start + Duration::from_secs(60)).contains(*at))
                .count()
        };
        let busiest = polls.iter().map(minute_from).max().unwrap_or(0);
        println!(
            "{name:<16}{:>8}{busiest:>16}{limit:>8}{:>8.2}",
            polls.len(),
            busiest as f64 / *limit as f64
        );
    }
}

fn start_check(gateway: &Gateway, number: usize) {
    let user = format!("user{number}");
    let record = json!({"email": "user@example.com", "provider_ids": {"privateid": user}});
    gateway
        .admin("PUT", &format!("/v1/apps/bank/users/{user}"), &record)
        .expect(200);
    let mut client = gateway.client_of(&user);
    let hold = client.post("/transfer", "amount=5000").hold();
    client
        .step(&hold, PROVIDERS[number % PROVIDERS.len()].0, &json!({}))
        .expect(200);
}

impl Vendor {
    /// It answers in the words of both vendors at once.
    fn start() -> Self {
        let polls = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&polls);
        let server = Mock::start(move |request| {
            if request.method == "GET" {
                seen.lock().push(Instant::now());
                let id = request.target.rsplit('/').next();
                return Reply::json(
                    200,
                    &json!({"status": "PENDING", "session": {"id": id, "status": "inProgress"}}),
                );
            }
            let (id, url) = (fastrand::u64(..).to_string(), "https://capture.test/");
            Reply::json(
                200,
                &json!({"sessionId": id, "launchUrl": url, "session": {"id": id}, "clientSecret": {"url": url}}),
            )
        });
        Self { server, polls }
    }
}

/// Of the gateway, which is this process's only child.
fn resident_megabytes() -> f64 {
    let child = std::fs::read_to_string("/proc/thread-self/children").unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.trim())).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))
        .unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1000.0
}
