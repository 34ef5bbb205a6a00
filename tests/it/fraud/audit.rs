//! The audit trail, attempts, erasure and retention.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::Engine;
use serde_json::{Value, json};

use super::{POLICY, items, only_event, pay_mule, review, rig, rig_with, text};
use crate::support::{Request, Rig, transfer, until};

/// A failed attempt, a release and an event.
fn busy(mut rig: Rig) -> Rig {
    let hold = rig.stops(transfer("amount=2000"), 401).hold();
    rig.ann.totp(&hold, "000000").expect(403);
    rig.releases(transfer("amount=2000"));
    pay_mule(&rig, "ann");
    rig
}

/// Changes the store behind the gateway's back.
fn tamper(rig: &Rig, statements: &str) {
    rusqlite::Connection::open(rig.gateway.path("state/ledger.db"))
        .unwrap()
        .execute_batch(statements)
        .unwrap();
}

#[test]
fn every_kind_of_act_is_recorded_with_its_actor_and_policy() {
    let rig = busy(rig());
    review(&rig, &only_event(&rig, ""), "escalate").expect(200);
    rig.gateway
        .admin("POST", "/v1/apps/bank/users/ann/unlock", &json!({}))
        .expect(200);
    let version = |rig: &Rig| rig.gateway.admin_get("/v1/policy")["apps"][0]["version"].clone();
    let first = version(&rig);
    for (kind, actor) in [
        ("attempt", "ann"),
        ("release", "stepgate"),
        ("review", "owner"),
        ("factors", "owner"),
        ("admin", "owner"),
    ] {
        let record = items(&rig, &format!("/v1/audit?kind={kind}&user=ann")).remove(0);
        assert_eq!(
            [&record["actor"], &record["policy"]],
            [&json!(actor), &first],
            "{kind}"
        );
    }
    rig.gateway.reload(&POLICY.replace("1000", "900"));
    let change = json!({"from": first, "to": version(&rig)});
    until("the record", || {
        items(&rig, "/v1/audit?kind=policy&app=bank")[0]["detail"] == change
    });
}

/// Each change that the API offers, as a method, a route, its path and a body.
fn changes(rig: &mut Rig) -> Vec<(&'static str, &'static str, String, Value)> {
    let waiting = rig.stops(transfer("amount=2000"), 401).hold();
    let in_review = rig.stops(transfer("amount=60000"), 401).hold();
    let decision = pay_mule(rig, "ann");
    let event = text(&only_event(rig, "")["id"]).to_owned();
    rig.gateway
        .admin(
            "POST",
            "/v1/tokens",
            &json!({"name": "old", "role": "admin"}),
        )
        .expect(200);
    let none = || json!({});
    let changes = [
        ("POST", "/v1/session", "", none()),
        (
            "PUT",
            "/v1/apps/{app}/users/{user}",
            "",
            json!({"email": "ann@mail.test"}),
        ),
        ("POST", "/v1/apps/{app}/users/{user}/unlock", "", none()),
        ("POST", "/v1/apps/{app}/users/{user}/invite", "", none()),
        (
            "POST",
            "/v1/apps/{app}/import",
            "",
            json!({"users": [{"user": "bo"}]}),
        ),
        (
            "POST",
            "/v1/holds/{id}/review",
            in_review.as_str(),
            json!({"action": "approve"}),
        ),
        ("POST", "/v1/holds/{id}/cancel", waiting.as_str(), none()),
        (
            "POST",
            "/v1/fraud/events/{id}/review",
            event.as_str(),
            json!({"action": "escalate"}),
        ),
        (
            "POST",
            "/v1/fraud/reviews",
            "",
            json!({"ids": [event], "action": "dismiss"}),
        ),
        (
            "PUT",
            "/v1/decisions/{id}/flag",
            decision.as_str(),
            json!({"flag": "possibly_fraudulent"}),
        ),
        ("POST", "/v1/audit/checkpoints", "", none()),
        ("POST", "/v1/keys/rotate", "", none()),
        (
            "POST",
            "/v1/tokens",
            "",
            json!({"name": "new", "role": "admin"}),
        ),
        ("DELETE", "/v1/tokens/{id}", "old", none()),
        ("DELETE", "/v1/session", "", none()),
        ("POST", "/v1/apps/{app}/users/{user}/reset", "", none()),
        ("DELETE", "/v1/apps/{app}/users/{user}", "", none()),
    ];
    let fill = |route: &str, id| {
        route
            .replace("{app}", "bank")
            .replace("{user}", "ann")
            .replace("{id}", id)
    };
    changes
        .into_iter()
        .map(|(method, route, id, body)| (method, route, fill(route, id), body))
        .collect()
}

