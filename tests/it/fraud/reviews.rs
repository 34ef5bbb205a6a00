//! What a review changes.

use serde_json::json;

use super::{POLICY, from, holder, items, only_event, pay_mule, review, rig, rig_with, text};
use crate::places::{LONDON, SYDNEY};
use crate::support::{Mock, Reply, at_once, transfer, until};

#[test]
fn confirmed_fraud_ends_freshness_cancels_holds_unlearns_and_reaches_rules() {
    let mut rig = rig();
    rig.passes(from(LONDON, "amount=1"));
    rig.ann = rig.gateway.client_of("ann").with("X-Forwarded-For", SYDNEY);
    rig.releases(transfer("amount=2000"));
    rig.passes(transfer("amount=2000&to=new"));
    let waiting = rig.stops(transfer("amount=60000"), 401).hold();
    let event = only_event(&rig, "rule=impossible_travel");
    let verification = format!("/v1/verifications/{}", text(&event["decision"]));
    assert_eq!(rig.gateway.admin_get(&verification)["fresh"], true);
    assert_eq!(
        rig.gateway.admin_get("/v1/apps/bank/users/ann/risk")["countries"],
        json!(["AU", "GB"])
    );

    for _ in 0..2 {
        assert_eq!(
            review(&rig, &event, "confirm_fraud").expect(200).json()["status"],
            "confirmed"
        );
    }
    let risk = rig.gateway.admin_get("/v1/apps/bank/users/ann/risk");
    assert_eq!(
        [&risk["countries"], &risk["confirmed_fraud"]],
        [&json!(["GB"]), &json!(1)]
    );
    assert!(
        risk["devices"]
            .as_array()
            .unwrap()
            .iter()
            .all(|device| device["id"] != event["request"]["device"])
    );
    assert_eq!(rig.gateway.admin_get(&verification)["fresh"], false);
    assert_eq!(rig.ann.state(&waiting), "cancelled");
    assert_eq!(risk["places"][0]["name"], "London, GB");
    rig.holds(transfer("amount=1"));
    rig.stops(transfer("amount=1&to=new"), 403);

    review(&rig, &event, "dismiss").expect(200);
    rig.passes(from(LONDON, "amount=1&to=new"));
}

#[test]
fn confirming_a_stolen_cookie_keeps_the_place_that_gave_it_away() {
    let mut rig = rig();
    rig.passes(from(LONDON, "amount=1"));
    rig.holds(from(SYDNEY, "amount=1"));
    review(&rig, &only_event(&rig, ""), "confirm_fraud").expect(200);
    rig.holds(from(SYDNEY, "amount=1"));
    rig.passes(from(LONDON, "amount=1"));
}

#[test]
fn each_action_sets_its_flag_on_the_event_and_the_decision_and_gives_its_label() {
    let rig = rig();
    let (decision, event) = (pay_mule(&rig, "bo"), only_event(&rig, ""));
    for (action, flag, label) in [
        ("confirm_fraud", "fraudulent", "fraud"),
        ("escalate", "possibly_fraudulent", ""),
        ("dismiss", "ok", "legit"),
    ] {
        assert_eq!(
            review(&rig, &event, action).expect(200).json()["flag"],
            flag
        );
        assert_eq!(
            only_event(&rig, &format!("flag={flag}"))["review"]["by"],
            "owner"
        );
        assert_eq!(
            rig.gateway.admin_get(&format!("/v1/decisions/{decision}"))["flag"],
            flag
        );
        let line = json!({"decision": decision, "label": label}).to_string();
        assert_eq!(
            rig.gateway.run(&["fraud", "labels"]).out.trim(),
            if label.is_empty() { "" } else { &line }
        );
    }
    assert!(
        review(&rig, &event, "delete")
            .expect(400)
            .text()
            .contains("confirm_fraud, dismiss, escalate")
    );
    review(&rig, &json!({"id": "99"}), "dismiss").expect(404);
}

#[test]
fn a_review_covers_the_last_repeat_from_the_same_device_and_counts_one_fraud() {
    let mut rig = rig();
    let [first, _, last] = [(); 3].map(|()| rig.passes(transfer("amount=1&to=mule")));
    review(&rig, &only_event(&rig, ""), "confirm_fraud").expect(200);
    let label = |seen: crate::support::Message| json!({"decision": seen.header("stepgate-decision"), "label": "fraud"});
    assert_eq!(
        rig.gateway.run(&["fraud", "labels"]).out,
        format!("{}\n{}\n", label(first), label(last))
    );
    assert_eq!(
        rig.gateway.admin_get("/v1/apps/bank/users/ann/risk")["confirmed_fraud"],
        1
    );
}

