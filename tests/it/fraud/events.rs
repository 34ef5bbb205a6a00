//! How events come about, and how they are found.

use serde_json::json;

use super::{from, items, only_event, pay_mule, review, rig, text};
use crate::places::{LONDON, SYDNEY};
use crate::support::{at_once, transfer};

#[test]
fn impossible_travel_makes_an_event_with_both_places_and_its_hold() {
    let mut rig = rig();
    rig.passes(from(LONDON, "amount=1"));
    let hold = rig.stops(from(SYDNEY, "amount=1"), 401).hold();
    let event = only_event(
        &rig,
        "app=bank&rule=impossible_travel&severity=high&user=ann",
    );
    assert_eq!(
        [&event["flag"], &event["status"], &event["request"]["ip"]],
        ["fraudulent", "open", SYDNEY]
    );
    let evidence = &event["evidence"];
    assert_eq!(
        [&evidence["from"]["place"], &evidence["to"]["place"]],
        ["London, GB", "Sydney, AU"]
    );
    assert!((16_900.0..17_100.0).contains(&evidence["distance_km"].as_f64().unwrap()));
    assert_eq!(
        rig.gateway
            .admin_get(&format!("/v1/fraud/events/{}", text(&event["id"])))["hold"]["id"],
        hold
    );

    let risk = rig.gateway.admin_get("/v1/apps/bank/users/ann/risk");
    assert_eq!(
        [&risk["by_rule"], &risk["by_severity"]],
        [&json!({"impossible_travel": 1}), &json!({"high": 1})]
    );
    assert_eq!(
        [&risk["places"][0]["name"], &risk["countries"]],
        [&json!("London, GB"), &json!(["GB"])]
    );
    assert_eq!(risk["recent_events"][0]["id"], event["id"]);
}

#[test]
fn repeats_coalesce_until_the_event_is_reviewed_and_survive_a_stop() {
    let mut rig = rig();
    at_once(4, |_| (0..10).for_each(|_| drop(pay_mule(&rig, "bo"))));
    let event = only_event(&rig, "user=bo");
    assert_eq!(
        (
            &event["count"],
            event["also_from"].as_array().unwrap().len()
        ),
        (&json!(40), 8)
    );
    review(&rig, &event, "dismiss").expect(200);
    pay_mule(&rig, "bo");
    rig.gateway.stop();
    rig.gateway.restart();
    assert_eq!(only_event(&rig, "user=bo&status=open")["count"], 1);
}

#[test]
fn a_lockout_and_a_denial_by_the_user_are_events() {
    let mut rig = rig();
    let hold = rig.stops(transfer("amount=2000"), 401).hold();
    rig.ann
        .step(&hold, "cancel", &json!({"not_me": true}))
        .expect(200);
    assert_eq!(only_event(&rig, "rule=not_me")["flag"], "fraudulent");
    let hold = rig.stops(transfer("amount=3000"), 401).hold();
    for code in ["000001", "000002"] {
        rig.ann.totp(&hold, code);
    }
    assert_eq!(only_event(&rig, "rule=lockout")["evidence"]["failures"], 2);
}