#[test]
fn every_admin_change_is_recorded_and_none_is_made_without_its_record() {
    let mut rig = rig();
    let changes = changes(&mut rig);
    let document = rig.gateway.admin_get("/v1/openapi.json");
    for (route, operations) in document["paths"].as_object().unwrap() {
        for method in operations
            .as_object()
            .unwrap()
            .keys()
            .filter(|method| *method != "get")
        {
            let is_listed = changes
                .iter()
                .any(|change| change.0.eq_ignore_ascii_case(method) && change.1 == route);
            assert!(is_listed, "add {method} {route} to this test");
        }
    }

    let mut owner = rig.gateway.owner();
    let session = owner
        .post_json("/v1/session", &json!({}))
        .expect(200)
        .json();
    owner.set("Stepgate-Csrf", text(&session["csrf"]));
    let ledger = rusqlite::Connection::open(rig.gateway.path("state/ledger.db")).unwrap();
    let state = || {
        let sessions: i64 = ledger
            .query_row("SELECT COUNT(*) FROM console_sessions", (), |row| {
                row.get(0)
            })
            .unwrap();
        let holds: Vec<_> = items(&rig, "/v1/holds")
            .iter()
            .map(|hold| hold["state"].clone())
            .collect();
        let paths = [
            "apps/bank/users",
            "apps/bank/users/ann/risk",
            "fraud/events",
            "keys",
            "tokens",
            "audit",
        ];
        (
            sessions,
            holds,
            paths.map(|path| rig.gateway.admin_get(&format!("/v1/{path}"))),
        )
    };
    let by_owner = || {
        items(&rig, "/v1/audit?page_size=500")
            .iter()
            .filter(|it| it["actor"] == "owner")
            .count()
    };
    for (method, route, path, body) in &changes {
        let request = Request::new(method, path).json(body);
        let (before, records) = (state(), by_owner());
        // A hold's own record is let through, since it does not say who acted.
        let refuse = "BEFORE INSERT ON audit WHEN NEW.kind <> 'hold' BEGIN SELECT RAISE(ABORT, 'refused'); END";
        tamper(&rig, &format!("CREATE TRIGGER refuse {refuse}"));
        assert_eq!(
            owner.clone().send(request.clone()).status,
            503,
            "{method} {route}"
        );
        assert_eq!(state(), before, "{method} {route}");

        tamper(&rig, "DROP TRIGGER refuse");
        owner.clone().send(request).expect(200);
        assert!(by_owner() > records, "{method} {route} left no record");
    }
    assert_eq!(rig.gateway.admin_get("/v1/audit/verify")["ok"], true);
}

#[test]
fn exports_and_the_dry_run_of_an_import_are_recorded_and_a_page_is_not() {
    let rig = rig();
    let calls = || {
        items(&rig, "/v1/audit?kind=admin&sort=time")
            .into_iter()
            .map(|it| it["detail"]["call"].clone())
    };
    rig.gateway
        .admin(
            "POST",
            "/v1/apps/bank/import?dry_run=true",
            &json!({"users": [{"user": "bo"}]}),
        )
        .expect(200);
    for path in [
        "/v1/attempts?format=csv",
        "/v1/fraud/labels",
        "/v1/apps/bank/users/ann/export",
        "/v1/attempts",
    ] {
        rig.gateway.owner().get(path).expect(200);
    }
    let expected = [
        "POST /v1/apps/{app}/import",
        "GET /v1/attempts",
        "GET /v1/fraud/labels",
        "GET /v1/apps/{app}/users/{user}/export",
    ];
    assert_eq!(calls().collect::<Vec<_>>(), expected);
}

#[test]
fn attempts_are_found_and_exported_by_user_method_and_date() {
    let rig = busy(rig());
    let attempts = items(
        &rig,
        "/v1/attempts?app=bank&user=ann&method=totp&from=2001-01-01&sort=time",
    );
    assert_eq!(
        (attempts.len(), &attempts[1]["result"]),
        (2, &json!("passed"))
    );
    for other in ["app=shop", "user=bo", "method=email", "to=2001-01-01"] {
        assert_eq!(
            rig.gateway.admin_get(&format!("/v1/attempts?{other}")),
            json!({"items": [], "total": 0})
        );
    }
    let export = |format| {
        rig.gateway
            .run(&["audit", "attempts", "--from", "1h", "--format", format])
            .out
    };
    assert_eq!(
        export("jsonl"),
        format!("{}\n{}\n", attempts[0], attempts[1])
    );
    assert!(export("csv").starts_with("id,time,app,user,") && export("csv").lines().count() == 3);
}

