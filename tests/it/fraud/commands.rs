//! `stepgate fraud`.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::{items, pay_mule, rig};

#[test]
fn ids_can_be_piped_into_a_review_and_a_dry_run_changes_nothing() {
    let rig = rig();
    pay_mule(&rig, "bo");
    pay_mule(&rig, "cy");
    let ids = rig
        .gateway
        .run(&[
            "fraud", "list", "--rule", "mule", "--sort", "-time", "--ids",
        ])
        .out;
    for (flags, open) in [(&["--dry-run"][..], 2), (&[], 0)] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
        command
            .args(["fraud", "review", "--action", "dismiss", "--json"])
            .args(flags)
            .current_dir(rig.gateway.path(""));
        let token = rig.gateway.admin(
            "POST",
            "/v1/tokens",
            &json!({"name": format!("agent{open}"), "role": "fraud_analyst"}),
        );
        command.env("STEPGATE_ADMIN_TOKEN", super::text(&token.json()["token"]));
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        child
            .stdin
            .take()
            .unwrap()
            .write_all(ids.as_bytes())
            .unwrap();
        let answer: Value =
            serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
        assert_eq!(
            [&answer["total"], &answer["items"][1]["status"]],
            [&json!(2), &json!("dismissed")]
        );
        assert_eq!(items(&rig, "/v1/fraud/events?status=open").len(), open);
    }
}

#[test]
fn output_is_inert_and_exit_codes_are_stable() {
    let rig = rig();
    let decision = pay_mule(&rig, "bo");
    let note = "\x1b[2J\u{9b}2J\u{202e}";
    for (args, code, shown) in [
        (
            &[
                "fraud", "review", "1", "--action", "escalate", "--note", note,
            ][..],
            0,
            "escalated",
        ),
        (&["fraud", "get", "1"], 0, "[2J"),
        (&["fraud", "get", "1", "--json"], 0, "\\u009b"),
        (&["fraud", "list", "--format", "csv"], 0, "[2J"),
        (&["fraud", "list"], 0, "SEVERITY"),
        (&["fraud", "stats", "--from", "24h"], 0, "mule=1"),
        (&["fraud", "profile", "bo", "--app", "bank"], 0, "mule"),
        (&["fraud", "flag", &decision, "ok"], 0, "dismiss"),
        (
            &["fraud", "list", "--severity", "grave", "--format", "csv"],
            1,
            "",
        ),
        (&["fraud", "review", "1", "--action", "delete"], 2, ""),
        (&["fraud", "get", "9"], 3, ""),
    ] {
        let ran = rig.gateway.run(args);
        assert!(
            ran.code == code && ran.out.contains(shown),
            "{args:?}: {ran:?}"
        );
        assert!(
            !ran.out.contains(['\x1b', '\u{9b}', '\u{202e}']),
            "{args:?}"
        );
    }
}
