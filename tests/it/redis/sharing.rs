//! What nodes share through Redis, what it costs, and what Redis gets to see.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::relay::{Act, Relay};
use super::{has_left, node, nodes, pay, profiles, wait_for_writes};
use crate::services::{Redis, Security};
use crate::support::{Mock, at_once, eventually, until};

#[test]
#[ignore = "needs Redis"]
fn an_allowed_request_waits_for_one_round_trip_whichever_node_saw_its_user_last() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let nodes = nodes::<3>(&relay.url(), &app);
    pay(&nodes[0], "loads-the-script", 1).expect(200);
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let counted = Arc::clone(&counts);
    relay.rule(move |seen| {
        counted[0].fetch_add(seen.is_step("take").into(), SeqCst);
        if seen.is_step("give") {
            counted[1].fetch_add(1, SeqCst);
            return Act::AnswerLate;
        }
        Act::Pass
    });
    // Each node in turn, and whether it has to write back after its one round trip.
    for (node, gives) in [
        (0, 1),
        (0, 0),
        (0, 0),
        (1, 1),
        (0, 1),
        (1, 1),
        (0, 1),
        (2, 1),
        (2, 0),
        (0, 1),
        (0, 1),
        (0, 0),
    ] {
        wait_for_writes(&redis);
        counts.iter().for_each(|count| count.store(0, SeqCst));
        let no_second_answer = relay.shared.gate.write();
        pay(&nodes[node], "ann", 10).expect(200);
        drop(no_second_answer);
        wait_for_writes(&redis);
        assert_eq!([counts[0].load(SeqCst), counts[1].load(SeqCst)], [1, gives]);
    }
    has_left(&nodes[1], "ann", 880);
}

#[test]
#[ignore = "needs Redis"]
fn parallel_requests_on_three_nodes_cannot_slip_under_a_limit() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let nodes = nodes::<3>(&redis.url(), &app);
    let statuses = at_once(24, |n| {
        [0, 1, 2].map(|k| pay(&nodes[(n + k) % 3], &format!("user{}", n % 2), 50).status)
    });
    let count = |status| {
        statuses
            .as_flattened()
            .iter()
            .filter(|own| **own == status)
            .count()
    };
    assert_eq!((count(200), count(403), app.count("")), (40, 32, 40));
}

#[test]
#[ignore = "needs Redis"]
fn the_population_counts_each_user_once_whichever_nodes_they_meet() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let mut nodes = nodes::<2>(&redis.url(), &app);
    for user in ["ann", "bob", "cy"] {
        // The first node remembers the user as having no profile, and so guesses wrongly below.
        nodes[0].admin_get(&format!("/v1/apps/bank/users/{user}/risk"));
        [1, 0, 1]
            .into_iter()
            .for_each(|node| drop(pay(&nodes[node], user, 1).expect(200)));
    }
    pay(&nodes[0], "di", 1).expect(200);
    nodes
        .iter_mut()
        .for_each(|node| assert!(node.stop().success()));
    let name = redis.command(&["KEYS", "*.population"]);
    assert_eq!(redis.command(&["BITFIELD", &name, "GET", "u32", "64"]), "4");
}

#[test]
#[ignore = "needs Redis"]
fn two_installations_on_one_redis_do_not_mix() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let [one, other] = [(); 2].map(|()| node(&redis.url(), &app));
    pay(&one, "ann", 700).expect(200);
    has_left(&other, "ann", 1000);
    has_left(&one, "ann", 300);
}

#[test]
#[ignore = "needs Redis"]
fn a_profile_is_sealed_expires_and_is_gone_once_erased() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let node = node(&redis.url(), &app);
    let agent = "Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/120.0";
    node.client_of("ann")
        .with("User-Agent", agent)
        .post("/transfer", "amount=1")
        .expect(200);
    assert!(
        node.admin_get("/v1/apps/bank/users/ann/risk")
            .to_string()
            .contains("Firefox")
    );
    wait_for_writes(&redis);
    let name = profiles(&redis).pop().unwrap();
    assert!(!redis.command(&["GET", &name]).contains("Firefox"));
    let life = |name: &str| redis.command(&["TTL", name]).parse::<i64>().unwrap();
    assert_eq!(life(&name).saturating_add(600) / 86_400, 400);
    eventually("the population", || {
        redis
            .command(&["KEYS", "*.population"])
            .lines()
            .next()
            .map(drop)
    });
    assert!(
        redis
            .command(&["KEYS", "*"])
            .lines()
            .all(|name| life(name) > 0)
    );

    node.admin("DELETE", "/v1/apps/bank/users/ann", &json!({}))
        .expect(200);
    assert_eq!(redis.command(&["EXISTS", &name]), "0");
    until("no trace of the user", || profiles(&redis).is_empty());
}

#[test]
#[ignore = "needs Redis"]
fn a_newer_damaged_or_borrowed_value_is_refused_and_left_as_it_is() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let node = node(&redis.url(), &app);
    let [ann, bob] = ["ann", "bob"].map(|user| {
        let before = profiles(&redis);
        pay(&node, user, 1).expect(200);
        wait_for_writes(&redis);
        profiles(&redis)
            .into_iter()
            .find(|name| !before.contains(name))
            .unwrap()
    });
    let spoilers: [&[&str]; 3] = [
        &["SETRANGE", &ann, "0", "\u{2}"],
        &["COPY", &bob, &ann, "REPLACE"],
        &["SET", &ann, "\u{1}x"],
    ];
    for spoil in spoilers {
        redis.command(spoil);
        let value = redis.command(&["GET", &ann]);
        pay(&node, "ann", 1).expect(503);
        until("the value to be as it was", || {
            redis.command(&["GET", &ann]) == value
        });
    }
    node.wait_for_log("schema version 2");
    pay(&node, "bob", 1).expect(200);
}
