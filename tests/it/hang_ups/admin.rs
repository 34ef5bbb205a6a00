//! The admin API. Each user has an operator of their own, whose audit records are part of the state.

use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};

use super::site::Site;
use super::{HangUp, Trial, check, state};
use crate::support::{Client, Request, until};

fn operator(site: &Site, user: &str) -> Client {
    let wanted = json!({"name": state::operator(user), "role": "owner"});
    let made = site
        .gateway
        .admin("POST", "/v1/tokens", &wanted)
        .expect(200)
        .json();
    Client::new(site.gateway.admin).with(
        "Authorization",
        &format!("Bearer {}", made["token"].as_str().unwrap()),
    )
}

/// `line` is a method and a path.
fn call(site: &Site, user: &str, line: &str, body: &Value) -> Trial {
    let (method, path) = line.split_once(' ').unwrap();
    Trial::new(operator(site, user), Request::new(method, path).json(body))
}

fn records_of(site: &Site, call: &str) -> Vec<Value> {
    let records = site.gateway.admin_get("/v1/audit?kind=admin&page_size=500");
    records["items"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|record| record["detail"]["call"] == call)
        .cloned()
        .collect()
}

fn console_sessions(site: &Site) -> usize {
    let count: u32 = site
        .ledger()
        .query_row("SELECT COUNT(*) FROM console_sessions", (), |row| {
            row.get(0)
        })
        .unwrap();
    count as usize
}

#[test]
fn setting_a_users_factors() {
    check(200, |site, user| {
        call(
            site,
            user,
            &format!("PUT /v1/apps/bank/users/{user}"),
            &json!({"email": "a@app.test"}),
        )
    });
}

#[test]
fn importing_users() {
    check(200, |site, user| {
        call(
            site,
            user,
            "POST /v1/apps/bank/import",
            &json!({"users": [{"user": user, "email": "a@app.test"}]}),
        )
    });
}

#[test]
fn inviting_a_user() {
    check(200, |site, user| {
        call(
            site,
            user,
            &format!("POST /v1/apps/bank/users/{user}/invite"),
            &json!({}),
        )
    });
}

#[test]
fn unlocking_a_user() {
    check(200, |site, user| {
        let (mut client, hold) = site.held(user);
        client.totp(&hold, "wrong").expect(403);
        client.totp(&hold, "wrong");
        call(
            site,
            user,
            &format!("POST /v1/apps/bank/users/{user}/unlock"),
            &json!({}),
        )
    });
}

#[test]
fn resetting_a_user() {
    check(200, |site, user| {
        site.held(user);
        call(
            site,
            user,
            &format!("POST /v1/apps/bank/users/{user}/reset"),
            &json!({}),
        )
    });
}

#[test]
fn erasing_a_user() {
    check(200, |site, user| {
        site.suspected(user);
        call(
            site,
            user,
            &format!("DELETE /v1/apps/bank/users/{user}"),
            &json!({}),
        )
    });
}

#[test]
fn reviewing_a_hold() {
    check(200, |site, user| {
        let hold = site
            .signed_in(user)
            .post("/transfer", "amount=50000")
            .hold();
        call(
            site,
            user,
            &format!("POST /v1/holds/{hold}/review"),
            &json!({"action": "approve"}),
        )
    });
}

#[test]
fn cancelling_a_hold() {
    check(200, |site, user| {
        let (_, hold) = site.held(user);
        call(
            site,
            user,
            &format!("POST /v1/holds/{hold}/cancel"),
            &json!({}),
        )
    });
}

#[test]
fn confirming_fraud() {
    check(200, |site, user| {
        let (_, event) = site.suspected(user);
        let line = format!(
            "POST /v1/fraud/events/{}/review",
            event["id"].as_str().unwrap()
        );
        call(site, user, &line, &json!({"action": "confirm_fraud"}))
    });
}

#[test]
fn confirming_fraud_in_bulk() {
    check(200, |site, user| {
        let (_, event) = site.suspected(user);
        call(
            site,
            user,
            "POST /v1/fraud/reviews",
            &json!({"ids": [event["id"]], "action": "confirm_fraud"}),
        )
    });
}

