//! Shadow mode decides, records and learns, and stops nobody.

use crate::support::{BANK, HEAD, Request, Rig, reasons, transfer};

#[test]
fn an_app_in_shadow_mode_records_each_outcome_and_lets_everything_pass() {
    let mut rig = Rig::new(&format!("{BANK}mode: shadow"));
    let large = format!("amount=5000&x={}", "y".repeat(2 << 20));
    let chunked = transfer(&format!("{:x}\r\n{large}\r\n0\r\n\r\n", large.len()))
        .header("Transfer-Encoding", "chunked");
    let cases = [
        (transfer("amount=5"), "amount=5", "allow", None),
        (transfer("amount=5000"), "amount=5000", "step_up", None),
        (
            transfer("amount=5&to_account=barred"),
            "amount=5&to_account=barred",
            "deny",
            None,
        ),
        (
            transfer("amount=1&amount=2"),
            "amount=1&amount=2",
            "deny",
            Some("unreadable"),
        ),
        (
            transfer("amount=5").header("X-Remote-User", ""),
            "amount=5",
            "deny",
            Some("unknown-user"),
        ),
        (chunked, &large, "deny", Some("too-large")),
    ];
    for (place, (request, body, outcome, refused)) in cases.into_iter().enumerate() {
        let seen = rig.passes(request);
        assert!(
            seen.text() == body && seen.header("stepgate-token").is_none(),
            "{seen:?}"
        );
        let record = &rig.gateway.decisions(place + 1)[place];
        assert!(
            record["shadow"] == true
                && record["outcome"] == outcome
                && record["refused"].as_str() == refused,
            "{record}"
        );
    }
    rig.gateway
        .client_of("unenrolled")
        .get("/export")
        .expect(200);
    assert_eq!(rig.gateway.admin_get("/v1/holds")["total"], 0);
}

#[test]
fn what_shadow_mode_learns_counts_once_it_is_enforced() {
    let policy = BANK.replace("fields.amount >= 1000", "first_seen(fields.to_account)")
        + "attempts: { max: 1 }\n";
    let mut rig = Rig::new(&format!("mode: shadow\n{policy}"));
    for payee in ["bo", "barred", "barred"] {
        rig.passes(transfer(&format!("amount=5&to_account={payee}")));
    }
    rig.gateway
        .reload(&policy.replace("== \"barred\"", "== \"other\""));
    rig.passes(transfer("amount=5&to_account=bo"));
    assert_eq!(
        reasons(&rig.holds(transfer("amount=5&to_account=barred"))),
        ["large"]
    );
}

#[test]
fn a_route_in_shadow_mode_hides_no_enforced_one() {
    let trial = "  - { action: trial, match: [POST /trial, POST /transfer], mode: shadow, rules: [{ name: all, when: 'true', then: deny }] }";
    let mut rig = Rig::new(&format!("{BANK}{trial}"));
    rig.passes(Request::post("/trial"));
    rig.passes(transfer("amount=5"));
    rig.stops(transfer("amount=1&amount=5000"), 400);
    assert_eq!(rig.releases(transfer("amount=5000")).text(), "amount=5000");
}

#[test]
fn a_route_can_be_enforced_in_an_app_that_is_in_shadow_mode() {
    let mut rig = Rig::new(&format!(
        "mode: shadow\n{}",
        BANK.replace("action: export,", "action: export, mode: enforce,")
    ));
    rig.passes(transfer("amount=5000"));
    rig.holds(Request::get("/export"));
}

#[test]
fn a_step_up_that_was_only_reported_earns_nothing_on_an_enforced_route() {
    let mut rig = Rig::new(&format!(
        r#"{HEAD}routes:
  - action: transfer
    match: POST /transfer
    rules:
      - {{ name: device, when: device.new && !user.new, score: 60 }}
      - {{ name: several, when: 'count("since_step_up") > 1', score: 60 }}
  - action: trial
    match: POST /trial
    mode: shadow
    fields: {{ to: {{ type: text }} }}
    rules: [{{ name: payee, when: first_seen(fields.to), score: 60 }}]"#
    ));
    rig.passes(transfer(""));
    rig.ann = rig.gateway.client_of("ann");
    assert_eq!(
        rig.passes(Request::post("/trial?to=bo"))
            .header("stepgate-score"),
        Some("60")
    );
    assert_eq!(reasons(&rig.holds(transfer(""))), ["device", "several"]);
    assert_eq!(
        rig.passes(Request::post("/trial?to=bo"))
            .header("stepgate-score"),
        Some("0")
    );
}

#[test]
fn a_route_in_shadow_mode_takes_no_token_from_a_fresh_request() {
    let trial =
        "  - { action: trial, match: GET /export, mode: shadow, at_least: high, fresh_for: 0s }";
    let mut rig = Rig::new(&(BANK.replace("0s", "60m") + trial));
    rig.releases(Request::get("/export"));
    assert!(
        rig.passes(Request::get("/export"))
            .header("stepgate-token")
            .is_some()
    );
}
