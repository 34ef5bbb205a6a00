use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;

use super::{POLICY, page, set_email, with_mail};
use crate::support::{Mock, Request};

#[test]
fn a_late_code_works_for_its_own_hold_and_reloading_sends_nothing() {
    let app = Mock::app();
    let (gateway, inbox) = with_mail(POLICY, &app);
    set_email(&gateway, "ann");
    let mut ann = gateway.client_of("ann");
    let (hold, other) = (
        ann.post("/pay", "to=<b>x%0D%0ABcc:+eve@app.test").hold(),
        ann.post("/pay", "to=y").hold(),
    );
    for _ in 0..2 {
        ann.step(&hold, "email", &json!({})).expect(200);
    }
    for _ in 0..5 {
        assert!(
            page(&mut ann, &format!("/.stepgate/holds/{hold}"))
                .text()
                .contains("Pay &lt;b&gt;x")
        );
    }
    let mail = inbox.mail(0);
    assert!(
        mail.contains("To: ann@app.test") && mail.contains("Content-Type: text/plain"),
        "{mail}"
    );
    assert!(
        mail.contains("Pay <b>x  Bcc: eve@app.test") && mail.contains("127.0.0.1"),
        "{mail}"
    );
    assert_eq!(inbox.count(), 2);
    ann.step(&other, "email", &json!({"code": inbox.code(0)}))
        .expect(403);
    ann.step(&hold, "email", &json!({"code": inbox.code(0)}))
        .expect(200);
    ann.release(&hold).expect(200);
    assert!(!gateway.log().contains(&format!(" {}", inbox.code(0))));
}

#[test]
fn resending_is_limited_and_resets_no_count() {
    let (gateway, inbox) = with_mail(POLICY, &Mock::app());
    set_email(&gateway, "ann");
    let mut ann = gateway.client_of("ann");
    let hold = ann.post("/pay", "to=x").hold();
    for left in [2, 1] {
        ann.step(&hold, "email", &json!({})).expect(200);
        assert_eq!(
            ann.step(&hold, "email", &json!({"code": "wrong"}))
                .expect(403)
                .json()["attempts_left"],
            left
        );
    }
    ann.step(&hold, "email", &json!({})).expect(200);
    assert_eq!(
        ann.step(&hold, "email", &json!({})).expect(429).json()["code"],
        "too-often"
    );
    ann.step(&hold, "email", &json!({"code": "wrong"}))
        .expect(403);
    assert_eq!(
        ann.step(&hold, "email", &json!({"code": inbox.code(2)}))
            .expect(429)
            .json()["code"],
        "locked"
    );
}

#[test]
fn a_mail_server_that_is_down_costs_nothing() {
    let (gateway, inbox) = with_mail(POLICY, &Mock::app());
    set_email(&gateway, "ann");
    let mut ann = gateway.client_of("ann");
    let hold = ann.post("/pay", "to=x").hold();
    inbox.is_down.store(true, SeqCst);
    for _ in 0..5 {
        assert_eq!(
            ann.step(&hold, "email", &json!({})).expect(503).json()["code"],
            "mail-away"
        );
    }
    inbox.is_down.store(false, SeqCst);
    ann.step(&hold, "email", &json!({})).expect(200);
    ann.step(&hold, "email", &json!({"code": inbox.code(0)}))
        .expect(200);
}

#[test]
fn a_tier_takes_only_its_own_methods_and_may_want_two() {
    let app = Mock::app();
    let (gateway, inbox) = with_mail(POLICY, &app);
    set_email(&gateway, "ann");
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let export = ann.get("/export").hold();
    assert_eq!(
        ann.step(&export, "email", &json!({})).expect(403).json()["code"],
        "not-offered"
    );

    let hold = ann.post("/close", "").hold();
    let first = ann.totp(&hold, &gateway.code("ann")).expect(200);
    assert_eq!(
        (&first.json()["state"], first.header("stepgate-freshness")),
        (&json!("pending"), None)
    );
    ann.totp(&hold, &gateway.code("ann")).expect(403);
    ann.release(&hold).expect(401);
    ann.step(&hold, "email", &json!({})).expect(200);
    ann.step(&hold, "email", &json!({"code": inbox.code(0)}))
        .expect(200);
    ann.release(&hold).expect(200);
    assert_eq!(app.count("/close"), 1);
}

#[test]
fn known_and_unknown_names_look_the_same_to_a_stranger() {
    let app = Mock::app();
    let (gateway, inbox) = with_mail(POLICY, &app);
    set_email(&gateway, "ann");
    let seen = ["ann", "nobody"].map(|name| {
        let mut stranger = gateway.client();
        let held = stranger.post("/reset", &format!("name={name}"));
        let hold = held.hold();
        let steps = [
            ("email", json!({})),
            ("totp", json!({"code": "000000"})),
            ("email", json!({"code": "x"})),
        ];
        let steps = steps
            .map(|(step, body)| stranger.step(&hold, step, &body))
            .map(|it| (it.status, it.body.len()));
        (
            held.status,
            held.json()["hold"]["methods"].clone(),
            held.body.len(),
            steps,
        )
    });
    assert_eq!(seen[0], seen[1]);

    let mut owner = gateway.client();
    let hold = owner.post("/reset", "name=ANN").hold();
    inbox.mail(0);
    owner.step(&hold, "email", &json!({})).expect(200);
    owner
        .step(&hold, "email", &json!({"code": inbox.code(1)}))
        .expect(200);
    owner.release(&hold).expect(200);
    assert_eq!(
        (app.last().header("stepgate-user"), inbox.count()),
        (Some("ann"), 2)
    );
}

#[test]
fn strangers_can_neither_lock_the_owner_out_nor_flood_their_inbox() {
    let app = Mock::app();
    let (gateway, inbox) = with_mail(POLICY, &app);
    set_email(&gateway, "ann");
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.get("/export");
    gateway.pass(&mut ann, "ann", &held).expect(200);
    let mut mails = 0;
    for _ in 0..6 {
        let mut stranger = gateway.client();
        let Some(hold) = stranger
            .send(Request::post("/reset").form("name=ann"))
            .held()
        else {
            continue;
        };
        mails += usize::from(stranger.step(&hold, "email", &json!({})).status == 200);
        (0..4).for_each(|_| drop(stranger.totp(&hold, "wrong")));
    }
    inbox.mail(2);
    assert_eq!(mails, 3);
    gateway.client().post("/reset", "name=ann").expect(429);

    let held = ann.post("/pay", "to=x");
    gateway.pass(&mut ann, "ann", &held).expect(200);
    let own = ann.post("/reset", "name=ann").hold();
    ann.step(&own, "email", &json!({})).expect(200);
    ann.step(&own, "email", &json!({"code": inbox.code(3)}))
        .expect(200);
}
