use serde_json::json;

use super::{page, set_email, with_mail};
use crate::support::{Gateway, HEAD, Mock, Reply, Request, eventually, until};

const ROUTES: &str = "routes:
  - { action: deploy, match: POST /deploy, at_least: high, wait: 60s, describe: Deploy to production }
  - { action: brief, match: POST /brief, at_least: high, wait: 200ms }
  - { action: wire, match: POST /wire, release: gateway, rules: [{ name: all, when: 'true', then: review }] }
";

#[test]
fn a_client_waits_while_the_person_approves_on_another_device() {
    let app = Mock::start(|_| Reply::new(201).body("deployed"));
    let (gateway, inbox) = with_mail(&format!("{HEAD}{ROUTES}"), &app);
    set_email(&gateway, "ann");
    gateway.enrol("ann");
    let mut tool = gateway.client_of("ann");
    let waiting = std::thread::spawn(move || tool.post("/deploy", "version=7"));
    let mail = inbox.mail(0);
    let link = mail.split_once("http://app.test").unwrap().1.trim();
    let hold = &link["/.stepgate/holds/".len()..][..32];

    for method in ["HEAD", "GET", "POST"] {
        gateway.client().send(Request::new(method, link));
    }
    page(
        &mut gateway.client(),
        &format!("/.stepgate/holds/{hold}?key=guess"),
    )
    .expect(404);
    assert_eq!(
        gateway.client_of("ann").get("/.stepgate/approvals").json()["items"][0]["state"],
        "pending"
    );
    assert_eq!(
        gateway.client_of("bob").get("/.stepgate/approvals").json()["total"],
        0
    );

    let mut phone = gateway.client();
    assert!(
        page(&mut phone, link)
            .expect(200)
            .text()
            .contains("Deploy to production")
    );
    assert_eq!(app.count("/deploy"), 0);
    assert_eq!(
        phone
            .totp(hold, &gateway.code("ann"))
            .expect(200)
            .header("stepgate-freshness"),
        None
    );
    assert_eq!(waiting.join().unwrap().expect(201).text(), "deployed");
    assert_eq!(
        (app.count("/deploy"), app.last().text()),
        (1, "version=7".to_owned())
    );
}

#[test]
fn a_wait_that_runs_out_can_be_taken_up_again() {
    let app = Mock::app();
    let gateway = Gateway::start(&format!("{HEAD}{ROUTES}"), &app);
    gateway.enrol("ann");
    let mut tool = gateway.client_of("ann");
    let held = tool.post("/brief", "a=1").expect(401);
    gateway.verify(&mut tool, "ann", &held);
    tool.post("/brief", "a=1").expect(200);
    assert_ne!(tool.post("/brief", "a=1").expect(401).hold(), held.hold());
    assert_eq!(app.count("/brief"), 1);
}

#[test]
fn the_gateway_releases_after_a_late_review_and_keeps_the_answer() {
    let app = Mock::start(|_| Reply::new(201).body("wired"));
    let mut gateway = Gateway::start(&format!("{HEAD}{ROUTES}"), &app);
    let mut ann = gateway.client_of("ann");
    ann.cookies.insert("sid".into(), "s1".into());
    let hold = ann.post("/wire", "amount=9").expect(401).hold();
    gateway
        .admin(
            "POST",
            &format!("/v1/holds/{hold}/review"),
            &json!({"action": "approve"}),
        )
        .expect(200);
    assert_eq!(
        eventually("the release", || app.requests_to("/wire").pop()).header("cookie"),
        Some("sid=s1")
    );
    until("the answer to be kept", || ann.state(&hold) == "released");
    gateway.restart();
    gateway
        .client_of("bob")
        .send(ann.release_request(&hold))
        .expect(404);
    assert_eq!(ann.release(&hold).expect(201).text(), "wired");
    ann.release(&hold).expect(409);
    assert_eq!(app.count("/wire"), 1);
}
