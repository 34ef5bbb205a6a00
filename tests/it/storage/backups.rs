//! Backups, and restores into every kind of store.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde_json::json;

use super::*;
use crate::support::totp;

fn everything_comes_back_and_nothing_is_sent_twice(from: &Store, to: &Store) {
    let app = Mock::app();
    let mut gateway = from.start(&app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    assert!(!knows(&mut ann, &app, "landlord"));
    let decision = app.last().header("stepgate-decision").unwrap().to_owned();
    ann.send(transfer("amount=5&to_account=barred")).expect(403);
    let before = verified(&gateway, &mut ann, 1001);
    release(&mut ann, &before).expect(200);
    let (after, pending) = (
        verified(&gateway, &mut ann, 1002),
        ann.send(transfer("amount=1003")).hold(),
    );
    // A stop saves what is saved behind.
    gateway.stop();
    gateway.restart();
    let (signed, file) = (checkpoint(&gateway), from.backup("b"));
    release(&mut ann, &after).expect(200);
    ann.totp(&pending, &gateway.code("ann")).expect(200);
    release(&mut ann, &pending).expect(200);
    drop(gateway);

    to.run(&["restore", &file]).is(0, "2 open hold(s)");
    to.run(&["restore", &file]).is(0, "Put back 1 ");
    let gateway = to.start(&app);
    let (mut ann, sent) = (follow(&ann, &gateway), app.count(""));
    for (hold, state) in [
        (before, "released"),
        (after, "outcome_unknown"),
        (pending, "outcome_unknown"),
    ] {
        assert_eq!(release(&mut ann, &hold).expect(409).json()["state"], state);
    }
    assert_eq!(app.count(""), sent);
    assert!(knows(&mut ann, &app, "landlord"));
    assert_eq!(gateway.admin_get("/v1/apps/bank/users/ann")["totp"], true);
    assert_eq!(
        gateway.admin_get("/v1/fraud/events?rule=barred")["total"],
        1
    );
    to.explain(&decision).is(0, "landlord");
    assert_audit_is_whole(&gateway, &signed);
    let new = verified(&gateway, &mut ann, 1004);
    release(&mut ann, &new).expect(200);
}

#[test]
fn a_backup_restores_into_a_new_folder() {
    everything_comes_back_and_nothing_is_sent_twice(&Store::embedded(), &Store::embedded());
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_backup_restores_between_a_folder_and_a_cluster() {
    everything_comes_back_and_nothing_is_sent_twice(&Store::embedded(), &Store::cluster());
    everything_comes_back_and_nothing_is_sent_twice(&Store::cluster(), &Store::embedded());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_restores_between_clusters_without_redis() {
    everything_comes_back_and_nothing_is_sent_twice(
        &Store::postgres_only(),
        &Store::postgres_only(),
    );
}

fn a_running_gateway_gets_back_what_it_lost_and_forgets_nothing(store: &Store) {
    let app = Mock::app();
    let gateway = store.start(&app);
    let (secret, bobs) = (gateway.enrol("ann"), gateway.enrol("bob"));
    let (mut ann, mut bob) = (gateway.client_of("ann"), gateway.client_of("bob"));
    bob.send(transfer("amount=5&to_account=barred")).expect(403);
    until("the event", || {
        gateway.admin_get("/v1/fraud/events?user=bob")["total"] == 1
    });
    let [sent, kept] = ["amount=1001", "amount=1002"].map(|form| ann.send(transfer(form)).hold());
    let (erased, bobs_code) = (bob.send(transfer("amount=1003")).hold(), totp(&bobs, 0));
    let file = store.backup("b");

    let code = totp(&secret, 0);
    ann.totp(&sent, &code).expect(200);
    ann.release(&sent).expect(200);
    bob.totp(&erased, &bobs_code).expect(200);
    bob.release(&erased).expect(200);
    assert!(!knows(&mut ann, &app, "landlord"));
    gateway
        .admin("DELETE", "/v1/apps/bank/users/bob", &json!({}))
        .expect(200);
    let signed = checkpoint(&gateway);

    store.run(&["restore", &file]).is(0, "Put back");
    assert_eq!(ann.release(&sent).expect(409).json()["state"], "released");
    assert_eq!(
        bob.release(&erased).expect(409).json()["state"],
        "outcome_unknown"
    );
    let again = bob.send(transfer("amount=1004")).hold();
    bob.totp(&again, &bobs_code).expect(403);
    ann.totp(&kept, &code).expect(403);
    ann.totp(&kept, &totp(&secret, 1)).expect(200);
    ann.release(&kept).expect(200);
    assert!(knows(&mut ann, &app, "landlord"));
    assert_eq!(gateway.admin_get("/v1/apps/bank/users/bob")["totp"], true);
    assert_eq!(gateway.admin_get("/v1/fraud/stats")["by_rule"]["barred"], 1);
    assert_audit_is_whole(&gateway, &signed);
    store.wait_for_node();
    store
        .run(&["restore", &file, "--replace"])
        .is(6, "is using");
    store.run(&["restore", "--in-place"]).is(6, "is using");
}

#[test]
fn a_restore_works_beside_a_running_gateway() {
    a_running_gateway_gets_back_what_it_lost_and_forgets_nothing(&Store::embedded());
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_restore_works_beside_a_running_node() {
    a_running_gateway_gets_back_what_it_lost_and_forgets_nothing(&Store::cluster());
}

/// A hold and its audit record are written together, and the backup reads their tables apart.
fn a_backup_under_load_is_of_one_instant(store: &Store) {
    let (app, is_done, copy) = (Mock::app(), AtomicBool::new(false), Store::embedded());
    let gateway = store.start(&app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let mut churn = || {
        let hold = ann.send(transfer("amount=5000")).hold();
        ann.step(&hold, "cancel", &json!({})).expect(200);
    };
    churn();
    let said = std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..2000)
                .take_while(|_| !is_done.load(SeqCst))
                .for_each(|_| churn())
        });
        let said = store.run(&["backup", "b"]);
        is_done.store(true, SeqCst);
        said
    });
    said.is(0, "Wrote");
    copy.run(&["restore", &store.file("b")]).is(0, "Restored");
    let gateway = copy.start(&app);
    let total = |path| gateway.admin_get(path)["total"].as_u64().unwrap();
    assert_eq!(total("/v1/audit?kind=hold"), 2 * total("/v1/holds"));
    assert_eq!(gateway.admin_get("/v1/audit/verify")["ok"], true);
}

