//! Mistakes in the `engines` section.

use super::POLICY;
use crate::support::stepgate;

/// The exit code and the output of `check`.
fn check(policy: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("app.yaml"),
        policy.replace("{upstream}", "http://127.0.0.1:9"),
    )
    .unwrap();
    std::fs::write(folder.path().join("key"), "top secret").unwrap();
    let ran = stepgate(folder.path(), &["check", "app.yaml"]);
    (ran.code, ran.out + &ran.err)
}

#[test]
fn every_mistake_is_reported_at_once_at_its_line() {
    let lines = [
        ("  a:", "the key `account_id` is missing"),
        ("    type: minfraud", ""),
        (
            "    base_url: http://engine.test",
            "this URL is not encrypted",
        ),
        ("    license_key: ${file:key}", "has a space"),
        ("    timeout: 5m", "from 1ms to 30s"),
        ("    api_key: x", "unknown key `api_key`"),
        ("    scores: { 500: deny }", "from 0 to 100"),
        ("    answers: { reject: block }", "`block` is not valid"),
        ("    feedback: { passed: fine }", "expected `not_fraud`"),
        ("    send:", "needs `order.currency`"),
        (
            "      order.amount: fields.amuont",
            "did you mean `amount`?",
        ),
        ("      order: user.name", "overlap"),
        (
            "      device.ip_address: network.pi",
            "did you mean `network.ip`?",
        ),
        (
            "      event.transaction_id: fields.to",
            "fills `event.transaction_id` itself",
        ),
        ("  b:", ""),
        ("    type: sardin", "did you mean `sardine`?"),
        ("  c:", "the key `send` is missing"),
        ("    type: http", ""),
        ("    base_url: https://engine.test/?key=1", "has a query"),
        ("    secret: short", "fewer than 32"),
        ("    actions: [tranfser]", "did you mean `transfer`?"),
        ("    ask: after", ""),
        ("    on_failure: step_up", "`step_up` is not valid"),
    ];
    let (code, report) = check(&format!(
        "{POLICY}{}\n",
        lines.map(|(line, _)| line).join("\n")
    ));
    assert_eq!(code, 1);
    for (number, (_, message)) in (POLICY.lines().count() + 1..).zip(lines) {
        assert_eq!(
            report.contains(&format!("app.yaml:{number}:")),
            !message.is_empty(),
            "line {number}: {report}"
        );
        assert!(report.contains(message), "{message}: {report}");
    }
    assert!(!report.contains("top secret"));
}

#[test]
fn the_manuals_examples_are_valid() {
    let manual = include_str!("../../../docs/guides/engines.md");
    let examples = manual
        .split("```yaml\nengines:\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let examples: Vec<_> = examples.collect();
    assert!(examples.len() >= 6);
    for example in examples {
        let (code, report) = check(&format!(
            "{POLICY}{}",
            example.replace("${", "a-secret-that-is-long-enough-{")
        ));
        assert_eq!(code, 0, "{report}");
    }
}
