//! `stepgate test`.

use std::fs;
use std::path::Path;

use super::{POLICY, folder};
use crate::support::stepgate;

#[test]
fn every_shipped_policy_has_cases_and_passes_them() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("policies");
    let folders: Vec<_> = fs::read_dir(&root)
        .unwrap()
        .map(|it| it.unwrap().path())
        .filter(|it| it.is_dir())
        .collect();
    assert!(folders.len() >= 2);
    for path in folders {
        let ran = stepgate(&path, &["test", "."]);
        assert_eq!((ran.code, ran.err.as_str()), (0, ""), "{}", ran.out);
        assert_eq!(
            stepgate(&path, &["check", "."]).code,
            0,
            "the apps of {} can run together",
            path.display()
        );
    }
}

#[test]
fn a_case_that_does_not_hold_fails_at_its_place_and_the_others_still_run() {
    let cases = "cases:
  - name: wrong
    requests:
      - { action: transfer, fields: { amount: 1000 }, expect: { outcome: step_up, score: 75 } }
  - name: right
    requests:
      - { request: POST /transfer/, fields: { amount: 1000 }, expect: { reasons: [new_payee, large] } }
";
    let folder = folder(&[("app.test.yaml", cases)]);
    for path in [".", "app.yaml", "app.test.yaml"] {
        let ran = stepgate(folder.path(), &["test", path]);
        assert!(
            ran.code == 1 && ran.out.contains("FAILED  wrong") && ran.out.contains("ok      right"),
            "{ran:?}"
        );
        for part in [
            "app.test.yaml:4:90",
            "expected score 75, found 85",
            "large +75",
            "1 failed, 1 passed",
        ] {
            assert!(ran.err.contains(part), "{}", ran.err);
        }
    }
}

#[test]
fn sign_ins_begin_sessions_and_failures_are_remembered() {
    let login = "login: { match: POST /login, user_field: name, success: { status: 302 }, session_cookie: S }";
    let failures = "signals:\n  failed_sign_ins: { score: 5, more_than: 1 }\n  failed_step_ups: { score: 7, more_than: 0 }";
    let policy = POLICY
        .replace("header: X-Remote-User", login)
        .replace("signals:", failures);
    let cases = "cases:
  - name: freshness ends with the session
    requests:
      - { action: transfer, fields: { amount: 1000 }, expect: step_up }
      - { action: transfer, fields: { amount: 1000 }, expect: fresh }
      - { request: POST /login, fields: { name: someone }, expect: allow }
      - { action: transfer, fields: { amount: 1000 }, expect: step_up }
  - name: failures count, and walking away does not
    requests:
      - { action: transfer, fields: { amount: 1 } }
      - { action: sign_in, wrong_password: true, repeat: 2 }
      - { action: transfer, fields: { amount: 1000 }, step_up: skip, expect: { score: 80 } }
      - { action: transfer, fields: { amount: 1000 }, step_up: fail, expect: { score: 80 } }
      - { action: transfer, fields: { amount: 1000 }, expect: { score: 87 } }
";
    let ran = stepgate(
        folder(&[("app.yaml", &policy), ("app.test.yaml", cases)]).path(),
        &["test", "."],
    );
    assert!(ran.code == 0 && ran.out.ends_with("2 passed\n"), "{ran:?}");
}

#[test]
fn a_case_that_could_check_nothing_is_a_mistake() {
    let mistakes = [
        ("{ action: transfer }", "this case expects nothing"),
        ("{ action: transfer, expect: {} }", "this expects nothing"),
        (
            "{ action: transfre, expect: unguarded }",
            "did you mean `transfer`?",
        ),
        (
            "{ action: transfer, fields: { amonut: 1 }, expect: deny }",
            "did you mean `amount`?",
        ),
        (
            "{ action: transfer, expcet: deny }",
            "did you mean `expect`?",
        ),
        ("{ expect: unguarded }", "either `action` or `request`"),
    ];
    for (request, help) in mistakes {
        let cases = format!("cases:\n  - name: a\n    requests:\n      - {request}\n");
        let ran = stepgate(folder(&[("app.test.yaml", &cases)]).path(), &["test", "."]);
        assert!(
            ran.code == 1 && ran.out.is_empty() && ran.err.contains(help),
            "{ran:?}"
        );
    }
}

#[test]
fn finding_no_cases_is_a_failure() {
    let situations: [(&[(&str, &str)], &str); 3] = [
        (&[], "no cases found"),
        (&[("app.test.yaml", "cases: []")], "this list is empty"),
        (
            &[("ap.test.yaml", "cases: []")],
            "these cases have no policy",
        ),
    ];
    for (files, cause) in situations {
        let ran = stepgate(folder(files).path(), &["test", "."]);
        assert!(ran.code == 1 && ran.err.contains(cause), "{ran:?}");
    }
}
