//! A replay decides as the running gateway did.

use std::fs;

use serde_json::{Value, json};

use super::{POLICY, lines};
use crate::places::{self, LONDON, PARIS, SYDNEY};
use crate::support::{Gateway, Mock, eventually};

/// Device, address, amount, payee, and whether it is a thief.
const STORY: [(usize, &str, &str, &str, bool); 9] = [
    (0, LONDON, "50", "rent", false),
    (0, LONDON, "1,500", "rent", false),
    (0, LONDON, "2000", "garage", false),
    (1, SYDNEY, "20", "mule", true),
    (1, SYDNEY, "21", "mule", true),
    (2, LONDON, "1000", "rent", false),
    (0, PARIS, "10", "cafe", false),
    (0, PARIS, "4500", "rent", false),
    (0, PARIS, "4000", "rent", false),
];

/// Plays the story, and gives the gateway with its log.
fn live(app: &Mock) -> (Gateway, Vec<Value>) {
    let gateway = Gateway::with(&POLICY.replace("http://127.0.0.1:9", "{upstream}"))
        .upstream(&app.url())
        .file("places.mmdb", places::database(places::SAMPLE))
        .args(&["--geoip", "places.mmdb"])
        .start();
    gateway.enrol("ann");
    let mut devices = [(); 3].map(|()| gateway.client_of("ann"));
    for (device, address, amount, payee, is_thief) in STORY {
        let client = &mut devices[device];
        client.set("X-Forwarded-For", address);
        let answer = client.post("/transfer", &format!("amount={amount}&to_account={payee}"));
        if answer.held().is_some() && !is_thief {
            gateway.pass(client, "ann", &answer).expect(200);
        }
    }
    let log = eventually("the decision log", || {
        let files = fs::read_dir(gateway.path("state/decisions")).ok()?;
        let text: String = files
            .map(|file| fs::read_to_string(file.unwrap().path()).unwrap())
            .collect();
        (text.matches('\n').count() == STORY.len()).then(|| lines(&text))
    });
    (gateway, log)
}

fn decisions(lines: &[Value]) -> Vec<String> {
    let show = |line: &Value| {
        let reasons: Vec<_> = line["reasons"]
            .as_array()
            .unwrap()
            .iter()
            .map(|reason| &reason["name"])
            .collect();
        let outcome = if line["fresh"] == true {
            &json!("fresh")
        } else {
            &line["outcome"]
        };
        format!("{outcome} {} {} {reasons:?}", line["score"], line["tier"])
    };
    lines.iter().map(show).collect()
}

#[test]
fn the_same_events_and_the_gateways_own_log_give_the_live_decisions() {
    let app = Mock::app();
    let (gateway, log) = live(&app);
    let outcomes: Vec<_> = log
        .iter()
        .map(|record| record["outcome"].as_str().unwrap())
        .collect();
    assert_eq!(
        outcomes,
        [
            "allow", "step_up", "fresh", "step_up", "step_up", "step_up", "step_up", "deny",
            "fresh"
        ]
    );

    let (mut events, mut labels) = (String::new(), String::new());
    for (record, (device, ip, amount, payee, is_thief)) in log.iter().zip(STORY) {
        let label = if is_thief { "fraud" } else { "legit" };
        let event = json!({"time": record["time"], "user": "ann", "ip": ip, "user_agent": "", "device": device,
            "action": "transfer", "fields": {"amount": amount, "to_account": payee}, "label": label});
        events += &format!("{event}\n");
        labels += &format!("{}\n", json!({"decision": record["id"], "label": label}));
    }
    fs::write(gateway.path("events"), events).unwrap();
    fs::write(gateway.path("labels"), labels).unwrap();
    for input in [
        ["events", "--geoip", "places.mmdb"],
        ["state", "--labels", "labels"],
    ] {
        let ran =
            gateway.run(&[&["backtest", "policies", "--format", "jsonl"], &input[..]].concat());
        assert_eq!(decisions(&lines(&ran.out)), decisions(&log), "{}", ran.err);
    }
}

#[test]
fn a_recorded_decision_is_explained_by_its_id() {
    let app = Mock::app();
    let (gateway, log) = live(&app);
    let explain = |args: &[&str]| {
        let ran = gateway.run(
            &[
                &["explain", "--decision", log[1]["id"].as_str().unwrap()],
                args,
            ]
            .concat(),
        );
        (ran.out + &ran.err)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    let whole = explain(&["policies"]);
    for part in [
        "transfer: step_up, score 75",
        "London, GB",
        "fields.amount 1,500",
        "fired +75 large",
        "no limit sum(",
    ] {
        assert!(whole.contains(part), "{whole}");
    }
    fs::write(gateway.path("other.yaml"), POLICY).unwrap();
    let other = explain(&["other.yaml"]);
    assert!(
        other.contains("another version")
            && other.contains("fired +75 large")
            && !other.contains("limit"),
        "{other}"
    );
    assert_eq!(
        gateway
            .run(&["explain", "--decision", &"0".repeat(24)])
            .code,
        3
    );
}

#[test]
fn a_log_without_its_key_is_refused_rather_than_scored_without_fields() {
    let app = Mock::app();
    let (gateway, log) = live(&app);
    fs::write(gateway.path("copy.jsonl"), format!("{}\n", log[0])).unwrap();
    let ran = gateway.run(&["backtest", "policies", "copy.jsonl", "--state", "elsewhere"]);
    assert!(
        ran.code == 1 && ran.err.contains("line 1: the log's fields are sealed"),
        "{ran:?}"
    );
    assert_eq!(
        gateway
            .run(&["backtest", "policies", "copy.jsonl", "--state", "state"])
            .code,
        0
    );
}
