//! `stepgate load`, against gateways and apps that each test starts.

mod demo;
mod refusals;

use std::collections::BTreeSet;
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{BANK, Gateway, HEAD, Mock, Reply};

const SMALL: &str = "POST /transfer amount=5&to_account={user}";
const LARGE: &str = r#"POST /transfer {"amount": 2500, "to_account": "payee {serial}"}"#;
const BY_HEADER: [&str; 5] = [
    "--user-header",
    "X-Remote-User",
    "--user-prefix",
    "test-",
    "--yes",
];

/// Runs the command for `app.test` at the gateway's address: for one second, unless `args` say otherwise.
fn load(gateway: &Gateway, args: &[&[&str]]) -> (i32, String, String) {
    let (address, given) = (gateway.address().to_string(), args.concat());
    let usual = [
        ["--connect", &address],
        ["--duration", "1s"],
        ["--warm-up", "0s"],
        ["--timeout", "60s"],
    ];
    let usual = usual
        .iter()
        .filter(|[flag, _]| !given.contains(flag))
        .flatten()
        .copied();
    let url = given
        .iter()
        .all(|arg| !arg.starts_with("https://"))
        .then_some("http://app.test");
    let ran = gateway.run(
        &["load"]
            .into_iter()
            .chain(url)
            .chain(usual)
            .chain(given.clone())
            .collect::<Vec<_>>(),
    );
    (ran.code, ran.out, ran.err)
}

#[track_caller]
fn report(gateway: &Gateway, args: &[&[&str]], expected_code: i32) -> Value {
    let (code, out, err) = load(gateway, &[args, &[&["--json"]]].concat());
    assert_eq!(code, expected_code, "{out}{err}");
    serde_json::from_str(&out).unwrap()
}

fn outcomes(report: &Value) -> Vec<(&str, u64)> {
    let all = report["traffic"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|traffic| traffic["outcomes"].as_array().unwrap());
    all.map(|it| {
        (
            it["outcome"].as_str().unwrap(),
            it["count"].as_u64().unwrap(),
        )
    })
    .collect()
}

#[test]
fn all_three_kinds_reach_the_app_at_their_rates_and_the_secrets_are_taken_back() {
    let app = Mock::app();
    // With freshness on, a client that kept its token would not be held a second time.
    let gateway = Gateway::start(&BANK.replace("fresh_for: 0s", "fresh_for: 60m"), &app);
    let traffic = [
        "--unguarded",
        "30",
        "GET /home",
        "--scored",
        "20",
        SMALL,
        "--step-up",
        "10",
        LARGE,
        "--users",
        "5",
    ];
    let report = report(&gateway, &[&BY_HEADER, &traffic], 0);
    assert_eq!(outcomes(&report), [("200", 30), ("200", 20), ("200", 10)]);
    let step_ups = &report["traffic"][2];
    assert_eq!(
        (&step_ups["steps"][2]["step"], &step_ups["steps"][2]["ok"]),
        (&json!("release"), &json!(10))
    );
    assert!(step_ups["p50_ms"].as_f64().unwrap() <= step_ups["max_ms"].as_f64().unwrap());

    let transfers = app.requests_to("/transfer");
    let released = transfers
        .iter()
        .filter(|it| it.header("stepgate-token").is_some());
    let payees: BTreeSet<_> = released
        .map(|it| it.json()["to_account"].to_string())
        .collect();
    let users: BTreeSet<_> = transfers
        .iter()
        .map(|it| it.header("stepgate-user").unwrap())
        .collect();
    assert_eq!(
        (
            app.count("/home"),
            transfers.len(),
            payees.len(),
            users.len()
        ),
        (30, 30, 10, 5)
    );
    assert_eq!(gateway.admin_get("/v1/holds?state=released")["total"], 10);
    assert_eq!(
        gateway.admin_get("/v1/apps/bank/users/test-1")["enrolled"],
        false
    );
}

#[test]
fn users_sign_in_and_step_up_over_https() {
    let app = Mock::start(
        |request| match request.text().strip_suffix("&password=p%26ss") {
            Some(user) => Reply::new(302).header(
                "Set-Cookie",
                &format!("SID={}; Path=/", user.replace('=', "-")),
            ),
            None => Reply::new(200),
        },
    );
    let login = "login: { match: POST /login, user_field: user, success: { status: 302 }, session_cookie: SID }";
    let policy = BANK
        .replace("header: X-Remote-User", login)
        .replace("http://app.test", "https://app.test");
    let pair = rcgen::generate_simple_self_signed(["app.test".to_owned()]).unwrap();
    let gateway = Gateway::with(&policy)
        .upstream(&app.url())
        .args(&["--tls-listen", "127.0.0.1:0"]);
    let gateway = gateway
        .file("certs/app.crt", pair.cert.pem())
        .file("certs/app.key", pair.signing_key.serialize_pem());
    let gateway = gateway.env("STEPGATE_LOAD_PASSWORD", "p&ss").start();
    let address = gateway.tls.unwrap().to_string();
    let target = [
        "https://app.test",
        "--connect",
        &address,
        "--step-up",
        "4",
        LARGE,
        "--users",
        "2",
        "--yes",
    ];
    let (trust, sign_in) = (
        ["--ca", "certs/app.crt"],
        ["--login", "POST /login user={user}&password={password}"],
    );

    assert_eq!(
        outcomes(&report(&gateway, &[&target, &trust, &sign_in], 0)),
        [("200", 4)]
    );
    assert_eq!((app.count("/login"), app.count("/transfer")), (2, 4));
    let (code, _, err) = load(&gateway, &[&target, &sign_in]);
    assert!(
        code == 1
            && err.contains("could not sign in: cannot connect")
            && err.contains("certificate"),
        "{err}"
    );
    let (code, _, err) = load(
        &gateway,
        &[
            &target,
            &trust,
            &["--login", "POST /login user={user}&password=wrong"],
        ],
    );
    assert!(
        code == 1 && err.contains("answered 200 and set no cookie"),
        "{err}"
    );
    assert_eq!(
        gateway.admin_get("/v1/apps/bank/users?enrolled=true")["total"],
        0
    );
}

