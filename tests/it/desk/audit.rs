//! The audit trail, attempts, erasure and retention.

use aws_lc_rs::signature::{ED25519, UnparsedPublicKey};
use base64::Engine;
use serde_json::json;

use super::{POLICY, items, only_event, pay_mule, review, rig, rig_with, text};
use crate::support::{Rig, transfer, until};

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
    rusqlite::Connection::open(rig.gateway.path("state/ledger.db")).unwrap().execute_batch(statements).unwrap();
}

#[test]
fn every_kind_of_act_is_recorded_with_its_actor_and_policy() {
    let rig = busy(rig());
    review(&rig, &only_event(&rig, ""), "escalate").expect(200);
    rig.gateway.admin("POST", "/v1/apps/bank/users/ann/unlock", &json!({})).expect(200);
    let version = |rig: &Rig| rig.gateway.admin_get("/v1/policy")["apps"][0]["version"].clone();
    let first = version(&rig);
    for (kind, actor) in
        [("attempt", "ann"), ("release", "stepgate"), ("review", "owner"), ("factors", "owner"), ("admin", "owner")]
    {
        let record = items(&rig, &format!("/v1/audit?kind={kind}&user=ann")).remove(0);
        assert_eq!([&record["actor"], &record["policy"]], [&json!(actor), &first], "{kind}");
    }
    rig.gateway.reload(&POLICY.replace("1000", "900"));
    let change = json!({"from": first, "to": version(&rig)});
    until("the record", || items(&rig, "/v1/audit?kind=policy&app=bank")[0]["detail"] == change);
}

#[test]
fn attempts_are_found_and_exported_by_user_method_and_date() {
    let rig = busy(rig());
    let attempts = items(&rig, "/v1/attempts?app=bank&user=ann&method=totp&from=2001-01-01&sort=time");
    assert_eq!((attempts.len(), &attempts[1]["result"]), (2, &json!("passed")));
    for other in ["app=shop", "user=bo", "method=email", "to=2001-01-01"] {
        assert_eq!(rig.gateway.admin_get(&format!("/v1/attempts?{other}")), json!({"items": [], "total": 0}));
    }
    let export = |format| rig.gateway.run(&["audit", "attempts", "--from", "1h", "--format", format]).out;
    assert_eq!(export("jsonl"), format!("{}\n{}\n", attempts[0], attempts[1]));
    assert!(export("csv").starts_with("id,time,app,user,") && export("csv").lines().count() == 3);
}

#[test]
fn an_edited_removed_or_reordered_record_is_found() {
    let rig = busy(rig());
    let signed = rig.gateway.admin("POST", "/v1/audit/checkpoints", &json!({})).json();
    tamper(&rig, "CREATE TABLE good AS SELECT * FROM audit; CREATE TABLE signed AS SELECT * FROM audit_checkpoints");
    for (statements, finding) in [
        ("UPDATE audit SET data = x'00' WHERE id = 4", "record 4 was edited"),
        ("UPDATE audit SET subject = 'bo' WHERE id = 4", "record 4 was edited"),
        ("UPDATE audit SET time = time + 1 WHERE id = 4", "record 4 was edited"),
        ("UPDATE audit SET hash = digest WHERE id = 4", "record 4 does not follow"),
        (
            "UPDATE audit SET id = id - 9 WHERE id IN (4, 5); UPDATE audit SET id = -id WHERE id < 0",
            "record 4 was edited or moved",
        ),
        ("DELETE FROM audit WHERE id = 4", "record 4 is missing"),
        ("DELETE FROM audit WHERE id = 1", "record 1 is missing"),
        ("DELETE FROM audit WHERE id > 4; DELETE FROM audit_checkpoints", "record 5 is missing"),
        ("UPDATE audit_checkpoints SET time = 1", "differs from a checkpoint"),
    ] {
        assert_eq!(rig.gateway.run(&["audit", "verify"]).code, 0);
        tamper(&rig, statements);
        let ran = rig.gateway.run(&["audit", "verify"]);
        assert!(ran.code == 1 && ran.err.contains(finding), "{statements}: {ran:?}");
        tamper(&rig, "DELETE FROM audit; INSERT INTO audit SELECT * FROM good");
        tamper(&rig, "DELETE FROM audit_checkpoints; INSERT INTO audit_checkpoints SELECT * FROM signed");
    }
    tamper(&rig, "DELETE FROM audit; DELETE FROM audit_ends; DELETE FROM audit_checkpoints");
    let ran = rig.gateway.run(&["audit", "verify", "--checkpoint", text(&signed["checkpoint"])]);
    assert!(ran.code == 1 && ran.err.contains("is missing"), "{ran:?}");
}

#[test]
fn anyone_with_the_public_key_can_check_a_checkpoint() {
    let signed = rig().gateway.admin("POST", "/v1/audit/checkpoints", &json!({})).json();
    let bytes = |name: &str| base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(text(&signed[name])).unwrap();
    let message = format!("stepgate-audit-1 {} {}", text(&signed["checkpoint"]), text(&signed["time"]));
    UnparsedPublicKey::new(&ED25519, bytes("public_key")).verify(message.as_bytes(), &bytes("signature")).unwrap();
}

#[test]
fn erasing_a_user_leaves_no_name_and_a_sound_chain() {
    let rig = busy(rig());
    review(&rig, &only_event(&rig, ""), "confirm_fraud").expect(200);
    pay_mule(&rig, "bo");
    assert_eq!(
        rig.gateway.admin_get("/v1/apps/bank/users/ann/export")["fraud"]["attempts"].as_array().unwrap().len(),
        2
    );
    rig.gateway.admin("DELETE", "/v1/apps/bank/users/ann", &json!({})).expect(200);
    for path in ["audit", "attempts", "fraud/events", "fraud/stats", "holds"] {
        assert!(!rig.gateway.admin_get(&format!("/v1/{path}")).to_string().contains("\"ann\""), "{path}");
    }
    assert_eq!(rig.gateway.admin_get("/v1/fraud/stats")["total"], 1);
    let verified = rig.gateway.admin_get("/v1/audit/verify");
    assert!(verified["ok"] == true && verified["erased"].as_u64() > Some(5), "{verified}");
}

#[test]
fn old_records_are_pruned_and_the_chain_goes_on() {
    let policy = format!("{POLICY}hold: {{ expires: 5s }}");
    let flags = "--keep-events 2s --keep-attempts 2s --keep-holds 1s --keep-audit 2s";
    let rig = busy(rig_with(&policy, &flags.split(' ').collect::<Vec<_>>()));
    for path in ["fraud/stats", "attempts", "audit", "holds"] {
        until(path, || rig.gateway.admin_get(&format!("/v1/{path}"))["total"] == 0);
    }
    rig.gateway.enrol("bo");
    let verified = rig.gateway.admin_get("/v1/audit/verify");
    assert!(verified["ok"] == true && verified["pruned"].as_u64() > Some(5), "{verified}");
}
