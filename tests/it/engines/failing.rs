//! Engines that hang, talk nonsense, limit us or are gone.

use std::sync::{Arc, Barrier};
use std::thread;

use serde_json::json;

use super::{OWN, POLICY, Rig, doubles, entry};
use crate::support::{Gateway, Mock, Reply, until};

#[test]
fn nothing_but_a_valid_answer_gives_a_low_score() {
    let rig = Rig::own("breaker: { failures: 1000 }", json!({"score": 0}));
    assert_eq!(rig.outcome("ann", "amount=5"), "allow");
    let low = r#"{"score": 0}"#;
    let statuses = [302, 400, 401, 429, 500, 503].map(|status| (status, low));
    let bodies = [
        "",
        "<html>ok</html>",
        "null",
        "[]",
        "{}",
        r#"{"score": 0"#,
        r#"{"score": null}"#,
        r#"{"score": "0"}"#,
        r#"{"score": -1}"#,
        r#"{"score": 101, "outcome": "allow"}"#,
        r#"{"score": 0, "outcome": "fine"}"#,
        r#"{"score": 0, "outcome": false}"#,
        r#"{"score": 0, "error": "the model is not loaded"}"#,
    ];
    for (status, body) in statuses.into_iter().chain(bodies.map(|body| (200, body))) {
        rig.engine.answer(move |_| Reply::new(status).body(body));
        assert_eq!(
            rig.outcome(&format!("u{}", rig.engine.count("/")), "amount=5"),
            "step_up",
            "{status} {body}"
        );
    }
    rig.engine.answer(|_| Reply::close());
    assert_eq!(rig.outcome("ann", "amount=5"), "step_up");
    assert_eq!(
        (
            rig.calls("engine", "ok"),
            rig.calls("engine", "paused"),
            rig.app.count("/")
        ),
        (1, 0, 1)
    );
}

#[test]
fn an_engine_that_hangs_is_left_at_its_deadline_and_only_the_operator_is_told() {
    let rig = Rig::start(&format!("{OWN}\ntimeout: 200ms"), |_| Reply::hang());
    let held = rig.user("ann").post("/transfer", "amount=5");
    assert!(!held.text().contains("screen"));
    let reason = &rig.gateway.admin_get(&format!("/v1/holds/{}", held.hold()))["reasons"][0];
    assert_eq!(
        [&reason["name"], &reason["evidence"]["answer"]],
        ["screen", "failed: no answer within 200ms"]
    );
    assert_eq!(rig.calls("engine", "timeout"), 1);
}

#[test]
fn the_policy_states_the_outcome_of_a_failure() {
    let rig = Rig::start(OWN, |_| Reply::new(500));
    for (stated, outcome) in [
        ("deny", "deny"),
        ("review", "review"),
        ("80", "step_up"),
        ("allow", "allow"),
    ] {
        rig.reload(&format!("{OWN}\non_failure: {stated}"));
        assert_eq!(rig.outcome(stated, "amount=5"), outcome);
    }
}

#[test]
fn a_request_that_the_engine_refuses_neither_passes_nor_opens_the_breaker() {
    let rig = Rig::start(
        &format!("{OWN}\non_failure: allow\nbreaker: {{ failures: 1 }}"),
        |_| Reply::new(422),
    );
    for user in ["ann", "bo", "cy"] {
        assert_eq!(rig.outcome(user, "amount=5"), "step_up");
    }
    assert_eq!(rig.engine.count("/assess"), 3);
}

#[test]
fn the_breaker_opens_outlasts_a_reload_and_closes_after_a_good_trial() {
    let settings = |pause| format!("{OWN}\nbreaker: {{ failures: 2, pause: {pause} }}");
    let rig = Rig::start(&settings("1h"), |_| Reply::new(503));
    for user in ["ann", "bo", "cy"] {
        assert_eq!(rig.outcome(user, "amount=5"), "step_up");
    }
    rig.engine.answer(doubles::own(json!({"score": 0})));
    rig.reload(&settings("2h"));
    assert_eq!(rig.outcome("di", "amount=5"), "step_up");
    assert_eq!(
        (rig.engine.count("/assess"), rig.calls("engine", "paused")),
        (2, 2)
    );
    rig.reload(&settings("1ms"));
    assert_eq!(rig.outcome("ed", "amount=5"), "allow");
    rig.reload(&settings("3h"));
    assert_eq!(rig.outcome("flo", "amount=5"), "allow");
}

#[test]
fn an_engine_that_asks_for_a_pause_gets_it() {
    let rig = Rig::start(OWN, |_| {
        Reply::json(429, &json!({"score": 0})).header("Retry-After", "120")
    });
    assert_eq!(
        ["ann", "bo"].map(|user| rig.outcome(user, "amount=5")),
        ["step_up"; 2]
    );
    assert_eq!(
        (
            rig.engine.count("/assess"),
            rig.calls("engine", "rate_limited")
        ),
        (1, 1)
    );
}

#[test]
fn calls_beyond_the_bound_fail_at_once_and_are_not_let_through() {
    let gate = Arc::new(Barrier::new(2));
    let own = Arc::clone(&gate);
    let rig = Rig::start(
        &format!("{OWN}\nmax_concurrent: 1\non_failure: allow"),
        move |_| {
            own.wait();
            Reply::json(200, &json!({"score": 0}))
        },
    );
    thread::scope(|scope| {
        let first = scope.spawn(|| rig.outcome("ann", "amount=5"));
        rig.engine.wait_for("/assess");
        let second = rig.outcome("bo", "amount=5");
        gate.wait();
        assert_eq!([first.join().unwrap(), second], ["allow", "step_up"]);
    });
    assert_eq!(rig.calls("engine", "busy"), 1);
}

#[test]
fn engines_are_asked_together_and_their_points_add_up() {
    let (app, engine) = (Mock::app(), Arc::new(Mock::app()));
    let own = Arc::downgrade(&engine);
    engine.answer(move |_| {
        until("both questions", || {
            own.upgrade().unwrap().count("/assess") == 2
        });
        Reply::json(200, &json!({"score": 20}))
    });
    let gateway = Gateway::start(
        &format!(
            "{POLICY}{}{}",
            entry("a", &engine, OWN),
            entry("b", &engine, OWN)
        ),
        &app,
    );
    gateway
        .client_of("ann")
        .post("/transfer", "amount=5")
        .expect(200);
    assert_eq!(app.last().header("stepgate-score"), Some("40"));
}
