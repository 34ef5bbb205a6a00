//! Policies that load, and how the errors in others are reported.

use proptest::prelude::*;

use super::*;

const FULL: &str = r#"version: 1
app: bank
public_url: [https://bank.example, https://www.bank.example]
upstream: [http://127.0.0.1:3000, http://127.0.0.1:3001]
mode: enforce
identity:
  login:
    match: POST /session
    user_field: name
    success: { status: 302, location: /accounts }
    session_cookie: SID
tiers:
  critical: { score: 90, verify: [passkey, face], fresh_for: 0s }
  medium: { score: 60, verify: [passkey, totp, email], fresh_for: 60m }
  high: { score: 75, verify: [totp, palm], fresh_for: 30m }
attempts: { max: 4, lockout: 20m }
hold: { expires: 5m, max_body: 2MiB }
signals:
  impossible_travel: { score: 70, max_speed_kmh: 1000 }
  device_switch: { score: 20, within: 10m }
  emulator: { score: 70 }
  country_change: { score: 30 }
  rapid_fire: { score: 30, more_than: 8, within: 1m }
  new_device_and_country: { score: 60 }
routes:
  - action: pay
    match: [POST /pay, "GET,POST /pay/{id}/again"]
    fields:
      amount: { type: amount }
      payee: { type: text, from: to.iban, default: "" }
    describe: "Pay {amount} to {payee}"
    rules:
      - { name: large, when: fields.amount >= 500, score: 75 }
      - { name: weekly, when: 'sum(fields.amount, "7d") > 2000', score: 75 }
      - { name: stranger, when: first_seen(fields.payee), score: 30 }
      - { name: frozen, when: fields.payee == "frozen", then: deny }
  - action: admin
    match: ANY /admin/**
    at_least: high
    fresh_for: 5m
providers:
  face: { type: facesign, base_url: "https://face.example", api_key: "key", webhook_secret: "secret" }
  palm: { type: privateid, base_url: "https://palm.example", api_key: "key" }
"#;

/// The errors of [`FULL`] after one edit, a line each.
fn diagnostics(from: &str, to: &str) -> String {
    assert!(FULL.contains(from), "{from}");
    App::from_text(&FULL.replacen(from, to, 1))
        .map_or_else(|report| report.to_string(), |_| String::new())
}

#[test]
fn a_policy_with_every_section_loads_and_is_named_by_its_content() {
    let app = App::from_text(FULL).unwrap();
    assert_eq!(
        app.tiers
            .iter()
            .map(|tier| tier.name.as_str())
            .collect::<Vec<_>>(),
        ["medium", "high", "critical"]
    );
    assert_eq!(
        (
            app.routes.len(),
            app.signals.on.len(),
            app.step_up.hold.max_body
        ),
        (2, 6, 2 << 20)
    );
    assert_eq!(app.version, App::from_text(FULL).unwrap().version);
    assert_ne!(
        app.version,
        App::from_text(&FULL.replace("500", "501")).unwrap().version
    );
}

#[test]
fn a_policy_that_never_steps_up_needs_no_tiers() {
    let least =
        "version: 1\napp: a\npublic_url: http://a.test\nupstream: http://127.0.0.1:1\nidentity: { header: X-User }
routes: [{ action: a, match: GET /a, rules: [{ name: a, when: user.new, then: deny }] }]";
    App::from_text(least).unwrap();
    let report = App::from_text(&least.replace("then: deny", "score: 5")).unwrap_err();
    assert!(
        report.to_string().contains("there are no tiers"),
        "{report}"
    );
}

#[test]
fn an_error_is_rendered_with_its_location_its_line_and_help() {
    let report = App::from_text(&FULL.replace("fields.amount >=", "fields.amonut >=")).unwrap_err();
    let expected = "\
error: this route has no field `amonut`
  --> policy.yaml:33:30
   |
33 |       - { name: large, when: fields.amonut >= 500, score: 75 }
   |                              ^^^^^^^^^^^^^
   |
   = help: did you mean `amount`?

";
    assert_eq!(report.render(false), expected);
}

#[test]
fn each_kind_of_error_is_reported_once_at_its_location() {
    for (from, to, expected) in [
        (
            "version: 1",
            "version: 2",
            "1:10: `2` is not valid for `version`",
        ),
        (
            "upstream:",
            "upstraem:",
            "4:1: unknown key `upstraem` (did you mean `upstream`?)",
        ),
        (
            "mode: enforce",
            "mode: enforce\nmode: shadow",
            "6:1: the key `mode` is given twice",
        ),
        (
            "mode: enforce",
            "mode: shadwo",
            "5:7: `shadwo` is not valid for `mode` (did you mean `shadow`?)",
        ),
        (
            "mode: enforce",
            "mode:",
            "5:1: `mode` takes a single value, but has nothing",
        ),
        ("3001]", "3001/app]", "4:35: this URL has a path"),
        (
            "    session_cookie: SID\n",
            "",
            "7:3: the key `session_cookie` is missing",
        ),
        (
            "SID",
            "${STEPGATE_NO_SUCH_VARIABLE}",
            "11:21: the environment variable `STEPGATE_NO_SUCH_VARIABLE` is not set",
        ),
        (
            "score: 90",
            "score: 900",
            "13:22: `900` is not valid for `score` (expected a number from 0 to 100)",
        ),
        (
            "[totp, palm]",
            "[topt, palm]",
            "15:31: `topt` is not valid (did you mean `totp`?)",
        ),
        (
            "lockout: 20m",
            "lockout: 20",
            "16:30: `20` is not valid for `lockout`",
        ),
        (
            "POST /pay,",
            "/pay,",
            "27:13: `/pay` is not valid (expected methods and a path",
        ),
        (
            "{payee}\"",
            "{paye}\"",
            "31:15: this route has no field `paye` (did you mean `payee`?)",
        ),
        (
            ">= 500",
            ">= \"500\"",
            "33:47: expected a number, but this is a text",
        ),
        (">= 500", "= 500", "33:44: this expression does not parse"),
        (
            "fields.amount >= 500",
            "amount >= 500",
            "33:30: unknown name `amount` (did you mean `fields.amount`?)",
        ),
        (
            "fields.amount >= 500",
            "fields.amount",
            "33:30: a condition has to be true or false, but this is a number",
        ),
        ("\"7d\"", "\"31d\"", "34:51: `31d` is not a window"),
        (
            "first_seen(",
            "first_sen(",
            "unknown function `first_sen` (did you mean `first_seen`?)",
        ),
        (
            "first_seen(",
            "!first_seen(",
            "YAML reads a leading `!` as a tag",
        ),
        (
            "name: frozen",
            "name: large",
            "36:9: this route has two rules named `large`",
        ),
        (
            "at_least: high",
            "at_least: hihg",
            "39:15: there is no tier `hihg` (did you mean `high`?)",
        ),
        ("    at_least", "\tat_least", "this is not valid YAML"),
    ] {
        let found = diagnostics(from, to);
        assert!(
            found.contains(expected) && found.lines().count() == 1,
            "{to}: {found}"
        );
    }
}

#[test]
fn all_errors_are_reported_together_in_the_order_of_the_file() {
    let text = FULL
        .replace("at_least: high", "at_least: top")
        .replace("max: 4", "max: 0")
        .replace("fields.payee", "fields.to");
    let report = App::from_text(&text).unwrap_err().to_string();
    assert_eq!(
        report
            .lines()
            .map(|line| line.split(':').nth(1).unwrap())
            .collect::<Vec<_>>(),
        ["16", "35", "36", "39"]
    );
}

#[test]
fn an_included_secret_can_neither_change_the_structure_nor_show_in_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("app.yaml");
    let secret = "hidden\nmode: shadow";
    std::fs::write(folder.path().join("secret"), secret).unwrap();
    let compile = |from, to| reload::compile(&path, &FULL.replace(from, to), &mut Vec::new());
    let app = compile("location: /accounts", "location: '${file:secret}'").unwrap();
    assert_eq!(
        (
            app.is_shadow,
            app.identity
                .login()
                .unwrap()
                .success
                .as_ref()
                .unwrap()
                .location
                .as_deref()
        ),
        (false, Some(secret))
    );
    for from in ["enforce", "SID", "20m", "ANY /admin/**"] {
        let report = compile(from, "'${file:secret}'").unwrap_err();
        assert!(!report.render(false).contains("hidden"), "{report}");
    }
}

#[test]
fn files_built_to_exhaust_the_reader_are_refused() {
    let level = |n: usize| {
        format!(
            "a{n}: &a{n} [{}]\n",
            vec![format!("*a{}", n - 1); 9].join(", ")
        )
    };
    let bomb = "a0: &a0 [x]\n".to_owned() + &(1..12).map(level).collect::<String>();
    assert!(diagnostics("mode: enforce", &bomb).contains("once its aliases are expanded"));
    assert!(
        diagnostics("enforce", &("[".repeat(100) + &"]".repeat(100))).contains("nested too deeply")
    );
    for (open, close) in [("(", ")"), ("[", "]"), ("!(", ")"), ("true ? true : ", "")] {
        let deep = format!("'{}true{}'", open.repeat(250), close.repeat(250));
        assert!(
            diagnostics("fields.amount >= 500", &deep).contains("does not parse"),
            "{open}"
        );
    }
    assert!(
        diagnostics(
            "fields.amount >= 500",
            r#"'fields.payee.matches("(a{999}){999}")'"#
        )
        .contains("regular expression")
    );
}

#[test]
fn anchors_and_merges_share_settings() {
    let shared = FULL
        .replace("medium: {", "medium: &base {")
        .replace("verify: [totp, palm], fresh_for: 30m", "<<: *base");
    let app = App::from_text(&shared).unwrap();
    assert_eq!(
        (app.tiers[1].score, &app.tiers[1].verify),
        (75, &app.tiers[0].verify)
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_damaged_policy_loads_or_says_what_is_wrong(at in 0..FULL.len(), cut in 0..9usize, junk in "[-:{}\\[\\]&*'\"$#é \n\ta1]{0,3}") {
        let text = [FULL.split_at(at).0, &junk, FULL.get(at + cut..).unwrap_or_default()].concat();
        if let Err(report) = App::from_text(&text) {
            prop_assert!(report.count() > 0 && report.render(false).contains("help: "), "{text}");
            prop_assert!(!report.to_string().contains("could not be compiled"), "{text}");
        }
    }
}
