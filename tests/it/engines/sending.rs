//! What leaves the gateway.

use serde_json::json;

use super::{OWN, POLICY, Rig, doubles, entry};
use crate::support::Request;

#[test]
fn only_what_the_policy_lists_leaves() {
    let settings = OWN.replace(
        "who: user.name",
        "land: place.country, payment.to: fields.to, via: { value: web }",
    );
    let rig = Rig::start(&settings, doubles::own(json!({"score": 75})));
    let mut client = rig.user("annika");
    let request = Request::post("/transfer?q=private").header("Authorization", "Bearer private");
    let held = client.send(
        request
            .header("Cookie", "sid=private")
            .form("amount=12.50&to=bo&memo=private&pin=private"),
    );
    rig.gateway.verify(&mut client, "annika", &held);
    rig.feedback("/feedback", 1);
    let question = rig.engine.requests()[0].json();
    let expected = json!({
        "version": 1, "type": "assess", "id": question["id"], "time": question["time"], "app": "bank",
        "action": "transfer", "stage": "before", "unclear": [],
        "data": {"payment": {"amount": 12.5, "to": "bo"}, "via": "web"},
    });
    assert_eq!(question, expected);
    for request in rig.engine.requests() {
        let all = format!("{}{}", request.head, request.text());
        assert!(
            ["private", "annika", "203.0.113.7", "Probe"]
                .iter()
                .all(|kept| !all.contains(kept)),
            "{all}"
        );
    }
}

#[test]
fn an_engine_hears_of_its_own_actions_only() {
    let rig = Rig::own("actions: [transfer]", json!({"outcome": "deny"}));
    let mut ann = rig.user("ann");
    ann.post("/profile", "").expect(200);
    ann.get("/").expect(200);
    assert_eq!(rig.engine.count("/"), 0);
    ann.post("/transfer", "amount=5").expect(403);
}

#[test]
fn an_ambiguous_amount_goes_at_its_largest() {
    let rig = Rig::own("", json!({"score": 0}));
    assert_eq!(rig.outcome("ann", "amount=1%2C000"), "allow");
    assert_eq!(rig.engine.last().json()["data"]["payment"]["amount"], 1000);
}

#[test]
fn an_unreadable_amount_is_named_as_unclear_and_gains_nothing() {
    let rig = Rig::own("on_failure: allow", json!({"score": 0}));
    for form in ["amount=lots", "amount=-5", "to=bo"] {
        assert_eq!(rig.outcome("ann", form), "step_up", "{form}");
        let question = rig.engine.last().json();
        assert_eq!(
            [&question["data"], &question["unclear"]],
            [&json!({"who": "ann"}), &json!(["payment.amount"])]
        );
    }
    rig.engine.answer(doubles::own(json!({"outcome": "deny"})));
    assert_eq!(rig.outcome("ann", "amount=lots"), "deny");
    // This route has no amount to be unclear about.
    rig.engine.answer(doubles::own(json!({"score": 0})));
    rig.user("ann").post("/profile", "").expect(200);
}

#[test]
fn a_request_that_could_be_two_actions_is_asked_about_as_both() {
    let rig = Rig::own("", json!({}));
    rig.gateway.reload(&format!(
        "{}{}",
        POLICY.replace("POST /profile", "POST /**"),
        entry("screen", &rig.engine, OWN)
    ));
    rig.engine.answer(|request| {
        doubles::own(json!({"outcome": if request.json()["action"] == "profile" { "deny" } else { "allow" }}))(request)
    });
    assert_eq!(rig.outcome("ann", "amount=5"), "deny");
    let asked = rig.engine.requests();
    assert_ne!(asked[0].json()["id"], asked[1].json()["id"]);
}

#[test]
fn in_shadow_mode_an_engine_is_recorded_and_stops_nobody() {
    let rig = Rig::own("", json!({"outcome": "deny"}));
    rig.gateway.reload(&format!(
        "{POLICY}{}mode: shadow\n",
        entry("screen", &rig.engine, OWN)
    ));
    assert_eq!(rig.outcome("ann", "amount=5"), "allow");
    assert_eq!(rig.gateway.decisions(1)[0]["outcome"], "deny");
}