#[test]
fn filters_pages_totals_and_statistics_agree() {
    let mut rig = rig();
    rig.stops(transfer("amount=1&to=barred"), 403);
    for user in ["bo", "cy", "ann", "di"] {
        pay_mule(&rig, user);
        items(&rig, "/v1/fraud/events");
    }
    let all = items(&rig, "/v1/fraud/events?sort=time");
    let (third, day) = (text(&all[2]["time"]), text(&all[4]["time"]).split_at(10).0);
    for (query, expected) in [
        ("", "di ann cy bo ann"),
        ("rule=mule&sort=user", "ann bo cy di"),
        ("sort=-severity", "ann di ann cy bo"),
        ("app=shop", ""),
        (&format!("from={third}"), "di ann cy"),
        (
            &format!("to={third}&from=2001-01-01&flag=possibly_fraudulent"),
            "cy bo ann",
        ),
        (&format!("to={day}&severity=critical"), "ann"),
        ("to=2001-01-01T00:00:00+01:00", ""),
    ] {
        let page = rig.gateway.admin_get(&format!("/v1/fraud/events?{query}"));
        let users: Vec<_> = page["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|event| text(&event["user"]))
            .collect();
        assert_eq!(
            (users.join(" ").as_str(), &page["total"]),
            (expected, &json!(users.len())),
            "{query}"
        );
    }
    let last = rig.gateway.admin_get("/v1/fraud/events?page=3&page_size=2");
    assert_eq!(
        [&last["items"], &last["total"]],
        [&json!([all[0]]), &json!(5)]
    );
    let stats = rig.gateway.admin_get("/v1/fraud/stats?app=bank");
    assert_eq!(
        [&stats["total"], &stats["by_rule"]],
        [&json!(5), &json!({"mule": 4, "barred": 1})]
    );
    assert_eq!(
        stats["top_users"][0],
        json!({"app": "bank", "user": "ann", "count": 2})
    );
}

#[test]
fn pages_are_capped_and_an_export_has_every_event_once() {
    let rig = rig();
    at_once(4, |thread| {
        (0..130).for_each(|number| drop(pay_mule(&rig, &format!("=u{thread}-{number}"))))
    });
    assert_eq!(items(&rig, "/v1/fraud/events?page_size=100000").len(), 500);
    let export = rig
        .gateway
        .owner()
        .get("/v1/fraud/events?format=csv&rule=mule")
        .expect(200);
    let rows: Vec<_> = csv::Reader::from_reader(&*export.body)
        .records()
        .map(Result::unwrap)
        .collect();
    let users: std::collections::HashSet<_> = rows.iter().map(|row| &row[5]).collect();
    assert_eq!((rows.len(), users.len()), (520, 520));
    assert!(users.iter().all(|user| user.starts_with("'=u")));
}

#[test]
fn a_wrong_parameter_is_named_with_what_it_takes() {
    let rig = rig();
    for (target, name, takes) in [
        (
            "fraud/events?severity=grave",
            "severity",
            "low, medium, high, critical",
        ),
        ("fraud/events?sort=size", "sort", "-time"),
        ("fraud/events?page=0", "page", "from 1"),
        ("fraud/events?rul=x", "rul", "`rule`"),
        ("fraud/events?user=a&user=b", "user", "once"),
        ("fraud/stats?from=yesterday", "from", "2026-03-01"),
        (
            "attempts?from=2026-02-02&to=2026-02-01",
            "to",
            "before `from`",
        ),
        ("attempts?format=xml", "format", "csv"),
        ("audit/verify?checkpoint=1", "checkpoint", "hex"),
    ] {
        let detail = rig
            .gateway
            .owner()
            .get(&format!("/v1/{target}"))
            .expect(400)
            .json()["detail"]
            .clone();
        assert!(
            text(&detail).starts_with(&format!("`{name}`")) && text(&detail).contains(takes),
            "{detail}"
        );
    }
    for path in ["overview", "fraud/events", "attempts"] {
        rig.gateway
            .admin_get(&format!("/v1/{path}?from=0001-01-01&to=9999-01-01"));
        rig.gateway.admin_get(&format!("/v1/{path}?to=0001-01-01"));
    }
}

#[test]
fn the_overview_counts_each_fate_by_route_and_rule() {
    let mut rig = rig();
    rig.passes(transfer("amount=1"));
    rig.stops(transfer("amount=1&to=barred"), 403);
    rig.holds(transfer("amount=2000"));
    rig.releases(transfer("amount=3000"));
    let fates = |row: &serde_json::Value| {
        ["allowed", "held", "passed", "abandoned", "denied"].map(|fate| row[fate].clone())
    };
    let overview = crate::support::eventually("the counts", || {
        Some(rig.gateway.admin_get("/v1/overview")).filter(|it| it["routes"][0]["passed"] == 1)
    });
    assert_eq!(fates(&overview["routes"][0]), [1, 2, 1, 1, 1]);
    assert_eq!(
        (&overview["rules"][1]["name"], fates(&overview["rules"][1])),
        (&json!("large"), [0, 2, 1, 1, 0].map(|n| json!(n)))
    );
    assert_eq!(
        overview["series"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|step| step["held"].as_i64())
            .sum::<i64>(),
        2
    );
}
