//! Stores that come back different: on another host, with older data, or without their connections.

use std::time::Duration;

use super::site::token_id;
use super::{Servers, insist, rig, wait_for_recovery};
use crate::services::{Daemon, PgBouncer, Postgres, Redis, Security};
use crate::support::{BANK, Request, Stores, transfer, until};

/// A hold is verified on the primary, which then fails as `fail` says, and released on the standby.
fn fail_over(fail: fn(&Postgres)) {
    let servers = Servers::start();
    let standby = servers.postgres.standby();
    let postgres = servers.database.url_at(&format!(
        "{},{}",
        servers.postgres.address(),
        standby.address()
    ));
    let mut rig = rig(
        &Stores {
            postgres,
            ..servers.stores()
        },
        BANK,
        &["--store-timeout", "2s"],
    );
    let [spent, open] = ["amount=5000", "amount=6000"].map(|form| rig.verified(transfer(form)));
    rig.ann.release(&spent).expect(200);
    let copy = servers.database.on(&standby);
    until("the standby to catch up", || {
        copy.query("SELECT COUNT(*) FROM holds WHERE state = 'released'") == "1"
    });

    fail(&servers.postgres);
    let [spent, open] = [spent, open].map(|hold| rig.ann.release_request(&hold));
    rig.stops(open.clone(), 503);
    standby.promote();
    wait_for_recovery(&mut rig);
    insist(&mut rig.ann, &open).expect(200);
    insist(&mut rig.ann, &spent).expect(409);
    let sent: Vec<_> = rig
        .app
        .requests()
        .iter()
        .map(|seen| seen.text())
        .filter(|body| body != "amount=1")
        .collect();
    assert_eq!(sent, ["amount=5000", "amount=6000"]);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_primary_that_comes_back_read_only_is_left_for_the_new_one() {
    fail_over(Postgres::demote);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_primary_that_hangs_is_left_for_the_new_one() {
    fail_over(|primary| primary.pause());
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_redis_that_turns_read_only_is_an_outage_until_it_takes_writes_again() {
    let (redis, other) = (Redis::start(Security::NONE), Redis::start(Security::NONE));
    let mut rig = rig(
        &Stores {
            redis: Some(redis.url()),
            ..Stores::fresh()
        },
        BANK,
        &[],
    );
    rig.passes(transfer("amount=1"));
    redis.command(&["REPLICAOF", "127.0.0.1", &other.port().to_string()]);
    until("the outage to show", || {
        rig.ann.post("/transfer", "amount=1").status == 503
    });
    redis.command(&["REPLICAOF", "NO", "ONE"]);
    wait_for_recovery(&mut rig);
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn an_old_snapshot_of_redis_does_not_bring_a_spent_hold_back() {
    let redis = Redis::start(Security::NONE);
    let mut rig = rig(
        &Stores {
            redis: Some(redis.url()),
            ..Stores::fresh()
        },
        BANK,
        &[],
    );
    rig.passes(transfer("amount=1"));
    let hold = rig.verified(transfer("amount=5000"));
    redis.command(&["SAVE"]);
    rig.ann.release(&hold).expect(200);
    // The id is the hold's own, so an app can tell a repeat whatever the stores have lost.
    assert_eq!(token_id(&rig.app.last()), Some(hold.clone()));

    redis.restart();
    assert_ne!(
        redis.command(&["DBSIZE"]),
        "0",
        "the snapshot was not loaded"
    );
    rig.gateway.restart();
    let release = rig.ann.release_request(&hold);
    assert_eq!(rig.stops(release, 409).json()["state"], "released");
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn connections_that_a_store_closes_when_idle_cost_no_request() {
    let servers = Servers::start();
    servers.postgres.set("idle_session_timeout", "1s");
    servers.redis.command(&["CONFIG", "SET", "timeout", "1"]);
    let mut rig = rig(&servers.stores(), BANK, &[]);
    rig.releases(transfer("amount=5000"));
    // The time itself is the fault: Redis counts whole seconds, and looks at its clients now and then.
    std::thread::sleep(Duration::from_secs(3));
    assert!(
        servers.postgres.log().contains("idle-session timeout"),
        "PostgreSQL closed nothing"
    );
    rig.passes(transfer("amount=1"));
    rig.releases(transfer("amount=6000"));
    assert_eq!(rig.gateway.metric(&["refusals", "unavailable"]), 0.0);
}

#[test]
#[ignore = "needs PostgreSQL, PgBouncer and Redis"]
fn a_node_behind_pgbouncer_outlasts_a_restart_of_either() {
    let servers = Servers::start();
    let pooler = PgBouncer::start(&servers.postgres);
    let stores = Stores {
        postgres: pooler.url(&servers.database),
        ..servers.stores()
    };
    let mut rig = rig(&stores, BANK, &["--store-timeout", "2s"]);
    let parts: [&Daemon; 2] = [&pooler, &servers.postgres];
    for part in parts {
        let hold = rig.verified(Request::new("DELETE", "/account"));
        let release = rig.ann.release_request(&hold);
        part.stop();
        rig.stops(release.clone(), 503);
        part.start_again();
        wait_for_recovery(&mut rig);
        insist(&mut rig.ann, &release).expect(200);
    }
    assert_eq!(rig.app.count("/account"), 2);
}
