//! Sessions that one node has learned, on the others.

use super::relay::Relay;
use super::{ONE_SECOND, node};
use crate::services::{Postgres, Security};
use crate::support::{Client, Gateway, Mock, Reply, Stores, until};

const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity:
  login:
    match: POST /login
    user_field: user
    success: { status: 302 }
    session_cookie: sid
    unknown_session: keep
    logout: POST /logout
    step_up: true
    rules: [{ name: new_device, when: "device.new && !user.new", score: 75 }]
tiers:
  high: { score: 75, verify: [totp] }
routes:
  - { action: pay, match: POST /pay }
"#;

/// It signs in whichever session it is shown.
fn app() -> Mock {
    Mock::start(|request| Reply::new(if request.path() == "/login" { 302 } else { 200 }))
}

fn with_session(node: &Gateway, session: &str) -> Client {
    let mut client = node.client();
    client.cookies.insert("sid".into(), session.into());
    client
}

fn sign_in(node: &Gateway, user: &str) -> Client {
    let mut client = with_session(node, &format!("of-{user}"));
    client.post("/login", &format!("user={user}")).expect(302);
    client
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_sign_in_counts_everywhere_at_once_and_a_sign_out_within_a_second() {
    let app = app();
    let [one, two, three] = Stores::fresh().nodes(POLICY, &app);
    let mut ann = sign_in(&one, "ann");
    ann.at(&two).post("/pay", "").expect(200);
    ann.at(&three).post("/pay", "").expect(200);
    ann.post("/logout", "").expect(200);
    ann.post("/pay", "").expect(403);
    std::thread::sleep(ONE_SECOND);
    ann.at(&one).post("/pay", "").expect(403);
    ann.at(&two).post("/pay", "").expect(403);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_cookie_is_withheld_on_every_node_before_the_app_signs_it_in() {
    let app = app();
    let [one, two] = Stores::fresh().nodes(POLICY, &app);
    one.enrol("ann");
    sign_in(&one, "ann");
    let elsewhere = with_session(&two, "second-device");
    app.answer(move |request| match request.path() {
        "/login" => Reply::new(302).body(elsewhere.clone().get("/meanwhile").text()),
        _ => Reply::new(200),
    });
    let mut laptop = with_session(&one, "second-device");
    let held = laptop.post("/login", "user=ann").expect(401);
    assert_eq!(app.wait_for("/meanwhile").header("cookie"), None);
    one.pass(&mut laptop, "ann", &held).expect(302);
    laptop.at(&two).get("/home").expect(200);
    assert_eq!(app.last().header("cookie"), Some("sid=second-device"));
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn an_allowed_request_asks_postgres_nothing_even_as_its_sessions_first() {
    let (app, database) = (app(), Postgres::shared().database());
    let (one, relay) = (
        node(&Stores::of(&database), POLICY, &app),
        Relay::to(&database),
    );
    let mut earlier = sign_in(&one, "ann");
    let two = node(&relay.stores, POLICY, &app);
    let mut later = sign_in(&one, "bo");
    std::thread::sleep(ONE_SECOND);
    let asked = || relay.take_statements();
    asked();
    for _ in 0..20 {
        earlier.at(&two).post("/pay", "").expect(200);
        later.at(&two).post("/pay", "").expect(200);
    }
    assert_eq!(asked().first(), None);
    with_session(&two, "unknown").post("/pay", "").expect(403);
    until("the look-up of an unknown session to be seen", || {
        asked().len() == 1
    });
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_sign_out_during_an_outage_counts_on_its_node_at_once_and_everywhere_afterwards() {
    let (app, server) = (app(), Postgres::start(Security::NONE));
    let policy = POLICY.replace("match: POST /pay", "match: POST /pay, on_outage: rules");
    let [one, two] = Stores::of(&server.database()).nodes(&policy, &app);
    let mut ann = sign_in(&one, "ann");
    ann.at(&two).post("/pay", "").expect(200);
    server.stop();
    ann.at(&one).post("/logout", "").expect(200);
    assert_ne!(ann.post("/pay", "").status, 200);
    assert_eq!((app.count("/logout"), app.count("/pay")), (1, 1));
    server.start_again();
    until("the sign-out to be written", || {
        ann.at(&two).post("/pay", "").status == 403
    });
}