#[test]
fn an_edited_removed_or_reordered_record_is_found() {
    let rig = busy(rig());
    let signed = rig
        .gateway
        .admin("POST", "/v1/audit/checkpoints", &json!({}))
        .json();
    tamper(
        &rig,
        "CREATE TABLE good AS SELECT * FROM audit; CREATE TABLE signed AS SELECT * FROM audit_checkpoints",
    );
    for (statements, finding) in [
        (
            "UPDATE audit SET data = x'00' WHERE id = 4",
            "record 4 was edited",
        ),
        (
            "UPDATE audit SET subject = 'bo' WHERE id = 4",
            "record 4 was edited",
        ),
        (
            "UPDATE audit SET time = time + 1 WHERE id = 4",
            "record 4 was edited",
        ),
        (
            "UPDATE audit SET hash = digest WHERE id = 4",
            "record 4 does not follow",
        ),
        (
            "UPDATE audit SET id = id - 9 WHERE id IN (4, 5); UPDATE audit SET id = -id WHERE id < 0",
            "record 4 was edited or moved",
        ),
        ("DELETE FROM audit WHERE id = 4", "record 4 is missing"),
        ("DELETE FROM audit WHERE id = 1", "record 1 is missing"),
        (
            "DELETE FROM audit WHERE id > 4; DELETE FROM audit_checkpoints",
            "record 5 is missing",
        ),
        (
            "UPDATE audit_checkpoints SET time = 1",
            "differs from a checkpoint",
        ),
    ] {
        assert_eq!(rig.gateway.run(&["audit", "verify"]).code, 0);
        tamper(&rig, statements);
        let ran = rig.gateway.run(&["audit", "verify"]);
        assert!(
            ran.code == 1 && ran.err.contains(finding),
            "{statements}: {ran:?}"
        );
        tamper(
            &rig,
            "DELETE FROM audit; INSERT INTO audit SELECT * FROM good",
        );
        tamper(
            &rig,
            "DELETE FROM audit_checkpoints; INSERT INTO audit_checkpoints SELECT * FROM signed",
        );
    }
    tamper(
        &rig,
        "DELETE FROM audit; DELETE FROM audit_ends; DELETE FROM audit_checkpoints",
    );
    let ran = rig.gateway.run(&[
        "audit",
        "verify",
        "--checkpoint",
        text(&signed["checkpoint"]),
    ]);
    assert!(ran.code == 1 && ran.err.contains("is missing"), "{ran:?}");
}

#[test]
fn anyone_with_the_public_key_can_check_a_checkpoint() {
    let signed = rig()
        .gateway
        .admin("POST", "/v1/audit/checkpoints", &json!({}))
        .json();
    let bytes = |name: &str| {
        base64::engine::general_purpose::URL_SAFE_NO_PAD
            .decode(text(&signed[name]))
            .unwrap()
    };
    let message = format!(
        "stepgate-audit-1 {} {}",
        text(&signed["checkpoint"]),
        text(&signed["time"])
    );
    UnparsedPublicKey::new(&ED25519, bytes("public_key"))
        .verify(message.as_bytes(), &bytes("signature"))
        .unwrap();
}

#[test]
fn erasing_a_user_leaves_no_name_and_a_sound_chain() {
    let rig = busy(rig());
    review(&rig, &only_event(&rig, ""), "confirm_fraud").expect(200);
    pay_mule(&rig, "bo");
    assert_eq!(
        rig.gateway.admin_get("/v1/apps/bank/users/ann/export")["fraud"]["attempts"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    rig.gateway
        .admin("DELETE", "/v1/apps/bank/users/ann", &json!({}))
        .expect(200);
    for path in ["audit", "attempts", "fraud/events", "fraud/stats", "holds"] {
        assert!(
            !rig.gateway
                .admin_get(&format!("/v1/{path}"))
                .to_string()
                .contains("\"ann\""),
            "{path}"
        );
    }
    assert_eq!(rig.gateway.admin_get("/v1/fraud/stats")["total"], 1);
    let verified = rig.gateway.admin_get("/v1/audit/verify");
    assert!(
        verified["ok"] == true && verified["erased"].as_u64() > Some(5),
        "{verified}"
    );
}

#[test]
fn old_records_are_pruned_and_the_chain_goes_on() {
    let policy = format!("{POLICY}hold: {{ expires: 5s }}");
    let flags = "--keep-events 2s --keep-attempts 2s --keep-holds 1s --keep-audit 2s";
    let rig = busy(rig_with(&policy, &flags.split(' ').collect::<Vec<_>>()));
    for path in ["fraud/stats", "attempts", "audit", "holds"] {
        until(path, || {
            rig.gateway.admin_get(&format!("/v1/{path}"))["total"] == 0
        });
    }
    rig.gateway.enrol("bo");
    let verified = rig.gateway.admin_get("/v1/audit/verify");
    assert!(
        verified["ok"] == true && verified["pruned"].as_u64() > Some(5),
        "{verified}"
    );
}
