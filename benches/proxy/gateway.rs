//! Stepgate with its defaults, and the checks without which its figures would mean nothing.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::http::{self, Connection};
use crate::stage::{Server, Stage};

pub(crate) const ADMIN_TOKEN: &str = "owner-token-for-benchmarks";
pub(crate) const TOTP_SECRET: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";
const MASTER_KEY: &str = "a2V5LWZvci1iZW5jaG1hcmtzLTAxMjM0NTY3ODlhYmM=";

pub(crate) const BY_LOGIN: &str = "login: { match: POST /login, user_field: username, success: { status: 302 }, session_cookie: SID }";
pub(crate) const BY_HEADER: &str = "header: X-Remote-User";

const POLICY: &str = r#"
version: 1
app: bank
public_url: http://127.0.0.1
upstream: http://127.0.0.1:APP
identity: { IDENTITY }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 60m }
hold: { expires: 60m }
signals:
  impossible_travel: { score: 80 }
  device_switch: { score: 30 }
  emulator: { score: 80 }
  country_change: { score: 40 }
  # It counts every request, but a load test must not set it off.
  rapid_fire: { score: 40, more_than: 100000000 }
  new_device_and_country: { score: 75 }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: daily_total, when: 'sum(fields.amount, "24h") > 1000000000', score: 75 }
      - { name: new_payee, when: first_seen(fields.to_account), score: 30 }
"#;

/// All the load comes from a few addresses, so the limit on codes from one address is lifted.
const FLAGS: &str = "run CONFIG --listen 127.0.0.1:PORT --tls-listen 127.0.0.1:TLS --admin-listen 127.0.0.1:ADMIN \
    --certs FOLDER/certs --state OWN/state --geoip FOLDER/places.mmdb --trusted-proxy 127.0.0.1 --page-rate 100000000";

pub(crate) struct Gateway {
    pub(crate) server: Server,
}

pub(crate) fn binary() -> String {
    std::env::var("STEPGATE_BIN").unwrap_or(env!("CARGO_BIN_EXE_stepgate").to_owned())
}

/// It ends in its list of routes, so more can be added.
pub(crate) fn policy(identity: &str) -> String {
    POLICY.replace("IDENTITY", identity)
}

impl Gateway {
    /// One worker, with users who sign in.
    pub(crate) fn usual(stage: &Stage) -> Self {
        Self::start(stage, &policy(BY_LOGIN), &["--workers", "1"])
    }

    pub(crate) fn start(stage: &Stage, policy: &str, flags: &[&str]) -> Self {
        let binary = binary();
        let command: Vec<_> = [binary.as_str()]
            .into_iter()
            .chain(FLAGS.split(' '))
            .chain(flags.to_vec())
            .collect();
        let env = [
            ("STEPGATE_ADMIN_TOKEN", ADMIN_TOKEN),
            ("STEPGATE_MASTER_KEY", MASTER_KEY),
        ];
        let gateway = Self {
            server: stage.spawn(policy, &command, &env),
        };
        let deadline = Instant::now() + Duration::from_secs(60);
        let ask = || {
            Connection::open(gateway.server.admin_port)?.ask(&http::request("GET /readyz", "", ""))
        };
        while !ask().is_ok_and(|answer| answer.status == 200) {
            assert!(
                Instant::now() < deadline,
                "the gateway did not become ready"
            );
            std::thread::sleep(Duration::from_millis(20));
        }
        gateway
    }

    fn admin(&self, line: &str, body: &str) -> String {
        let request = http::request(
            line,
            &format!("Authorization: Bearer {ADMIN_TOKEN}\r\n"),
            body,
        );
        Connection::open(self.server.admin_port)
            .unwrap()
            .expect(&request, 200)
            .body
    }

    pub(crate) fn get(&self, path: &str) -> Value {
        serde_json::from_str(&self.admin(&format!("GET {path}"), "")).unwrap()
    }

    /// Gives `user0` and so on [`TOTP_SECRET`].
    pub(crate) fn enrol(&self, count: usize) {
        let user = |number| json!({"user": format!("user{number}"), "totp_secret": TOTP_SECRET});
        self.admin(
            "POST /v1/apps/bank/import",
            &json!({"users": (0..count).map(user).collect::<Vec<_>>()}).to_string(),
        );
    }

    /// Each sample of a metric: its line, and its value.
    pub(crate) fn samples(&self, name: &str) -> Vec<(String, f64)> {
        let text = self.admin("GET /metrics", "");
        let lines = text.lines().filter(|line| line.starts_with(name));
        lines
            .map(|line| {
                (
                    line.to_owned(),
                    line.rsplit(' ').next().unwrap().parse().unwrap(),
                )
            })
            .collect()
    }

    /// The detectors have something to compare this user's requests with.
    pub(crate) fn require_history(&self, number: usize) {
        let risk = self.get(&format!("/v1/apps/bank/users/user{number}/risk"));
        let is_known = |name| risk[name].as_array().is_some_and(|all| !all.is_empty());
        assert!(
            ["devices", "places", "countries"].into_iter().all(is_known),
            "no history: {risk}"
        );
    }
}

/// Runs `load`, which gives the number of its requests. The gateways must have scored each, with
/// this outcome and no other, and logged it. With no outcome they must have scored none.
pub(crate) fn checked(
    gateways: &[&Gateway],
    outcome: Option<&str>,
    load: impl FnOnce() -> f64,
) -> f64 {
    let samples = |name| {
        gateways
            .iter()
            .flat_map(move |gateway| gateway.samples(name))
    };
    let label = format!("outcome=\"{}\"", outcome.unwrap_or("none"));
    let counts = || {
        samples("stepgate_decisions_total").fold([0.0; 2], |mut counts, (line, count)| {
            counts[usize::from(!line.contains(&label))] += count;
            counts
        })
    };
    let (before, requests, after) = (counts(), load(), counts());
    let [wanted, others] = [0, 1].map(|place| after[place] - before[place]);
    assert!(
        others == 0.0,
        "{others} requests had another outcome than {outcome:?}"
    );
    assert!(
        outcome.is_none() || wanted >= requests,
        "only {wanted} of {requests} requests were scored"
    );
    let dropped = samples("stepgate_dropped_log_records_total")
        .map(|(_, count)| count)
        .reduce(f64::max);
    assert_eq!(dropped, Some(0.0), "the decision log dropped records");
    requests
}
