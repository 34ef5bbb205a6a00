use serde_json::json;

use super::{set_email, with_mail};
use crate::support::{Client, Gateway, Mock, Reply};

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
    step_up: true
    rules: [{ name: new_device, when: "device.new && !user.new", score: 75 }]
tiers:
  high: { score: 75, verify: [totp, email], fresh_for: 5m }
routes:
  - { action: pay, match: POST /pay, at_least: high }
"#;

/// An app that keeps the session id which it is given, and otherwise hands out `new-N`.
fn app() -> Mock {
    let next = std::sync::atomic::AtomicUsize::new(0);
    Mock::start(
        move |request| match (request.path(), request.text().ends_with("password=right")) {
            ("/login", true) if request.header("cookie").is_some() => {
                Reply::new(302).header("Location", "/home")
            }
            ("/login", true) => {
                let id = next.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
                Reply::new(302)
                    .header("Location", "/home")
                    .header("Set-Cookie", &format!("sid=new-{id}"))
            }
            ("/login", false) => Reply::new(200).body("wrong password"),
            ("/visit", _) => Reply::new(200).header("Set-Cookie", "sid=before0123456789"),
            _ => Reply::new(200),
        },
    )
}

fn second_device(gateway: &Gateway) -> Client {
    gateway.enrol("ann");
    gateway
        .client()
        .post("/login", "user=ann&password=right")
        .expect(302);
    gateway.client()
}

#[test]
fn the_apps_cookie_is_withheld_until_the_person_is_verified() {
    let app = app();
    let (gateway, inbox) = with_mail(POLICY, &app);
    set_email(&gateway, "ann");
    let mut laptop = second_device(&gateway);
    assert_eq!(
        laptop
            .post("/login", "user=ann&password=wrong")
            .expect(200)
            .text(),
        "wrong password"
    );
    assert_eq!(
        (
            gateway.admin_get("/v1/holds")["total"].clone(),
            inbox.count()
        ),
        (json!(0), 0)
    );

    let held = laptop.post("/login", "user=ann&password=right").expect(401);
    assert!(!held.head.contains("new-1") && !laptop.cookies.contains_key("sid"));
    assert_eq!(
        gateway
            .pass(&mut laptop, "ann", &held)
            .expect(302)
            .header("location"),
        Some("/home")
    );
    assert_eq!(
        (laptop.cookies["sid"].as_str(), app.count("/login")),
        ("new-1", 3)
    );
    laptop.post("/pay", "").expect(200);
    laptop.post("/login", "user=ann&password=right").expect(302);
}

#[test]
fn a_session_id_from_before_the_sign_in_is_useless_until_then() {
    let app = app();
    let mut gateway = Gateway::start(POLICY, &app);
    let mut thief = second_device(&gateway);
    thief.get("/visit").expect(200);
    let held = thief.post("/login", "user=ann&password=right").expect(401);
    thief.post("/login", "user=ann&password=wrong").expect(200);
    thief.post("/LOGIN", "user=ann&password=right").expect(400);
    gateway.restart();
    for cookie in [
        "sid=before0123456789",
        "SID=\"%62efore0123456789\"",
        "a=1, sid=before0123456789.node1",
        "sid=BEFORE0123456789",
    ] {
        gateway
            .client()
            .with("Cookie", cookie)
            .get("/statements")
            .expect(200);
        assert_eq!(app.last().header("cookie"), None, "{cookie}");
    }
    gateway
        .client()
        .get("/statements;sid=before0123456789")
        .expect(403);
    thief.post("/pay", "").expect(403);

    gateway.pass(&mut thief, "ann", &held).expect(302);
    thief.get("/statements").expect(200);
    assert_eq!(app.last().header("cookie"), Some("sid=before0123456789"));
}

#[test]
fn a_kept_session_stays_withheld_unless_the_answer_is_the_failure_that_the_policy_describes() {
    let app = app();
    let policy = POLICY.replace(
        "step_up: true",
        "step_up: true\n    failure: { status: 401 }",
    );
    let gateway = Gateway::start(&policy, &app);
    let mut thief = second_device(&gateway);
    thief.get("/visit").expect(200);
    thief.post("/login", "user=ann&password=wrong").expect(502);
    thief.get("/statements").expect(200);
    assert_eq!(app.last().header("cookie"), None);
}

#[test]
fn withholding_the_start_of_a_session_id_signs_nobody_else_out() {
    let app = app();
    let policy = POLICY.replace("step_up: true", "step_up: true\n    unknown_session: keep");
    let gateway = Gateway::start(&policy, &app);
    let mut thief = second_device(&gateway);
    for start in ["s", "v1"] {
        thief.cookies.insert("sid".into(), start.into());
        thief.post("/login", "user=ann&password=right").expect(401);
    }
    for cookie in ["sid=s:0123456789abcdef.sig", "sid=v1.0123456789abcdef"] {
        gateway
            .client()
            .with("Cookie", cookie)
            .get("/statements")
            .expect(200);
        assert_eq!(app.last().header("cookie"), Some(cookie));
    }
}

#[test]
fn a_stolen_session_cookie_does_not_lead_to_its_owners_hold() {
    let app = app();
    let gateway = Gateway::start(POLICY, &app);
    gateway.enrol("ann");
    let mut ann = gateway.client();
    ann.post("/login", "user=ann&password=right").expect(302);
    let mut thief = gateway.client();
    thief
        .cookies
        .insert("sid".into(), ann.cookies["sid"].clone());
    let own = ann.post("/pay", "").hold();
    assert_ne!(thief.post("/pay", "").hold(), own);
    assert_eq!(ann.post("/pay", "").hold(), own);

    let unlocking = super::page(&mut ann, "/.stepgate/account");
    gateway.verify(&mut ann, "ann", &unlocking);
    super::page(&mut ann, "/.stepgate/account").expect(200);
    super::page(&mut thief, "/.stepgate/account").expect(303);
    thief
        .post_json("/.stepgate/account/new-codes", &json!({}))
        .expect(403);
}
