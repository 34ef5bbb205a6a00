//! From a state folder into a cluster.

use super::*;

fn migrate(folder: &Store, cluster: &Store) -> Said {
    cluster.run(&["migrate", "--state", &folder.file("state")])
}

fn sql(cluster: &Store, statement: &str) -> String {
    cluster.postgres.as_ref().unwrap().query(statement)
}

#[test]
fn a_second_gateway_on_a_folder_is_refused() {
    let store = Store::embedded();
    let _first = store.start(&Mock::app());
    store
        .refusal(KEY)
        .is(1, "another stepgate process is using the state folder");
    store.run(&["migrate"]).is(1, "--postgres");
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_move_takes_everything_along_and_closes_the_folder() {
    let (app, folder, cluster) = (Mock::app(), Store::embedded(), Store::cluster());
    let mut gateway = folder.start(&app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    assert!(!knows(&mut ann, &app, "landlord"));
    let decision = app.last().header("stepgate-decision").unwrap().to_owned();
    let held = ann.post("/profile", "");
    gateway.pass(&mut ann, "ann", &held).expect(200);
    let fresh = ann.clone();
    let (sent, open) = (
        verified(&gateway, &mut ann, 1001),
        verified(&gateway, &mut ann, 1002),
    );
    release(&mut ann, &sent).expect(200);
    let (signed, keys) = (checkpoint(&gateway), gateway.admin_get("/v1/keys"));
    migrate(&folder, &cluster).is(6, "another stepgate process");
    gateway.stop();

    migrate(&folder, &cluster).is(0, "Moved");
    folder.refusal(KEY).is(1, "was moved to a cluster");
    folder.run(&["backup", "b"]).is(6, "was moved to a cluster");
    migrate(&folder, &Store::cluster()).is(6, "another cluster");
    let node = cluster.start(&app);
    let mut ann = follow(&ann, &node);
    release(&mut ann, &sent).expect(409);
    release(&mut ann, &open).expect(200);
    assert_eq!(app.last().text(), "amount=1002");
    migrate(&folder, &cluster).is(0, "already");
    release(&mut ann, &open).expect(409);
    assert!(knows(&mut ann, &app, "landlord"));
    follow(&fresh, &node).post("/profile", "").expect(200);
    assert_eq!(node.admin_get("/v1/keys"), keys);
    cluster.explain(&decision).is(0, "landlord");
    assert_audit_is_whole(&node, &signed);

    folder
        .run(&["restore", "--in-place"])
        .is(0, "1 open hold(s)");
    release(&mut follow(&ann, &folder.start(&app)), &open).expect(409);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_move_that_is_cut_off_opens_neither_side_and_is_finished_by_a_rerun() {
    let (app, folder, cluster) = (Mock::app(), Store::embedded(), Store::cluster());
    let mut gateway = folder.start(&app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    assert!(!knows(&mut ann, &app, "landlord"));
    let hold = verified(&gateway, &mut ann, 5000);
    gateway.stop();
    cluster.start(&app).stop();
    // The last table of the last step fails.
    sql(
        &cluster,
        "ALTER TABLE users ADD CONSTRAINT cut CHECK (subject <> 'ann')",
    );
    migrate(&folder, &cluster).is(5, "cut");
    let decisions = sql(&cluster, "SELECT SUM(size) FROM decisions");
    folder.refusal(KEY).is(1, "was moved to a cluster");
    cluster.refusal(KEY).is(1, "has not finished");
    sql(&cluster, "ALTER TABLE users DROP CONSTRAINT cut");
    migrate(&folder, &cluster).is(0, "Moved");
    assert_eq!(sql(&cluster, "SELECT SUM(size) FROM decisions"), decisions);
    let node = cluster.start(&app);
    let mut ann = follow(&ann, &node);
    release(&mut ann, &hold).expect(200);
    assert!(knows(&mut ann, &app, "landlord"));
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_cluster_that_is_in_use_is_refused_and_the_folder_stays_open() {
    let (app, folder, cluster) = (Mock::app(), Store::embedded(), Store::cluster());
    folder.start(&app).enrol("ann");
    let mut node = cluster.start(&app);
    cluster.wait_for_node();
    migrate(&folder, &cluster).is(6, "is using");
    node.enrol("bob");
    node.stop();
    migrate(&folder, &cluster).is(6, "is not empty");
    cluster.start(&app).admin_get("/v1/apps/bank/users/bob");
    folder.start(&app).admin_get("/v1/apps/bank/users/ann");
}
