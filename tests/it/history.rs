//! Totals count what was sent, and only trusted requests teach.

use serde_json::json;

use crate::support::{Gateway, HEAD, Mock, Rig, at_once, reasons, transfer, until};

const LIMIT: &str = r#"{ name: daily, when: 'sum(fields.amount, "24h") > 1000', score: 75 }"#;

fn policy(rules: &str) -> String {
    format!(
        "{HEAD}hold: {{ max_per_user: 100 }}
routes:
  - action: transfer
    match: POST /transfer
    fields: {{ amount: {{ type: amount }}, to: {{ type: text, default: self }} }}
    rules: [{rules}]"
    )
}

#[test]
fn parallel_requests_cannot_slip_under_a_limit() {
    let rig = Rig::new(&policy(LIMIT));
    let statuses = at_once(32, |n| {
        rig.ann
            .clone()
            .post("/transfer", &format!("amount=100&n={n}"))
            .status
    });
    assert_eq!(
        (
            rig.app.count(""),
            statuses.iter().filter(|status| **status == 401).count()
        ),
        (10, 22)
    );
}

#[test]
fn holds_that_were_approved_apart_cannot_pass_a_hard_limit_together() {
    let rules = format!(
        "{{ name: any, when: 'true', score: 75 }}, {}",
        LIMIT.replace("score: 75", "then: deny")
    );
    let mut rig = Rig::new(&policy(&rules));
    let holds: Vec<_> = (0..4)
        .map(|n| rig.verified(transfer(&format!("amount=400&n={n}"))))
        .collect();
    let mut statuses = at_once(4, |n| rig.ann.clone().release(&holds[n]).status);
    statuses.sort();
    assert_eq!((statuses, rig.app.count("")), (vec![200, 200, 403, 403], 2));
}

#[test]
fn a_total_counts_only_what_reached_the_app() {
    let mut rig = Rig::new(&policy(&format!(
        "{LIMIT}, {{ name: barred, when: fields.to == 'x', then: deny }}"
    )));
    rig.holds(transfer("amount=2000"));
    rig.stops(transfer("amount=900&to=x"), 403);
    rig.app = Mock::app();
    rig.stops(transfer("amount=900"), 502);
    rig.gateway
        .reload(&policy(LIMIT).replace("{upstream}", &rig.app.url()));
    for amount in ["999.70", "0.10", "0.20"] {
        rig.passes(transfer(&format!("amount={amount}")));
    }
    rig.holds(transfer("amount=0.01"));
    rig.gateway
        .client_of("bob")
        .post("/transfer", "amount=1000")
        .expect(200);
}

#[test]
fn a_released_request_counts_at_its_largest_reading() {
    let mut rig = Rig::new(&policy(LIMIT));
    rig.releases(transfer("amount=1,001"));
    rig.holds(transfer("amount=1"));
}

#[test]
fn a_window_moves_on() {
    let mut rig = Rig::new(&policy(&LIMIT.replace("24h", "2s")));
    let sent = std::time::Instant::now();
    rig.passes(transfer("amount=1000"));
    until("the window to pass", || {
        rig.ann.post("/transfer", "amount=1000").status == 200
    });
    assert!(sent.elapsed().as_millis() >= 1990);
}

#[test]
fn only_a_trusted_request_makes_a_payee_or_device_familiar() {
    let mut rig = Rig::new(&policy(
        "{ name: payee, when: first_seen(fields.to), score: 60 }, { name: device, when: device.new, score: 15 },
      { name: barred, when: fields.amount == 13, then: deny }",
    ));
    let pay = || transfer("amount=5&to=bo");
    rig.stops(transfer("amount=13&to=bo"), 403);
    let hold = rig.stops(pay(), 401).hold();
    rig.ann.totp(&hold, "12345").expect(403);
    rig.ann.step(&hold, "cancel", &json!({})).expect(200);
    for _ in 0..3 {
        assert_eq!(reasons(&rig.holds(pay())), ["payee", "device"]);
    }
    rig.releases(pay());
    assert_eq!(rig.passes(pay()).header("stepgate-score"), Some("0"));
    assert_eq!(reasons(&rig.holds(transfer("amount=5&to=cy"))), ["payee"]);
}

#[test]
fn history_survives_a_stop_and_a_crowd_that_pushes_it_out_of_memory() {
    let app = Mock::app();
    let gateway = Gateway::with(&policy(LIMIT))
        .upstream(&app.url())
        .args(&["--history-in-memory", "0"])
        .start();
    let mut rig = Rig::of(gateway, app);
    rig.passes(transfer("amount=500"));
    assert!(rig.gateway.stop().success());
    rig.gateway.restart();
    rig.passes(transfer("amount=400"));
    // Each wait for the log is one more turn of the chores, which save and then evict.
    for round in 1..=4 {
        (0..50).for_each(|n| {
            drop(
                rig.gateway
                    .client_of(&format!("u{round}-{n}"))
                    .post("/transfer", "amount=1")
                    .expect(200),
            )
        });
        rig.gateway.decisions(2 + round * 50);
    }
    rig.holds(transfer("amount=101"));
    rig.passes(transfer("amount=100"));
}

#[test]
fn history_that_has_been_saved_survives_a_kill() {
    let mut rig = Rig::new(&policy(LIMIT));
    rig.passes(transfer("amount=1000"));
    let history = rusqlite::Connection::open(rig.gateway.path("state/history.db")).unwrap();
    until("the save", || {
        history
            .query_row(
                "SELECT 1 FROM profiles WHERE key <> zeroblob(16)",
                [],
                |_| Ok(()),
            )
            .is_ok()
    });
    rig.gateway.restart();
    rig.holds(transfer("amount=1"));
}
