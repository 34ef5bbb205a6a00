//! Changing the master key.

use std::fs;

use super::*;

const NEW: &str = "STEPGATE_NEW_MASTER_KEY";
const NO_KEY: [(&str, &str); 1] = [(MASTER, "")];

fn both_keys_work_until_the_rotation_is_finished(store: &Store) {
    let app = Mock::app();
    let mut old = store.start(&app);
    old.enrol("ann");
    let mut ann = old.client_of("ann");
    let (hold, before) = (verified(&old, &mut ann, 5000), store.backup("before"));
    store.run(&["master-key", "rotate"]).is(1, NEW);
    store
        .run_with(&["master-key", "rotate"], &[(NEW, KEY)])
        .is(6, "the same");
    for _ in 0..2 {
        store
            .run_with(&["master-key", "rotate"], &[(NEW, OTHER_KEY)])
            .is(0, "Both keys");
    }
    store
        .run_with(&["master-key", "rotate"], &[(NEW, &KEY.replace('Q', "w"))])
        .is(6, "under way");
    store.run(&["master-key", "finish"]).is(6, "the new key");
    assert_eq!(ann.state(&hold), "verified");
    old.restart();
    // In a cluster the old node stays up throughout.
    let old = store.postgres.is_some().then_some(old);
    let mut new = store.start_with(POLICY, OTHER_KEY, &app);
    store
        .run_with(&["master-key", "finish"], &[(MASTER, OTHER_KEY)])
        .is(0, "Only this");
    assert!(old.is_none() || ann.state(&hold) == "verified");
    new.restart();
    release(&mut follow(&ann, &new), &hold).expect(200);
    drop(new);
    store.refusal(KEY).is(1, "master key does not open");

    let copy = Store::embedded();
    copy.run_with(&["restore", &before], &[(MASTER, OTHER_KEY)])
        .is(1, "STEPGATE_BACKUP_MASTER_KEY");
    copy.run_with(
        &["restore", &before],
        &[(MASTER, OTHER_KEY), ("STEPGATE_BACKUP_MASTER_KEY", KEY)],
    )
    .is(0, "Restored");
    copy.refusal(KEY).is(1, "master key does not open");
    copy.start_with(POLICY, OTHER_KEY, &app)
        .admin_get("/v1/apps/bank/users/ann");
}

#[test]
fn a_given_master_key_is_rotated_in_two_steps() {
    both_keys_work_until_the_rotation_is_finished(&Store::embedded());
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_cluster_takes_a_new_master_key_node_by_node() {
    both_keys_work_until_the_rotation_is_finished(&Store::cluster());
}

#[test]
fn a_cancelled_rotation_leaves_the_old_key_alone() {
    let (store, app) = (Store::embedded(), Mock::app());
    store.start(&app);
    store
        .run_with(&["master-key", "rotate"], &[(NEW, OTHER_KEY)])
        .is(0, "Both keys");
    store
        .run_with(&["master-key", "cancel"], &[(MASTER, OTHER_KEY)])
        .is(6, "the old key");
    store.run(&["master-key", "cancel"]).is(0, "Only this");
    store.refusal(OTHER_KEY).is(1, "master key does not open");
    store.start(&app);
}

#[test]
fn a_folders_own_key_is_rotated_while_it_runs_also_after_a_run_that_was_cut_off() {
    let (store, app) = (Store::embedded(), Mock::app());
    let mut gateway = store.start_with(POLICY, "", &app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let hold = verified(&gateway, &mut ann, 5000);
    let key = || fs::read_to_string(store.file("state/master.key")).unwrap();
    let first = key();
    // This is how a run leaves things that ends just before it swaps the files.
    fs::write(store.file("state/master.key.next"), OTHER_KEY).unwrap();
    store
        .run_with(&["master-key", "rotate"], &[(MASTER, ""), (NEW, OTHER_KEY)])
        .is(0, "Both keys");
    gateway.restart();
    store
        .run_with(&["master-key", "rotate"], &NO_KEY)
        .is(0, "master.key is new");
    assert_eq!(key(), OTHER_KEY);
    store
        .run_with(&["master-key", "rotate"], &NO_KEY)
        .is(0, "master.key is new");
    assert_eq!(mode(store.file("state/master.key")), 0o600);
    gateway.restart();
    ann.release(&hold).expect(200);
    drop(gateway);
    let files = fs::read_dir(store.file("state"))
        .unwrap()
        .map(|file| file.unwrap().path());
    let mut kept: Vec<_> = files
        .filter(|path| path.display().to_string().contains("master.key.until-"))
        .collect();
    kept.sort();
    let kept: Vec<_> = kept
        .iter()
        .map(|path| fs::read_to_string(path).unwrap().trim().to_owned())
        .collect();
    assert_eq!(kept, [first.trim(), OTHER_KEY]);
    kept.iter()
        .for_each(|old| store.refusal(old).is(1, "master key does not open"));
}