#[test]
fn a_backup_of_a_busy_gateway_is_consistent() {
    a_backup_under_load_is_of_one_instant(&Store::embedded());
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_backup_of_a_busy_cluster_is_consistent() {
    a_backup_under_load_is_of_one_instant(&Store::cluster());
}

#[test]
fn a_backup_is_private_sealed_and_never_overwritten() {
    let store = Store::embedded();
    store.run(&["backup", "b"]).is(3, "no installation");
    assert_eq!(fs::read_dir(store.folder.path()).unwrap().count(), 0);
    let gateway = store.start(&Mock::app());
    gateway.enrol("a-name-to-look-for");
    let file = store.backup("b");
    let bytes = fs::read(&file).unwrap();
    assert_eq!(mode(&file), 0o600);
    for secret in [KEY.as_bytes(), &[1; 32], b"a-name-to-look-for"] {
        assert_eq!(memchr::memmem::find(&bytes, secret), None);
    }
    store.run(&["backup", "b"]).is(6, "exists");
    store
        .run_with(&["backup", "c"], &[(MASTER, OTHER_KEY)])
        .is(1, "master key does not open");
    assert_eq!(
        (
            fs::read(&file).unwrap(),
            fs::read_dir(store.folder.path()).unwrap().count()
        ),
        (bytes, 2)
    );
    fs::write(
        store.file("piped"),
        store
            .command(&["backup", "-"], &[])
            .output()
            .unwrap()
            .stdout,
    )
    .unwrap();
    store
        .run(&["restore", "piped", "--dry-run"])
        .is(0, "It is whole");
}

#[test]
fn a_bad_backup_is_refused_with_its_cause_and_changes_nothing() {
    let (from, to) = (Store::embedded(), Store::embedded());
    from.start(&Mock::app()).enrol("ann");
    let whole = fs::read(from.backup("b")).unwrap();
    let changed =
        |place: usize| [&whole[..place], &[whole[place] ^ 2], &whole[place + 1..]].concat();
    for (bytes, key, cause) in [
        (whole[..whole.len() - 1].to_vec(), KEY, "cut short"),
        (changed(whole.len() - 50), KEY, "damaged"),
        (changed(17), KEY, "format 3, and this release knows"),
        (b"user,email\n".to_vec(), KEY, "not a Stepgate backup"),
        (
            whole.clone(),
            OTHER_KEY,
            "master key does not open this backup",
        ),
        (whole.clone(), "short", "32 bytes"),
    ] {
        fs::write(to.file("b"), bytes).unwrap();
        to.run_with(&["restore", "b"], &[(MASTER, key)])
            .is(1, cause);
        assert!(!Path::new(&to.file("state")).exists());
    }
}

#[test]
fn only_a_ledger_that_is_empty_or_given_up_is_replaced() {
    let (app, from, to, idle) = (
        Mock::app(),
        Store::embedded(),
        Store::embedded(),
        Store::embedded(),
    );
    let gateway = from.start(&app);
    let early = from.backup("early");
    gateway.enrol("ann");
    let late = from.backup("late");

    let running = idle.start(&app);
    idle.run(&["restore", &early])
        .is(6, "another stepgate process");
    drop(running);
    idle.run(&["restore", &early]).is(0, "Restored");
    idle.start(&app).enrol("cy");
    idle.run(&["restore", &late])
        .is(6, "did not go on from this backup");

    to.start(&app).enrol("bob");
    to.run(&["restore", &late]).is(6, "another installation");
    to.start(&app).admin_get("/v1/apps/bank/users/bob");
    to.run(&["restore", &late, "--replace"]).is(0, "Restored");
    let users = to.start(&app).admin_get("/v1/apps/bank/users");
    assert_eq!(
        (&users["total"], &users["items"][0]["user"]),
        (&json!(1), &json!("ann"))
    );
}

#[test]
fn a_folder_in_which_a_gateway_has_only_made_its_own_key_counts_as_empty() {
    let (app, from, to) = (Mock::app(), Store::embedded(), Store::embedded());
    from.start(&app).enrol("ann");
    to.start_with(super::POLICY, "", &app).stop();
    to.run(&["restore", &from.backup("only")]).is(0, "Restored");
    to.refusal("").is(1, "STEPGATE_MASTER_KEY");
    assert!(!std::fs::exists(to.file("state/master.key")).unwrap());
    to.start(&app).admin_get("/v1/apps/bank/users/ann");
}
