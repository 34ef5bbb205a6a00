//! The master changes under a running gateway.

use super::{has_left, node, pay, profiles, wait_for_health, wait_for_writes};
use crate::services::{Port, Redis, RedisCluster, Security, Sentinel};
use crate::support::{Mock, until};

#[test]
#[ignore = "needs Redis and Sentinel"]
fn a_node_follows_sentinel_to_a_new_master_while_a_sentinel_hangs_and_outlasts_them_all() {
    let (group, app) = (Sentinel::start(Security::NONE), Mock::app());
    let node = node(
        &format!("redis+sentinel://{}/{}", group.addresses(), Sentinel::NAME),
        &app,
    );
    pay(&node, "ann", 400).expect(200);
    wait_for_writes(&group.servers[0]);
    let values = |redis: &Redis| {
        profiles(redis)
            .iter()
            .map(|name| redis.command(&["--no-raw", "GET", name]))
            .collect::<Vec<_>>()
    };
    until("replication", || {
        group
            .servers
            .iter()
            .all(|server| values(server) == values(&group.servers[0]))
    });
    let master = group.fail_over();
    group.sentinels[0].pause();
    node.wait_for_log(&master.address());
    until("the new master to serve", || {
        pay(&node, "bob", 0).status == 200 && profiles(master).len() == 2
    });
    group.sentinels.iter().for_each(|sentinel| sentinel.stop());
    node.wait_for_log("would go unnoticed");
    has_left(&node, "ann", 600);
}

#[test]
#[ignore = "needs Redis"]
fn a_slot_moves_to_another_member_without_a_failed_request() {
    let (cluster, app) = (RedisCluster::start(Security::NONE), Mock::app());
    let node = node(&cluster.servers[2].url(), &app);
    let pay_twice = || (0..2).for_each(|_| drop(pay(&node, "ann", 100).expect(200)));
    pay_twice();
    let place = cluster
        .servers
        .iter()
        .position(|server| !profiles(server).is_empty())
        .unwrap();
    let [from, to] = [place, place + 1].map(|place| &cluster.servers[place % 3]);
    let name = profiles(from).pop().unwrap();
    let slot = from.command(&["CLUSTER", "KEYSLOT", &name]);
    let [from_id, to_id] = [from, to].map(|server| server.command(&["CLUSTER", "MYID"]));
    to.command(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &from_id]);
    from.command(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
    pay_twice();
    from.command(&[
        "MIGRATE",
        "127.0.0.1",
        &to.port().to_string(),
        &name,
        "0",
        "20000",
    ]);
    pay_twice();
    [to, from]
        .into_iter()
        .for_each(|server| drop(server.command(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id])));
    pay_twice();
    has_left(&node, "ann", 200);
    assert!(from.command(&["INFO", "errorstats"]).contains("ASK"));
}

#[test]
#[ignore = "needs Redis"]
fn a_replica_takes_the_place_of_the_only_member_that_the_url_names() {
    let (cluster, app, bus) = (
        RedisCluster::start(Security::NONE),
        Mock::app(),
        Port::reserve(),
    );
    let master = &cluster.servers[0];
    let replica = Redis::start_with(
        Security::NONE,
        &format!("cluster-enabled yes\ncluster-port {}", bus.number()),
    );
    master.command(&[
        "CLUSTER",
        "MEET",
        "127.0.0.1",
        &replica.port().to_string(),
        &bus.number().to_string(),
    ]);
    let id = master.command(&["CLUSTER", "MYID"]);
    until("the replica to join", || {
        replica.try_command(&["CLUSTER", "REPLICATE", &id]).is_ok()
    });
    let node = node(&master.url(), &app);
    let users: Vec<_> = (0..40).map(|number| format!("user{number}")).collect();
    users
        .iter()
        .for_each(|user| drop(pay(&node, user, 400).expect(200)));
    cluster.servers.iter().for_each(wait_for_writes);
    let offset = |server: &Redis| {
        let report = server.command(&["INFO", "replication"]);
        report
            .lines()
            .find(|line| line.starts_with("master_repl_offset"))
            .map(str::to_owned)
    };
    until("replication", || {
        profiles(&replica).len() == profiles(master).len() && offset(&replica) == offset(master)
    });
    for server in &cluster.servers {
        until("all to know the replica", || {
            server.command(&["CLUSTER", "NODES"]).contains("slave")
        });
    }
    master.stop();
    wait_for_health(&node, false);
    let served = users
        .iter()
        .filter(|user| pay(&node, user, 0).status == 200)
        .count();
    assert_eq!(
        served,
        40 - profiles(&replica).len(),
        "the other masters' users are served meanwhile"
    );
    replica.command(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    wait_for_health(&node, true);
    users.iter().for_each(|user| has_left(&node, user, 600));
}
