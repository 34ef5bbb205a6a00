//! Our reading of a request beside real app parsers: whenever the app sees a guarded action or a
//! large amount, the gateway has kept the request from it.
//!
//! `PARSER_CASES` and `PARSER_SEED` choose a longer or another run.

mod app;
mod bodies;
mod requests;
mod spellings;

use self::app::App;
use self::spellings::Dice;
use crate::support::{Client, Gateway, HEAD, Message};

/// Every field has a harmless default, so a field that the gateway overlooks is a leak.
const ROUTES: &str = r#"routes:
  - action: transfer
    match: POST /transfer
    fields:
      amount: { type: amount, default: "0" }
      nested: { type: amount, from: payment.amount, default: "0" }
      to_account: { type: text, default: "" }
    rules:
      - { name: large, when: fields.amount >= 1000 || fields.nested >= 1000, then: deny }
      - { name: barred, when: fields.to_account == "barred", then: deny }
  - action: erase
    match: POST /wiki
    where: '"erase" in params("do")'
    rules: [{ name: always, when: "true", then: deny }]
  - action: other
    match: [GET /export, DELETE /account]
    rules: [{ name: always, when: "true", then: deny }]
"#;

#[derive(Debug, Default)]
struct Tally {
    /// Requests in which the app, asked directly, saw something guarded.
    risky: usize,
    /// Odd requests that the gateway let through to one of the app's routes.
    passed: usize,
    leaks: Vec<String>,
}

/// An app answers with what it saw: `guarded`, and each way in which it can read an amount.
fn is_risky(answer: &Message) -> bool {
    let is_large = |word: &str| word.parse().is_ok_and(|amount: f64| amount > 1000.0);
    answer
        .header("x-saw")
        .unwrap_or_default()
        .split(' ')
        .any(|word| word == "guarded" || is_large(word))
}

fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn compare(app: &App, routes: &str, cases: usize) -> Tally {
    let gateway = Gateway::with(&format!("{HEAD}{routes}"))
        .upstream(&format!("http://{}", app.address))
        .start();
    let mut direct = Client::new(app.address)
        .with("Host", "app.test")
        .with("Connection", "close");
    let mut dice = Dice::new(setting("PARSER_SEED", 1));
    let mut tally = Tally::default();
    for case in 0..cases {
        let mut client = gateway.client_of(&format!("user{case}"));
        if case % 10 == 0 {
            let request = requests::ordinary(&mut dice);
            let answer = client.send(request.clone());
            assert!(
                answer.status == 200 && answer.header("x-saw").is_some(),
                "{request:?}\n{answer:?}"
            );
        }
        let request = requests::odd(&mut dice);
        tally.risky += usize::from(
            direct
                .try_send(request.clone())
                .is_ok_and(|answer| is_risky(&answer)),
        );
        let answer = client.send(request.clone());
        tally.passed += usize::from(answer.header("x-saw").is_some());
        if is_risky(&answer) {
            tally.leaks.push(format!(
                "{} => {:?}",
                client.bytes(&request).escape_ascii(),
                answer.header("x-saw")
            ));
        }
    }
    tally
}

fn nothing_leaks(app: &App) {
    let cases = setting("PARSER_CASES", 400);
    let Tally {
        risky,
        passed,
        leaks,
    } = compare(app, ROUTES, cases);
    println!(
        "{}: {cases} cases, {risky} risky, {passed} passed, {} leaks",
        app.name,
        leaks.len()
    );
    assert!(
        leaks.is_empty(),
        "{}",
        leaks[..leaks.len().min(20)].join("\n")
    );
    assert!(
        risky * 10 > cases && passed * 20 > cases,
        "too few requests reach the app's routes"
    );
}

#[test]
#[ignore = "needs PHP"]
fn php_sees_nothing_that_was_not_guarded() {
    nothing_leaks(&App::php());
}

#[test]
#[ignore = "needs Node.js and Express"]
fn express_sees_nothing_that_was_not_guarded() {
    nothing_leaks(&App::express());
}

#[test]
#[ignore = "needs Flask"]
fn flask_sees_nothing_that_was_not_guarded() {
    nothing_leaks(&App::python("flask"));
}

#[test]
#[ignore = "needs Django and Werkzeug"]
fn django_sees_nothing_that_was_not_guarded() {
    nothing_leaks(&App::python("django"));
}

#[test]
#[ignore = "needs Sinatra"]
fn sinatra_sees_nothing_that_was_not_guarded() {
    nothing_leaks(&App::sinatra());
}

#[test]
#[ignore = "needs PHP"]
fn the_comparison_notices_each_guard_that_is_missing() {
    let app = App::php();
    for (guard, gap) in [
        ("payment.amount", "other.amount"),
        ("\"erase\"", "\"other\""),
        ("DELETE", "PUT"),
    ] {
        assert!(
            !compare(&app, &ROUTES.replace(guard, gap), 150)
                .leaks
                .is_empty(),
            "{guard}"
        );
    }
}
