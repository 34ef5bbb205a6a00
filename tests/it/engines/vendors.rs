//! Each engine from end to end, set up as in the manual.

use serde_json::{Value, json};

use super::{Rig, doubles};

const SARDINE: &str = "type: sardine
client_id: client
client_secret: hush
send:
  customer.id: user.name
  device.ip: network.ip
  transaction.amount: fields.amount
  transaction.currencyCode: { value: USD }
  transaction.actionType: { value: transfer }";

const ALLOY: &str = "type: alloy\nworkflow_token: workflow\nworkflow_secret: hush";
const JOURNEY: &str =
    "journey_token: J-1\nsend: { external_entity_id: user.name, data.ip_address_v4: network.ip }";

const SILVERFORT: &str = "type: silverfort
app_user_id: gateway
app_user_secret: hush
external_api_key: outside
domain: corp.test
send: { user_principal_name: user.name }";

const QUANTUM_ELIXIR: &str = "type: quantum_elixir
api_key: qe_sk_sandbox_hush
send: { customerId: user.name, amount: fields.amount, currency: { value: usd }, data.ipAddress: network.ip }";

const MINFRAUD: &str = "type: minfraud
account_id: 42
license_key: hush
send:
  device.ip_address: network.ip
  account.user_id: user.name
  event.type: { value: fund_transfer }
  order.amount: fields.amount
  order.currency: { value: USD }";

/// Each user gets that outcome. All but the last `failures` are answers that the gateway can use.
#[track_caller]
fn check(rig: &Rig, cases: &[(&str, &str)], failures: usize) {
    let found: Vec<_> = cases
        .iter()
        .map(|(user, _)| (*user, rig.outcome(user, "amount=19.99")))
        .collect();
    assert_eq!(found, cases);
    assert_eq!(rig.calls("engine", "ok"), cases.len() - failures);
    assert_eq!(
        rig.app.count("/transfer"),
        cases
            .iter()
            .filter(|(_, outcome)| *outcome == "allow")
            .count()
    );
    assert!(!rig.gateway.log().contains("hush"));
}

fn sorted(values: impl Iterator<Item = Value>) -> Vec<Value> {
    let mut values: Vec<_> = values.collect();
    values.sort_by_key(Value::to_string);
    values
}

#[test]
fn sardine_is_read_by_its_top_level_and_only_on_success() {
    let rig = Rig::start(SARDINE, doubles::sardine);
    let levels = [
        ("low", "allow"),
        ("medium", "allow"),
        ("high", "step_up"),
        ("very_high", "review"),
    ];
    let failures = [
        ("unknown", "step_up"),
        ("status-timeout", "step_up"),
        ("status-failure", "step_up"),
    ];
    check(&rig, &[levels.as_slice(), &failures].concat(), 3);
    assert_eq!(rig.app.last().header("stepgate-score"), Some("30"));
    assert_eq!(rig.engine.last().json()["transaction"]["amount"], 19.99);
}

#[test]
fn sardine_gets_feedback_in_the_words_that_the_policy_gives() {
    let settings = format!(
        "{SARDINE}\nfeedback_kind: issuing\nfeedback: {{ passed: authorization/approved }}"
    );
    let rig = Rig::start(&settings, doubles::sardine);
    rig.verified("high", "amount=5");
    let told = &rig.feedback("/v1/feedbacks", 1)[0];
    assert_eq!(
        told["transaction"]["id"],
        rig.engine.requests()[0].json()["transaction"]["id"]
    );
    assert_eq!(
        [&told["customer"]["id"], &told["feedback"]["status"]],
        ["high", "approved"]
    );
}

#[test]
fn an_alloy_journey_passes_only_once_it_is_completed_and_approved() {
    let rig = Rig::start(&format!("{ALLOY}\n{JOURNEY}"), doubles::alloy);
    let cases = [
        ("approved", "allow"),
        ("denied", "deny"),
        ("status-pending_action", "step_up"),
        ("status-waiting_review", "review"),
        ("status-data_request_evaluation", "step_up"),
        ("status-error", "step_up"),
        ("status-approved", "step_up"),
        ("status-completed", "step_up"),
    ];
    check(&rig, &cases, 4);
}

#[test]
fn an_alloy_action_node_is_answered_once_with_the_final_result() {
    let rig = Rig::start(&format!("{ALLOY}\n{JOURNEY}"), doubles::alloy);
    let (user, node) = (
        "status-pending_action",
        "/v1/journeys/J-1/applications/JA-9/nodes/7",
    );
    let mut client = rig.user(user);
    let held = client.post("/transfer", "amount=5");
    client.totp(&held.hold(), "wrong").expect(403);
    rig.gateway.verify(&mut client, user, &held);
    assert_eq!(rig.feedback(node, 1), [json!({"outcome": "Approved"})]);
    rig.lock_out(user, "amount=6");
    assert_eq!(rig.feedback(node, 2)[1..], [json!({"outcome": "Denied"})]);
}