#[test]
fn flagging_a_decision() {
    check(200, |site, user| {
        let (_, event) = site.suspected(user);
        let line = format!(
            "PUT /v1/decisions/{}/flag",
            event["decision"].as_str().unwrap()
        );
        call(site, user, &line, &json!({"flag": "fraudulent"}))
    });
}

#[test]
fn making_a_token() {
    check(200, |site, user| {
        call(
            site,
            user,
            "POST /v1/tokens",
            &json!({"name": user, "role": "admin"}),
        )
    });
}

#[test]
fn revoking_a_token() {
    check(200, |site, user| {
        site.gateway
            .admin(
                "POST",
                "/v1/tokens",
                &json!({"name": user, "role": "admin"}),
            )
            .expect(200);
        call(site, user, &format!("DELETE /v1/tokens/{user}"), &json!({}))
    });
}

#[test]
fn rotating_the_signing_keys() {
    let site = check(200, |site, user| {
        call(site, user, "POST /v1/keys/rotate", &json!({}))
    });
    // The first start and each rotation make a key for each of two algorithms.
    let rotations = records_of(&site, "POST /v1/keys/rotate").len();
    assert_eq!(
        site.gateway.admin_get("/v1/keys")["total"],
        2 * (1 + rotations)
    );
}

#[test]
fn signing_the_audit_trail() {
    let site = check(200, |site, user| {
        call(site, user, "POST /v1/audit/checkpoints", &json!({}))
    });
    let checkpoints = site.gateway.admin_get("/v1/audit/checkpoints").to_string();
    for record in records_of(&site, "POST /v1/audit/checkpoints") {
        let start = format!("\"{}:", record["id"]);
        assert!(checkpoints.contains(&start), "{record}");
        site.gateway.wait_for_log(&start);
    }
}

#[test]
fn signing_in_to_the_console() {
    let site = check(200, |site, user| {
        call(site, user, "POST /v1/session", &json!({}))
    });
    assert_eq!(
        console_sessions(&site),
        records_of(&site, "POST /v1/session").len()
    );
}

#[test]
fn signing_out_of_the_console() {
    let site = check(200, |site, user| {
        let mut client = operator(site, user);
        let session = client
            .post_json("/v1/session", &json!({}))
            .expect(200)
            .json();
        client.set("Stepgate-Csrf", session["csrf"].as_str().unwrap());
        Trial::new(client, Request::new("DELETE", "/v1/session"))
    });
    let [begun, ended] =
        ["POST /v1/session", "DELETE /v1/session"].map(|call| records_of(&site, call).len());
    assert_eq!(console_sessions(&site), begun - ended);
}

/// An export changes nothing but the audit trail.
fn export(site: &Site, user: &str, target: &str) -> Trial {
    site.suspected(user);
    Trial::new(operator(site, user), Request::get(target))
}

#[test]
fn exporting_a_user() {
    check(200, |site, user| {
        export(site, user, &format!("/v1/apps/bank/users/{user}/export"))
    });
}

#[test]
fn exporting_the_labels() {
    check(200, |site, user| export(site, user, "/v1/fraud/labels"));
}

#[test]
fn exporting_a_list_as_a_file() {
    check(200, |site, user| {
        export(site, user, "/v1/fraud/events?format=csv")
    });
}

/// A report first saves the events that wait in memory.
#[test]
fn leaving_a_report_while_the_ledger_is_busy_loses_no_event() {
    const USERS: usize = 5;
    let site = Site::start();
    let report = Trial::new(site.gateway.owner(), Request::get("/v1/fraud/events"));
    let ledger = site.ledger();
    for number in 0..USERS {
        let mut client = site.signed_in(&format!("user{number}"));
        ledger.execute_batch("BEGIN IMMEDIATE").unwrap();
        client.post("/transfer", "amount=1&to=mule").expect(200);
        HangUp::CloseAfter(Duration::from_millis(20)).send(&site, &report);
        sleep(Duration::from_millis(20));
        ledger.execute_batch("ROLLBACK").unwrap();
    }
    until("every event", || {
        site.gateway.admin_get("/v1/fraud/events")["total"] == USERS
    });
}
