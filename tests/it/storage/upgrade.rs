//! A state folder with ledger schema 1 and history schema 1, as a gateway of that time wrote it.

use std::fs;

use serde_json::Value;

use super::*;

const OLD_POLICY: &str = include_str!("schema_1/policy.yaml");
/// The records' age depends on the day of the test.
const FOR_EVER: [&str; 3] = [
    "--keep-holds=36500d",
    "--keep-audit=36500d",
    "--keep-attempts=36500d",
];

fn old_folder() -> Store {
    let store = Store::embedded();
    fs::create_dir_all(store.file("state/decisions")).unwrap();
    fs::write(
        store.file("state/decisions/20260101T000000.000Z.jsonl"),
        include_str!("schema_1/decisions.jsonl"),
    )
    .unwrap();
    let history = concat!(
        include_str!("schema_1/history.sql"),
        "UPDATE profiles SET day = unixepoch() / 86400"
    );
    for (file, dump) in [
        ("state/ledger.db", include_str!("schema_1/ledger.sql")),
        ("state/history.db", history),
    ] {
        rusqlite::Connection::open(store.file(file))
            .unwrap()
            .execute_batch(dump)
            .unwrap();
    }
    store
}

/// `verified` is what a release of the hold that was verified must answer.
fn assert_is_whole(store: &Store, verified: u16) {
    let (app, facts) = (
        Mock::app(),
        serde_json::from_str::<Value>(include_str!("schema_1/facts.json")).unwrap(),
    );
    let flags = store.flags();
    let flags: Vec<_> = flags.iter().map(String::as_str).chain(FOR_EVER).collect();
    let gateway = Gateway::with(OLD_POLICY)
        .upstream(&app.url())
        .args(&flags)
        .env(MASTER, KEY)
        .start();
    let (mut ann, fact) = (gateway.client_of("ann"), |name| {
        facts[name].as_str().unwrap()
    });
    ann.cookies = serde_json::from_value(facts["cookies"].clone()).unwrap();
    assert_eq!(
        release(&mut ann, fact("released")).expect(409).json()["state"],
        "released"
    );
    release(&mut ann, fact("verified")).expect(verified);
    if verified == 200 {
        assert_eq!(app.last().text(), "amount=1002&to_account=known");
        assert_eq!(ann.state(fact("pending")), "pending");
        assert!(
            gateway
                .admin_get("/v1/keys")
                .to_string()
                .contains(fact("key"))
        );
    }
    assert!(knows(&mut ann, &app, "known"));
    let user = gateway.admin_get("/v1/apps/bank/users/ann");
    assert_eq!(
        (&user["email"], &user["totp"]),
        (&json!("ann@example.com"), &json!(true))
    );
    assert_eq!(gateway.admin_get("/v1/attempts")["total"], 2);
    let first: Value = serde_json::from_str(
        include_str!("schema_1/decisions.jsonl")
            .lines()
            .next()
            .unwrap(),
    )
    .unwrap();
    store.explain(first["id"].as_str().unwrap()).is(0, "known");
    assert_audit_is_whole(&gateway, &facts["audit_head"]);
}

#[test]
fn a_folder_of_schema_1_opens_whole() {
    assert_is_whole(&old_folder(), 200);
}

#[test]
fn a_folder_of_schema_1_is_backed_up_as_it_is_and_restores() {
    let (old, new) = (old_folder(), Store::embedded());
    new.run(&["restore", &old.backup("b")]).is(0, "Restored");
    let ledger = rusqlite::Connection::open(old.file("state/ledger.db")).unwrap();
    assert_eq!(
        ledger
            .query_row("SELECT MAX(version) FROM schema_version", (), |row| row
                .get::<_, i64>(0))
            .unwrap(),
        1
    );
    assert_is_whole(&new, 409);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_folder_of_schema_1_moves_into_a_cluster() {
    let (old, cluster) = (old_folder(), Store::cluster());
    cluster
        .run(&["migrate", "--state", &old.file("state")])
        .is(0, "Moved");
    assert_is_whole(&cluster, 200);
}