#[test]
fn an_alloy_evaluation_is_read_by_its_summary() {
    let rig = Rig::start(
        &format!("{ALLOY}\nsend: {{ name_first: user.name }}"),
        doubles::alloy,
    );
    check(
        &rig,
        &[
            ("approved", "allow"),
            ("manual_review", "review"),
            ("denied", "deny"),
            ("broken", "step_up"),
        ],
        1,
    );
}

#[test]
fn silverfort_rates_the_user_and_hears_of_step_ups() {
    let rig = Rig::start(SILVERFORT, doubles::silverfort);
    let cases = [
        ("low", "allow"),
        ("high", "step_up"),
        ("critical", "review"),
        ("low@elsewhere.test", "step_up"),
    ];
    check(&rig, &cases, 1);
    rig.verified("high", "amount=5");
    rig.lock_out("high", "amount=5");
    let told = rig.feedback("/v1/public/updateEntityRisk", 2).into_iter();
    let told = told.map(|body| {
        json!([
            body["user_principal_name"],
            body["risks"]["stepgate_step_up"]["severity"]
        ])
    });
    assert_eq!(
        sorted(told),
        [
            json!(["high@corp.test", "high"]),
            json!(["high@corp.test", "low"])
        ]
    );
}

#[test]
fn quantum_elixir_is_read_by_its_decision_and_gets_amounts_in_cents() {
    let rig = Rig::start(QUANTUM_ELIXIR, doubles::quantum_elixir);
    let cases = [
        ("allow", "allow"),
        ("flag", "step_up"),
        ("review", "review"),
        ("block", "deny"),
        ("not-ok", "step_up"),
    ];
    check(&rig, &cases, 1);
    let decision = rig
        .app
        .last()
        .header("stepgate-decision")
        .unwrap()
        .to_owned();
    let expected = json!({
        "customerId": "allow", "lane": "transaction", "externalId": decision, "amount": 1999, "currency": "USD",
        "data": {"ipAddress": "203.0.113.7"},
    });
    assert_eq!(rig.engine.requests()[0].json(), expected);
    assert_eq!(
        rig.gateway.decision(&decision)["advice"][0]["detail"],
        "allow, score 99, V1"
    );
}

#[test]
fn minfraud_is_read_on_its_own_scale_and_a_disposition_never_softens_the_score() {
    let rig = Rig::start(MINFRAUD, doubles::minfraud);
    let cases = [
        ("4.99", "allow"),
        ("5", "step_up"),
        ("50_accept", "review"),
        ("0.01_reject", "deny"),
        ("0.01_warned", "step_up"),
        ("0", "step_up"),
        ("none", "step_up"),
    ];
    check(&rig, &cases, 2);
    assert_eq!(rig.outcome("1", "amount=0"), "allow");
    rig.verified("6", "amount=5");
    rig.lock_out("7", "amount=5");
    let told = rig.feedback("/minfraud/v2.0/transactions/report", 2);
    assert_eq!(
        sorted(told.into_iter().map(|mut body| body["tag"].take())),
        ["not_fraud", "suspected_fraud"]
    );
}

#[test]
fn the_policy_can_map_answers_and_scores_its_own_way() {
    let settings = format!(
        "{MINFRAUD}\nanswers: {{ Reject: [10, review] }}\nscores: {{ 20: deny, 2: 75, 0.5: 15 }}"
    );
    let rig = Rig::start(&settings, doubles::minfraud);
    check(
        &rig,
        &[
            ("0.5", "allow"),
            ("19.9", "step_up"),
            ("20", "deny"),
            ("0.1_reject", "review"),
        ],
        0,
    );
    assert_eq!(rig.app.last().header("stepgate-score"), Some("15"));
}

#[test]
fn an_own_engine_gives_points_an_outcome_or_both() {
    let rig = Rig::own("", json!({}));
    for (answer, outcome) in [
        (json!({"score": 74}), "allow"),
        (json!({"score": 74.2}), "step_up"),
        (json!({"score": 80, "outcome": "allow"}), "step_up"),
        (json!({"outcome": "review", "later": "ignored"}), "review"),
        (json!({"score": 0, "outcome": "deny"}), "deny"),
    ] {
        rig.engine.answer(doubles::own(answer.clone()));
        assert_eq!(
            rig.outcome(&format!("u{}", rig.engine.count("/")), "amount=5"),
            outcome,
            "{answer}"
        );
    }
    assert_eq!(rig.calls("engine", "ok"), 5);
}
