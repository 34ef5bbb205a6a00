//! What a policy may ask of the gateway.

use std::fs;

use super::capped;
use crate::support::{HEAD, Request, stepgate, transfer};

fn with_rule(when: &str) -> String {
    let route = "action: a\n    match: POST /transfer\n    fields: { amount: { type: amount } }";
    format!("{HEAD}routes:\n  - {route}\n    rules: [{{ name: r, when: '{when}', score: 75 }}]\n")
}

/// What `check` finds wrong, if anything.
fn check(policy: &str, args: &[&str]) -> Option<String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(
        folder.path().join("app.yaml"),
        policy.replace("{upstream}", "http://127.0.0.1:9"),
    )
    .unwrap();
    let ran = stepgate(folder.path(), &[&["check", "app.yaml"], args].concat());
    assert!(matches!(ran.code, 0 | 1), "{:.500}", ran.err);
    (ran.code == 1).then_some(ran.err)
}

/// `past` is refused in the name of `flag`, unless that is raised to `more`. `within` loads as it is.
#[track_caller]
fn assert_limit(flag: &str, more: &str, within: &str, past: &str) {
    assert_eq!(check(within, &[]), None);
    let mistakes = check(past, &[]).unwrap();
    assert!(mistakes.contains(flag), "{mistakes:.500}");
    assert_eq!(check(past, &[flag, more]), None);
}

#[test]
fn a_policy_may_reach_its_size() {
    let policy = with_rule("true").replace("{upstream}", "http://127.0.0.1:9");
    let sized = |size: usize| policy.clone() + &"#".repeat(size - policy.len());
    assert_limit(
        "--max-policy-bytes",
        "5MiB",
        &sized(4 << 20),
        &sized((4 << 20) + 1),
    );
}

#[test]
fn aliases_may_expand_up_to_a_limit() {
    let policy = |copies: usize| {
        let aliases: String = (0..copies)
            .map(|number| format!("  l{number}: *list\n"))
            .collect();
        // A long text counts for a value every 64 bytes.
        format!(
            "{}lists:\n  first: &list [{}]\n{aliases}",
            with_rule("true"),
            "x".repeat(640_000)
        )
    };
    assert_limit("--max-policy-values", "600000", &policy(48), &policy(49));
}

#[test]
fn an_expression_may_reach_its_length_and_depth() {
    let long = |size: usize| with_rule(&format!("\"{}\" == \"\"", "x".repeat(size - 8)));
    assert_limit("--max-expression-bytes", "5KiB", &long(4096), &long(4097));
    let chained = |depth: usize| with_rule(&format!("{}1 > 0", "1 + ".repeat(depth - 2)));
    assert_limit("--max-expression-depth", "60", &chained(48), &chained(49));
    let bracketed =
        |depth: usize| with_rule(&format!("{}true{}", "(".repeat(depth), ")".repeat(depth)));
    assert_limit(
        "--max-expression-depth",
        "60",
        &bracketed(47),
        &bracketed(49),
    );
}

#[test]
fn the_longest_and_deepest_expressions_that_can_be_allowed_overflow_no_stack() {
    let most = [
        "--max-expression-bytes",
        "64KiB",
        "--max-expression-depth",
        "128",
    ];
    for (unit, end) in [
        ("1+", "1>0"),
        ("(", "1"),
        ("!(", "1"),
        ("[", "1"),
        ("a.", "a"),
        ("true?true:", "true"),
    ] {
        assert!(
            check(&with_rule(&(unit.repeat(65_000 / unit.len()) + end)), &most).is_some(),
            "{unit}"
        );
    }
    let mut rig = capped(
        &with_rule(&format!("fields.amount{} > 200", " + 1".repeat(125))),
        &most,
    );
    rig.passes(transfer("amount=75"));
    rig.holds(transfer("amount=76"));
}

#[test]
fn an_expression_that_costs_too_much_counts_against_the_request() {
    let test = r#"params("a").exists(x, x in params("b"))"#;
    let policy = format!(
        "{HEAD}routes: [{{ action: a, match: POST /transfer, where: '{test}', at_least: high }}]"
    );
    let lists = |count: usize| transfer(&"a=1&b=2&".repeat(count));
    let mut rig = capped(&policy, &[]);
    rig.passes(lists(400));
    rig.holds(lists(500));
    rig.gateway.wait_for_log("--max-expression-cost");
    // One long value is compared with each of the others.
    rig.holds(transfer(&format!(
        "a={}{}",
        "X".repeat(4 << 20),
        "&b=2".repeat(9000)
    )));
    rig.passes(transfer(&"a=1&".repeat(9000)));
    rig.passes(Request::post("/transfer").form("a=1&b=2"));
    capped(&policy, &["--max-expression-cost", "300000"]).passes(lists(500));
}