#[test]
fn a_stall_shows_in_every_request_that_it_delayed() {
    let has_stalled = AtomicBool::new(false);
    let app = Mock::start(move |_| {
        std::thread::sleep(Duration::from_secs(if has_stalled.swap(true, SeqCst) {
            0
        } else {
            2
        }));
        Reply::new(200)
    });
    let gateway = Gateway::start(BANK, &app);
    let report = report(
        &gateway,
        &[&["--unguarded", "20", "GET /", "--connections", "1"]],
        0,
    );
    assert!(
        report["traffic"][0]["p50_ms"].as_f64().unwrap() > 1000.0,
        "{report}"
    );
    assert!(
        report["traffic"][0]["ok_per_second"].as_f64().unwrap() <= 10.0,
        "{report}"
    );
}

#[test]
fn an_app_that_hangs_gets_no_more_than_the_connections_and_the_run_still_ends() {
    let app = Mock::start(|_| Reply::hang());
    let gateway = Gateway::start(BANK, &app);
    // All are due on one tick, so none has time left when a connection comes free.
    let traffic = [
        "--unguarded",
        "200000",
        "GET /",
        "--duration",
        "1ms",
        "--connections",
        "3",
        "--timeout",
        "3s",
    ];
    let report = report(&gateway, &[&traffic], 1);
    let [(late, sent), (busy, unsent)] = outcomes(&report)[..] else {
        panic!("{report}")
    };
    assert!(
        late.contains("--timeout") && busy.contains("--connections") && sent + unsent == 200,
        "{report}"
    );
    assert!(
        (3..=12).contains(&sent) && app.count("/") as u64 <= sent,
        "{report}"
    );
    assert!(
        report["traffic"][0]["p50_ms"].as_f64().unwrap() >= 2990.0,
        "{report}"
    );
}

#[test]
fn what_is_not_as_the_flag_says_is_a_failure_with_its_cause() {
    let app = Mock::start(|request| Reply::new(if request.target == "/gone" { 404 } else { 200 }));
    let gateway = Gateway::start(BANK, &app);
    let traffic = [
        "--unguarded",
        "3",
        "GET /gone",
        "--scored",
        "2",
        LARGE,
        "--step-up",
        "1",
        SMALL,
    ];
    let (code, out, err) = load(&gateway, &[&BY_HEADER, &traffic]);
    let lines: Vec<_> = out
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    for line in [
        "unguarded 0 3 0.0 - - - - -",
        "unguarded 3 404",
        "scored 2 401 step-up-required",
        "step-up 1 hold: not held; the app answered 200",
    ] {
        assert!(lines.iter().any(|own| own == line), "{line}\n{out}");
    }
    assert!(
        code == 1 && err.contains("6 request(s) or step-up(s) failed"),
        "{err}"
    );
}

#[test]
fn users_from_a_file_keep_their_headers_and_alternate_between_nodes() {
    let (apps, policy) = (
        [Mock::app(), Mock::app()],
        format!("{HEAD}routes: [{{ action: a, match: GET /a }}]"),
    );
    let [first, second] = apps.each_ref().map(|app| Gateway::start(&policy, app));
    let line = |user: &str| json!({"user": user, "headers": {"Cookie": format!("a=1; who={user}"), "X-Team": "own"}});
    fs::write(
        first.path("users.jsonl"),
        format!("{}\n\n{}\n", line("ann"), line("bob")),
    )
    .unwrap();
    let [one, two] = [&first, &second].map(|gateway| gateway.address().to_string());
    let flags = [
        "--sessions",
        "users.jsonl",
        "--connect",
        &one,
        "--connect",
        &two,
        "-H",
        "X-Team: all",
    ];
    let report = report(
        &first,
        &[
            &flags,
            &["--unguarded", "4", "GET /of/{user}", "--warm-up", "1s"],
        ],
        0,
    );
    assert_eq!(outcomes(&report), [("200", 4)]);
    for app in &apps {
        assert_eq!((app.count("/of/ann"), app.count("/of/bob")), (2, 2));
        let request = app.wait_for("/of/bob");
        assert_eq!(
            (request.header("cookie"), request.headers("x-team")),
            (Some("a=1; who=bob"), vec!["own"])
        );
    }
}
