//! `stepgate load` against `stepgate demo`, as its manual has it.

use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::outcomes;
use crate::demo::Demo;
use crate::support::{stepgate, until};

const SIGN_IN: [&str; 2] = ["--login", "POST /login username={user}&password=demo"];
const LARGE: &str = "POST /transfer amount=2500&to_account=landlord";

#[test]
fn the_demo_takes_all_three_kinds_and_a_run_that_is_stopped_reports_and_tidies_up() {
    let folder = TempDir::new().unwrap();
    let demo = Demo::start(&folder, &["--state", "state"]);
    let url = format!("http://{}", demo.host);
    let usual = [
        &[
            "load",
            &url,
            "--yes",
            "--json",
            "--warm-up",
            "0s",
            "--timeout",
            "60s",
        ],
        &SIGN_IN[..],
    ]
    .concat();
    let small = "POST /transfer amount=5&to_account=cafe";
    let traffic = [
        "--unguarded",
        "8",
        "GET /home",
        "--scored",
        "4",
        small,
        "--step-up",
        "2",
        LARGE,
    ];
    let ran = stepgate(
        folder.path(),
        &[&usual, &traffic[..], &["--duration", "1s", "--users", "4"]].concat(),
    );
    assert_eq!(ran.code, 0, "{ran:?}");
    assert_eq!(
        outcomes(&serde_json::from_str(&ran.out).unwrap()),
        [("200", 8), ("303", 4), ("303", 2)]
    );

    let mut long = Command::new(env!("CARGO_BIN_EXE_stepgate"));
    long.current_dir(&folder).env_clear().args(usual).args([
        "--step-up",
        "0.1",
        LARGE,
        "--duration",
        "2m",
    ]);
    let long = long
        .args(["--user-prefix", "long-", "--users", "3"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let long = long.spawn().unwrap();
    let ask = |args: &[&str]| {
        serde_json::from_str::<Value>(&stepgate(folder.path(), args).out).unwrap_or_default()
    };
    until("the first hold", || {
        ask(&["holds", "list", "--user", "long-1", "--json"])["total"] == 1
    });
    assert_eq!(ask(&["users", "get", "long-2", "--json"])["totp"], true);
    Command::new("sh")
        .args(["-c", &format!("kill -INT {}", long.id())])
        .status()
        .unwrap();
    let report: Value = serde_json::from_slice(&long.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        report["seconds"].as_f64().unwrap() < 100.0 && report["failed"] == 0,
        "{report}"
    );
    assert_eq!(outcomes(&report)[0].0, "303");
    assert_eq!(
        ask(&["users", "get", "long-2", "--json"])["enrolled"],
        false
    );
}
