//! PostgreSQL, and the way to it, going wrong.

use serde_json::json;

use super::relay::{Fault, Relay};
use super::{ONE_SECOND, lasting, node, patiently};
use crate::services::{Postgres, Security};
use crate::support::{BANK, Client, Gateway, Mock, Stores, eventually, until};

const CHOOSY: &str = "  - { action: strict, match: POST /strict, on_outage: deny }
  - { action: lenient, match: POST /lenient, on_outage: rules }
  - { action: vault, match: POST /vault, on_outage: rules, at_least: high }
";

/// A device of `ann` that has a fresh verification.
fn verified(node: &Gateway) -> Client {
    node.enrol("ann");
    let mut ann = node.client_of("ann");
    let held = ann.get("/export");
    node.pass(&mut ann, "ann", &held).expect(200);
    ann
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn guarded_routes_take_their_outage_outcome_until_the_server_is_back() {
    let (app, server) = (Mock::app(), Postgres::start(Security::NONE));
    let gateway = node(
        &Stores::of(&server.database()),
        &format!("{}{CHOOSY}", lasting()),
        &app,
    );
    let (mut ann, mut bo) = (verified(&gateway), gateway.client_of("bo"));
    gateway.enrol("bo");
    let held = bo.post("/transfer", "amount=5000");
    let hold = gateway.verify(&mut bo, "bo", &held);
    type Step = fn(&Postgres);
    let faults: [(Step, Step); 3] = [
        (|it| it.stop(), |it| it.start_again()),
        (|it| it.pause(), |it| it.resume()),
        (Postgres::demote, Postgres::promote),
    ];
    for (fail, mend) in faults {
        fail(&server);
        std::thread::sleep(ONE_SECOND);
        assert!(
            ann.post("/transfer", "amount=5")
                .expect(503)
                .header("retry-after")
                .is_some()
        );
        ann.post("/strict", "").expect(403);
        ann.post("/lenient", "").expect(200);
        // Her verification may have been revoked, for all that this node knows.
        ann.post("/vault", "").expect(503);
        ann.get("/unguarded").expect(200);
        bo.release(&hold).expect(503);
        mend(&server);
        patiently(&mut ann, "/transfer", "amount=5").expect(200);
        ann.post("/vault", "").expect(200);
    }
    eventually("the release", || {
        Some(bo.release(&hold)).filter(|it| it.status != 503)
    })
    .expect(200);
    assert_eq!(
        app.requests_to("/transfer")
            .iter()
            .filter(|it| it.text() == "amount=5000")
            .count(),
        1
    );
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_node_finds_the_promoted_standby_and_forgets_what_it_lost() {
    let (app, primary) = (Mock::app(), Postgres::start(Security::NONE));
    let (database, standby) = (primary.database(), primary.standby());
    let url = database.url_at(&format!("{},{}", standby.address(), primary.address()));
    let gateway = node(&Stores::at(&url), &lasting(), &app);
    let mut ann = verified(&gateway);
    let released = || {
        database
            .on(&standby)
            .query("SELECT COUNT(*) FROM holds WHERE state = 'released'")
    };
    until("the standby to catch up", || released() == "1");
    standby.promote();
    let keys = || {
        gateway.client().get("/.stepgate/jwks.json").json()["keys"]
            .as_array()
            .unwrap()
            .len()
    };
    gateway
        .admin("POST", "/v1/keys/rotate", &json!({}))
        .expect(200);
    assert_eq!(keys(), 2);
    primary.stop();
    until("the key that only the old primary had to go", || {
        keys() == 1
    });
    patiently(&mut ann, "/transfer", "amount=5000").expect(200);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn connections_that_the_server_has_closed_cost_no_request() {
    let (app, database) = (Mock::app(), Postgres::shared().database());
    let gateway = node(&Stores::of(&database), BANK, &app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let close = "SELECT COUNT(pg_terminate_backend(pid, 5000)) FROM pg_stat_activity
        WHERE datname = current_database() AND application_name = 'stepgate' AND state = 'idle'
        AND state_change < now() - INTERVAL '300 milliseconds' AND query LIKE '%COMMIT'";
    until("the writer's connection to be idle", || {
        database.query(close) == "1"
    });
    let held = ann.get("/export").expect(401);
    gateway.pass(&mut ann, "ann", &held).expect(200);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_claim_whose_commit_goes_unanswered_sends_nothing() {
    let (app, relay) = (Mock::app(), Relay::to(&Postgres::shared().database()));
    let gateway = node(&relay.stores, BANK, &app);
    gateway.enrol("ann");
    let mut ann = gateway.client_of("ann");
    let held = ann.get("/export");
    let hold = gateway.verify(&mut ann, "ann", &held);
    relay.set("UPDATE holds", Fault::LoseCommit);
    ann.release(&hold).expect(503);
    until("the claim to show", || {
        ann.state(&hold) == "outcome_unknown"
    });
    assert_ne!(ann.release(&hold).status, 200);
    assert_eq!(app.count("/export"), 0);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_node_that_stalls_between_statements_or_within_one_loses_the_writers_lock() {
    let (app, database) = (Mock::app(), Postgres::shared().database());
    let relay = Relay::to(&database);
    let (stalling, other) = (
        node(&relay.stores, BANK, &app),
        node(&Stores::of(&database), BANK, &app),
    );
    other.enrol("ann");
    for (kept, amount) in [(usize::MAX, 1000), (60, 2000)] {
        relay.set("INSERT INTO held", Fault::Stall(kept));
        until("the stall", || {
            stalling.client_of("ann").get("/export").status == 503 && relay.has_struck()
        });
        patiently(
            &mut other.client_of("ann"),
            "/transfer",
            &format!("amount={amount}"),
        )
        .expect(401);
    }
    assert_eq!(other.admin_get("/v1/holds")["total"], 2);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_node_that_has_slept_through_notices_reads_all_again_before_it_answers() {
    let (app, database) = (Mock::app(), Postgres::shared().database());
    let [one, two] = Stores::of(&database).nodes(&lasting(), &app);
    let mut ann = verified(&one);
    ann.at(&two).get("/export").expect(200);
    two.signal("STOP");
    until("the revocation", || {
        one.admin("POST", "/v1/apps/bank/users/ann/reset", &json!({}))
            .status
            == 200
    });
    database.query("DELETE FROM notices");
    std::thread::sleep(ONE_SECOND);
    let mut waiting = ann.open(&crate::support::Request::get("/export"));
    two.signal("CONT");
    assert_ne!(
        crate::support::Message::read_head(&mut waiting)
            .unwrap()
            .status,
        200
    );
    patiently(&mut ann, "/transfer", "amount=5000").expect(403);
}
