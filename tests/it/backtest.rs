//! `backtest`, `test` and `explain`.

mod cases;
mod live;

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::places;
use crate::support::stepgate;

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: http://127.0.0.1:9
identity: { header: X-Remote-User }
tiers:
  high: { score: 75, verify: [totp], fresh_for: 10m }
signals:
  impossible_travel: { score: 80 }
  new_device_and_country: { score: 75 }
routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount }
      to_account: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: limit, when: 'sum(fields.amount, "24h") > 9000', then: deny }
      - { name: new_payee, when: first_seen(fields.to_account), score: 10 }
"#;

/// Has `app.yaml`, `places.mmdb` and these.
fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("places.mmdb"),
        places::database(places::SAMPLE),
    )
    .unwrap();
    for (name, text) in [("app.yaml", POLICY)].iter().chain(files) {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

/// A transfer of ann's, from her laptop in London unless `changes` say otherwise.
fn transfer(minute: u32, amount: u32, changes: &Value) -> String {
    let time = format!("2026-03-02T10:{minute:02}:00Z");
    let mut event = json!({"time": time, "user": "ann", "ip": places::LONDON, "user_agent": "Firefox/140",
        "device": "laptop", "action": "transfer", "fields": {"amount": amount, "to_account": "rent"}});
    event
        .as_object_mut()
        .unwrap()
        .extend(changes.as_object().cloned().unwrap_or_default());
    format!("{event}\n")
}

fn lines(out: &str) -> Vec<Value> {
    out.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// Each event's outcome and score.
#[track_caller]
fn backtest(policy: &str, events: &str, flags: &[&str]) -> Vec<String> {
    let folder = folder(&[("app.yaml", policy), ("events", events)]);
    let command = [
        "backtest",
        "app.yaml",
        "events",
        "--geoip",
        "places.mmdb",
        "--format",
        "jsonl",
    ];
    let ran = stepgate(folder.path(), &[&command, flags].concat());
    assert_eq!(ran.code, 0, "{}", ran.err);
    let fresh = |line: &Value| if line["fresh"] == true { " fresh" } else { "" };
    lines(&ran.out)
        .iter()
        .map(|it| {
            format!(
                "{} {}{}",
                it["outcome"].as_str().unwrap(),
                it["score"],
                fresh(it)
            )
        })
        .collect()
}

#[test]
fn events_are_scored_in_their_own_time_and_printed_in_the_order_given() {
    let events = [(3, 2000), (1, 5000), (2, 4000)]
        .map(|(minute, amount)| transfer(minute, amount, &json!({})));
    assert_eq!(
        backtest(POLICY, &events.concat(), &[]),
        ["deny 75", "step_up 85", "allow 75 fresh"]
    );
}

#[test]
fn freshness_belongs_to_one_device_and_lapses() {
    let events = [(0, "laptop"), (1, "phone"), (9, "laptop"), (10, "laptop")];
    let events = events.map(|(minute, device)| transfer(minute, 1000, &json!({"device": device})));
    assert_eq!(
        backtest(POLICY, &events.concat(), &[]),
        ["step_up 85", "step_up 75", "allow 75 fresh", "step_up 75"]
    );
}

#[test]
fn fraud_passes_no_step_up_and_teaches_nothing_in_either_mode() {
    let thief =
        json!({"ip": places::SYDNEY, "device": null, "user_agent": "curl/8", "label": "fraud"});
    let owner = json!({"user": "Ann"});
    let events = [
        transfer(0, 5, &owner),
        transfer(1, 5, &thief),
        transfer(2, 5, &thief),
        transfer(3, 5, &json!({})),
    ];
    for policy in [POLICY.to_owned(), format!("{POLICY}mode: shadow\n")] {
        assert_eq!(
            backtest(&policy, &events.concat(), &[]),
            ["allow 10", "step_up 100", "step_up 100", "allow 0"]
        );
    }
}

#[test]
fn a_spreadsheet_gives_the_same_decisions() {
    let sheet = "Transfers, March;;;;;;\r\n\r\nDate;Time;User;IP Address;User Agent;Action;Amount\r\n\
        03/02/2026;10:00;ann;192.0.2.1:4711;Firefox;Transfer;999,99\r\n;;;;;;\r\n\
        03/03/2026;9:00 AM;ann;192.0.2.1;Firefox;transfer;8.000,02 €\r\n";
    assert_eq!(
        backtest(POLICY, sheet, &["--date-order", "mdy"]),
        ["allow 10", "deny 75"]
    );
    assert_eq!(
        backtest(POLICY, sheet, &["--date-order", "dmy"]),
        ["allow 10", "step_up 75"]
    );
    let ran = stepgate(
        folder(&[("e.csv", sheet)]).path(),
        &["backtest", "app.yaml", "e.csv"],
    );
    assert_eq!((ran.code, ran.out.as_str()), (1, ""));
    assert!(
        ran.err
            .contains("line 4: `03/02/2026 10:00` may have the day or the month first"),
        "{}",
        ran.err
    );
}

#[test]
fn the_login_data_set_brings_its_own_places_failures_and_labels() {
    let rows = "index,Login Timestamp,User ID,Round-Trip Time [ms],IP Address,Country,Region,City,ASN,\
        User Agent String,Browser Name and Version,OS Name and Version,Device Type,Login Successful,Is Attack IP,\
        Is Account Takeover\n\
        0,2020-02-03 12:00:00.100,-41,,10.0.0.1,NO,-,-,64500,\"A (b, c)\",A 1,B 2,mobile,True,False,False\n\
        1,2020-02-04 12:00:00.100,-41,,10.9.0.1,BR,-,-,64501,Other,A 1,B 2,desktop,False,True,False\n\
        2,2020-02-04 12:01:00.100,-41,512.0,10.9.0.1,BR,-,-,64501,Other,A 1,B 2,desktop,True,True,True\n\
        3,2020-02-04 12:02:00.100,-41,,10.9.0.1,BR,-,-,64501,Other,A 1,B 2,desktop,True,True,True\n";
    assert_eq!(
        backtest(POLICY, rows, &[]),
        ["allow 0", "deny 0", "step_up 75", "step_up 75"]
    );
}

#[test]
fn every_bad_row_is_named_and_stops_the_run_unless_skipping_is_asked_for() {
    let changes = [
        json!({}),
        json!({"action": "tranfser"}),
        json!({"ip": "home"}),
        json!({"label": "bad"}),
    ];
    let events = changes.map(|changes| transfer(0, 5, &changes)).concat() + "{\"time\"\n";
    let ran = stepgate(
        folder(&[("e", &events)]).path(),
        &["backtest", "app.yaml", "e", "--format", "jsonl"],
    );
    assert_eq!((ran.code, ran.out.as_str()), (1, ""));
    for fault in [
        "line 2: `tranfser`",
        "did you mean `transfer`?",
        "line 3: `home`",
        "line 4: `bad`",
        "line 5: the JSON",
    ] {
        assert!(ran.err.contains(fault), "{}", ran.err);
    }
    assert_eq!(
        backtest(POLICY, &events, &["--skip-bad-rows"]),
        ["allow 10"]
    );
}

#[test]
fn the_summary_counts_labels_changes_and_thresholds() {
    let rows = [
        ("a", 5, "legit"),
        ("b", 600, "legit"),
        ("c", 2000, "legit"),
        ("d", 2000, "fraud"),
        ("e", 600, "fraud"),
    ];
    let events = rows
        .map(|(user, amount, label)| transfer(0, amount, &json!({"user": user, "label": label})));
    let folder = folder(&[
        ("e", &events.concat()),
        ("old.yaml", &POLICY.replace(">= 1000", ">= 500")),
    ]);
    let flags = [
        "--against",
        "old.yaml",
        "--challenge-rate",
        "50%",
        "--html",
        "report.html",
    ];
    let ran = stepgate(
        folder.path(),
        &[&["backtest", "app.yaml", "e"], &flags[..]].concat(),
    );
    let out = ran.out.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in [
        "Fraud caught 1 of 2 (50.0%) 2 of 2 (100.0%)",
        "Good users troubled 1 of 3 (33.3%) 2 of 3 (66.7%)",
        "transfer 5 3 0 2 0 0",
        "transfer large 2 0 0 2 0 0 1 1",
        "transfer limit 0 0",
        "transfer step_up allow 2",
        "start the lowest tier at 85",
    ] {
        assert!(out.contains(part), "{part}: {ran:?}");
    }
    let html = fs::read_to_string(folder.path().join("report.html")).unwrap();
    assert!(
        html.contains("<title>85: 1 caught</title>") && html.contains("1 of 3 (33.3%)"),
        "{html}"
    );
}

#[test]
fn explain_shows_each_rule_of_a_made_up_request_after_its_history() {
    let folder = folder(&[("e", &transfer(0, 8500, &json!({})))]);
    let explain = |flags: &str| {
        let command = format!("explain app.yaml --user ann --time 2026-03-02T11:00:00Z {flags}");
        let ran = stepgate(folder.path(), &command.split(' ').collect::<Vec<_>>());
        (ran.out + &ran.err)
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    let alone = explain("--action transfer --field amount=600");
    assert!(
        alone.starts_with("transfer: allow, score 10")
            && alone.contains("no large fields.amount >= 1000"),
        "{alone}"
    );
    let later = explain("--action transfer --field amount=600 --history e");
    assert!(
        later.starts_with("transfer: deny") && later.contains("fired +0 limit sum("),
        "{later}"
    );
    assert!(explain("--action transfer").contains("unknown +75 large"));
    assert!(explain("--action transfer --field amonut=1").contains("did you mean `amount`?"));
    assert!(explain("--action transfer --field amount=5 --field amount=6").contains("twice"));
}