#[test]
fn any_decision_can_be_flagged_by_hand() {
    let mut rig = rig();
    let plain = rig
        .passes(transfer("amount=1"))
        .header("stepgate-decision")
        .unwrap()
        .to_owned();
    let flag = |id: &str, flag: &str| {
        rig.gateway.admin(
            "PUT",
            &format!("/v1/decisions/{id}/flag"),
            &json!({"flag": flag}),
        )
    };
    assert_eq!(flag(&plain, "fraudulent").expect(200).json()["user"], "ann");
    assert_eq!(
        rig.gateway.admin_get("/v1/apps/bank/users/ann/risk")["devices"],
        json!([])
    );
    flag(&pay_mule(&rig, "bo"), "ok").expect(200);
    assert_eq!(only_event(&rig, "user=bo")["flag"], "ok");
    flag(&plain, "bad").expect(400);
    flag("000000000000000000000000", "ok").expect(404);
}

#[test]
fn a_bulk_review_is_all_or_nothing() {
    let rig = rig();
    pay_mule(&rig, "bo");
    pay_mule(&rig, "cy");
    let bulk = |ids| {
        rig.gateway.admin(
            "POST",
            "/v1/fraud/reviews",
            &json!({"ids": ids, "action": "escalate"}),
        )
    };
    assert!(bulk(["1", "7"]).expect(404).text().contains("`7`"));
    assert_eq!(items(&rig, "/v1/fraud/events?status=open").len(), 2);
    bulk(["1", "2"]).expect(200);
    assert_eq!(
        rig.gateway.admin_get("/v1/fraud/stats")["by_status"],
        json!({"escalated": 2})
    );
}

#[test]
fn one_analyst_decides_a_hold_and_never_its_own_user() {
    let mut rig = rig();
    rig.gateway
        .admin(
            "PUT",
            "/v1/apps/bank/users/ann",
            &json!({"email": "a@example.com"}),
        )
        .expect(200);
    let hold = rig.stops(transfer("amount=60000"), 401).hold();
    let (path, approve) = (
        format!("/v1/holds/{hold}/review"),
        json!({"action": "approve"}),
    );
    for (name, users) in [
        ("ANN", json!([])),
        ("a@example.com", json!([])),
        ("desk", json!(["ann"])),
    ] {
        holder(&rig, json!({"name": name, "role": "owner", "users": users}))
            .post_json(&path, &approve)
            .expect(403);
    }
    let analysts = ["a", "b", "c", "d"]
        .map(|name| holder(&rig, json!({"name": name, "role": "fraud_analyst"})));
    let mut statuses = at_once(4, |number| {
        analysts[number].clone().post_json(&path, &approve).status
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 409, 409, 409]);
    assert_eq!(items(&rig, "/v1/audit?kind=review").len(), 1);
    rig.ann.release(&hold).expect(200);
    rig.ann.release(&hold).expect(409);
}

#[test]
fn reviews_of_events_and_of_holds_go_back_to_the_engines() {
    let engine = Mock::start(|_| Reply::json(200, &json!({"outcome": "allow"})));
    let entry = format!(
        "{{ type: http, base_url: {}, secret: {}, timeout: 10s, send: {{ who: user.name }} }}",
        engine.url(),
        "s".repeat(32)
    );
    let mut rig = rig_with(&format!("{POLICY}engines: {{ own: {entry} }}"), &[]);
    let confirmed = pay_mule(&rig, "bo");
    review(&rig, &only_event(&rig, ""), "confirm_fraud").expect(200);
    let path = format!(
        "/v1/holds/{}/review",
        rig.stops(transfer("amount=60000"), 401).hold()
    );
    let approved = rig
        .gateway
        .admin("POST", &path, &json!({"action": "approve"}))
        .json();
    for (decision, word) in [
        (confirmed.as_str(), "\"fraudulent\""),
        (text(&approved["decision"]), "\"ok\""),
    ] {
        until(word, || {
            engine
                .requests()
                .iter()
                .any(|told| told.text().contains(decision) && told.text().contains(word))
        });
    }
}
