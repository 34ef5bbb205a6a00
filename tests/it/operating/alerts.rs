//! The alert rules and the dashboard, against the metrics of a running gateway.

use std::process::Command;

use regex::Regex;
use serde_json::{Value, json};

use super::shipped::{check, path, text, yaml};
use crate::services::Port;
use crate::support::{BANK, Gateway, Mock, Reply, transfer, until};

/// The metrics of a gateway to which one of everything has happened.
fn all_metrics() -> String {
    let (app, no_mail_server) = (Mock::app(), Port::reserve());
    let flags = [
        "--smtp",
        &format!("smtp://127.0.0.1:{}", no_mail_server.number()),
        "--mail-from",
        "a@example.com",
    ];
    let gateway = Gateway::with(&BANK.replace("[totp]", "[totp, email]"))
        .upstream(&app.url())
        .args(&flags)
        .start();
    let mut ann = gateway.client_of("ann");
    gateway.enrol("ann");
    gateway
        .admin(
            "PUT",
            "/v1/apps/bank/users/ann",
            &json!({"email": "ann@example.com"}),
        )
        .expect(200);
    let held = ann.send(transfer("amount=5000"));
    ann.step(&held.hold(), "email", &json!({}));
    app.answer(|_| Reply::close());
    gateway.pass(&mut ann, "ann", &held).expect(502);
    until("the counts", || {
        ["holds_total", "outside_calls"]
            .iter()
            .all(|name| gateway.metric(&[name]) > 0.0)
    });
    gateway.owner().get("/metrics").text()
}

fn panel_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(&text("monitoring/dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    targets
        .map(|target| {
            target["expr"]
                .as_str()
                .unwrap()
                .replace("$__rate_interval", "5m")
        })
        .collect()
}

#[test]
fn every_metric_and_label_that_alerts_and_panels_name_exists() {
    let (metrics, rules) = (all_metrics(), yaml(&text("monitoring/alerts.yaml")));
    let rules = rules["groups"][0]["rules"].as_array().unwrap();
    let names = Regex::new(r"stepgate_\w+").unwrap();
    let labels = Regex::new(r#"(\w+)(?:=|!=|=~|!~)"|by \(([\w, ]+)\)"#).unwrap();
    for query in rules
        .iter()
        .map(|rule| rule["expr"].as_str().unwrap().to_owned())
        .chain(panel_queries())
    {
        for name in names.find_iter(&query).map(|name| name.as_str()) {
            let sample = metrics
                .lines()
                .find(|line| line.split(['{', ' ']).next() == Some(name));
            let Some(sample) = sample else {
                panic!("no {name} in {metrics}")
            };
            for label in labels
                .captures_iter(&query)
                .flat_map(|found| found.extract::<1>().1[0].split(", "))
            {
                assert!(
                    label == "instance" || sample.contains(&format!("{label}=\"")),
                    "{query}: {sample}"
                );
            }
        }
    }
    assert!(
        metrics.contains(r#"stepgate_refusals_total{code="outcome-unknown"} 1"#),
        "{metrics}"
    );

    let (cases, manual) = (
        text("monitoring/alerts.test.yaml"),
        text("../docs/guides/monitoring.md"),
    );
    for name in rules.iter().map(|rule| rule["alert"].as_str().unwrap()) {
        assert!(
            cases.contains(name) && manual.contains(name),
            "{name} has no case, or is not documented"
        );
    }
    for name in metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE stepgate_")?.split(' ').next())
    {
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is not documented"
        );
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_the_rules_and_the_panels_queries() {
    let promtool = |args: &[&str], input: &str| {
        check(
            Command::new("promtool")
                .current_dir(path("monitoring"))
                .args(args),
            input,
        )
    };
    promtool(&["check", "metrics"], &all_metrics());
    promtool(&["check", "rules", "--lint-fatal", "alerts.yaml"], "");
    promtool(&["test", "rules", "alerts.test.yaml"], "");
    let rule = |(place, query)| json!({"record": format!("panel{place}"), "expr": query});
    let rules: Vec<_> = panel_queries().into_iter().enumerate().map(rule).collect();
    promtool(
        &["check", "rules", "/dev/stdin"],
        &json!({"groups": [{"name": "panels", "rules": rules}]}).to_string(),
    );
}
