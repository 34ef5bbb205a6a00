//! Redis fails, and comes back. No gateway here is restarted.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::relay::{Act, Relay};
use super::{has_left, node, node_with, nodes, pay, profiles, wait_for_health, wait_for_writes};
use crate::services::{Redis, Security};
use crate::support::{Gateway, Message, Mock, Request, Rig, until};

const READONLY: &str = "-READONLY You can't write against a read only replica.";

#[track_caller]
fn is_unavailable(answer: Message) {
    assert!(answer.expect(503).header("retry-after").is_some());
}

/// Pays, and waits until Redis has the payment.
fn settle(redis: &Redis, node: &Gateway, user: &str, amount: u32) {
    pay(node, user, amount).expect(200);
    wait_for_writes(redis);
}

#[test]
#[ignore = "needs Redis"]
fn a_connection_that_turns_read_only_is_replaced_without_a_failed_request() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let node = node_with(&relay.url(), &app, &["--workers", "1"]);
    settle(&redis, &node, "ann", 400);
    let old = relay.shared.connections.load(SeqCst);
    relay.rule(move |seen| {
        if seen.connection < old && seen.is("EVALSHA") {
            Act::Say(READONLY)
        } else {
            Act::Pass
        }
    });
    pay(&node, "ann", 100).expect(200);
    assert!(relay.shared.connections.load(SeqCst) > old);
    has_left(&node, "ann", 500);
}

#[test]
#[ignore = "needs Redis"]
fn a_demoted_master_is_tried_again_with_pauses() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let node = node(&relay.url(), &app);
    settle(&redis, &node, "ann", 400);
    relay.rule(|seen| {
        if seen.is("EVALSHA") || seen.is("SET") {
            Act::Say(READONLY)
        } else {
            Act::Pass
        }
    });
    wait_for_health(&node, false);
    let (start, before) = (Instant::now(), relay.shared.connections.load(SeqCst));
    (0..200).for_each(|_| is_unavailable(pay(&node, "ann", 1)));
    let attempts = relay.shared.connections.load(SeqCst) - before;
    assert!(
        attempts as f64 <= 15.0 + 6.0 * start.elapsed().as_secs_f64(),
        "{attempts} connections"
    );
    relay.rule(|_| Act::Pass);
    wait_for_health(&node, true);
    has_left(&node, "ann", 600);
}

#[test]
#[ignore = "needs Redis"]
fn while_redis_hangs_each_route_takes_its_outage_outcome_and_other_traffic_flows() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let node = node_with(
        &relay.url(),
        &app,
        &["--workers", "1", "--store-timeout", "2s"],
    );
    settle(&redis, &node, "ann", 400);
    let has_come = relay.once("take", || Act::Pass);
    redis.pause();
    std::thread::scope(|scope| {
        let send = |user, path, amount| {
            let mut client = node.client_of(user);
            scope.spawn(move || client.post(path, &format!("amount={amount}")).status)
        };
        let waiting = [
            send("a", "/transfer", 1),
            send("b", "/closed", 1),
            send("c", "/open", 1),
            send("d", "/open", 5000),
        ];
        until("a request to wait for Redis", || has_come.load(SeqCst));
        node.client().get("/page").expect(200);
        assert!(
            !waiting.iter().all(|request| request.is_finished()),
            "the page waited for Redis"
        );
        assert_eq!(
            waiting.map(|request| request.join().unwrap()),
            [503, 403, 200, 403]
        );
    });
    wait_for_health(&node, false);
    redis.resume();
    wait_for_health(&node, true);
    until("the worker to connect", || {
        pay(&node, "bob", 0).status == 200
    });
    has_left(&node, "ann", 600);
    assert_eq!((app.count("/open"), app.count("/closed")), (1, 0));
}

#[test]
#[ignore = "needs Redis"]
fn an_outage_in_mid_challenge_keeps_the_hold_and_an_old_snapshot_does_not_bring_it_back() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let mut rig = Rig::of(node(&redis.url(), &app), app);
    let hold = rig.stops(Request::get("/export"), 401).hold();
    redis.command(&["SAVE"]);
    redis.stop();
    rig.ann.totp(&hold, &rig.gateway.code("ann")).expect(200);
    let cookies = rig.ann.cookies.clone();
    is_unavailable(rig.ann.release(&hold));
    assert_eq!(
        (
            rig.ann.state(&hold).as_str(),
            &rig.ann.cookies,
            rig.app.count("")
        ),
        ("verified", &cookies, 0)
    );
    for status in [200, 409] {
        wait_for_health(&rig.gateway, false);
        redis.start_again();
        wait_for_health(&rig.gateway, true);
        rig.ann.release(&hold).expect(status);
        assert_eq!(rig.app.count(""), 1);
        redis.stop();
    }
}

#[test]
#[ignore = "needs Redis"]
fn idle_and_closed_connections_lost_scripts_and_a_flush_fail_no_request() {
    let (redis, app) = (Redis::start_with(Security::NONE, "timeout 1"), Mock::app());
    let relay = Relay::to(&redis);
    let node = node_with(&relay.url(), &app, &["--workers", "1"]);
    settle(&redis, &node, "ann", 100);
    let before = relay.shared.connections.load(SeqCst);
    std::thread::sleep(Duration::from_millis(2500));
    pay(&node, "ann", 100).expect(200);
    assert_eq!(relay.shared.connections.load(SeqCst), before);
    for upset in [
        &["CLIENT", "KILL", "TYPE", "normal"][..],
        &["SCRIPT", "FLUSH"],
    ] {
        redis.command(upset);
        pay(&node, "ann", 100).expect(200);
    }
    relay.once("give", || Act::Say("-NOSCRIPT No matching script."));
    settle(&redis, &node, "bob", 100);
    has_left(&node, "bob", 900);
    has_left(&node, "ann", 600);
    redis.command(&["FLUSHALL"]);
    has_left(&node, "ann", 1000);
}

#[test]
#[ignore = "needs Redis"]
fn a_change_whose_answer_is_lost_counts_once() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let [one, other] = nodes(&relay.url(), &app);
    settle(&redis, &one, "known", 100);
    for (user, step, left) in [
        ("known", "take", 800),
        ("new", "take", 900),
        ("newer", "give", 900),
    ] {
        let has_come = relay.once(step, || Act::LoseAnswer);
        pay(&one, user, 100).expect(200);
        until("the fault", || has_come.load(SeqCst));
        has_left(&other, user, left);
    }

    // Once another node has written on top, nobody can tell whether the first attempt ran.
    settle(&redis, &one, "ann", 100);
    // Escaped, or two revisions that differ in a byte that is no text would read alike.
    let read = |name: &String| redis.command(&["--no-raw", "GETRANGE", name, "9", "21"]);
    let revision = || profiles(&redis).iter().map(read).collect::<BTreeSet<_>>();
    let (before, gate) = (revision(), relay.shared.gate.write());
    relay.once("take", || Act::LoseAnswerLate);
    std::thread::scope(|scope| {
        let first = scope.spawn(|| pay(&one, "ann", 100));
        until("the first write", || revision() != before);
        settle(&redis, &other, "ann", 100);
        drop(gate);
        is_unavailable(first.join().unwrap());
    });
    has_left(&other, "ann", 700);
}

#[test]
#[ignore = "needs Redis"]
fn a_node_that_stalls_with_a_lease_is_fenced_out_and_decides_again() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let [one, other] = nodes(&relay.url(), &app);
    settle(&redis, &one, "loads-the-script", 1);
    let gate = relay.shared.gate.write();
    relay.once("take", || Act::AnswerLate);
    std::thread::scope(|scope| {
        let stalled = scope.spawn(|| pay(&one, "ann", 600).status);
        until("the lease", || profiles(&redis).len() == 2);
        pay(&other, "ann", 700).expect(200);
        drop(gate);
        // On a slow machine its deadline comes first.
        assert!([403, 503].contains(&stalled.join().unwrap()));
    });
    has_left(&other, "ann", 300);
}

#[test]
#[ignore = "needs Redis"]
fn a_full_redis_refuses_new_requests_and_keeps_one_that_was_forwarded() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let relay = Relay::to(&redis);
    let node = node(&relay.url(), &app);
    settle(&redis, &node, "ann", 100);
    let gate = relay.shared.gate.write();
    relay.once("give", || Act::DeliverLate);
    pay(&node, "bob", 400).expect(200);
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
    drop(gate);
    wait_for_health(&node, false);
    ["ann", "cy"]
        .into_iter()
        .for_each(|user| is_unavailable(pay(&node, user, 1)));
    node.wait_for_log("the history is full");
    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    wait_for_health(&node, true);
    has_left(&node, "ann", 900);
    has_left(&node, "bob", 600);
}

#[test]
#[ignore = "needs Redis"]
fn lost_data_is_logged_and_a_restart_that_loses_none_is_not() {
    const LOST: &str = "Redis has lost data";
    for (setting, losses) in [("", 1), ("appendonly yes\nappendfsync always", 0)] {
        let (redis, app) = (Redis::start_with(Security::NONE, setting), Mock::app());
        let node = node(&redis.url(), &app);
        settle(&redis, &node, "ann", 400);
        redis.stop();
        wait_for_health(&node, false);
        redis.start_again();
        wait_for_health(&node, true);
        assert_eq!(node.log().matches(LOST).count(), losses, "{setting}");
        redis.command(&["FLUSHALL"]);
        until("the flush to be logged", || {
            node.log().matches(LOST).count() > losses
        });
    }
}

#[test]
#[ignore = "needs Redis and prlimit"]
fn a_node_with_no_file_left_for_a_connection_does_not_take_that_for_an_outage() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let node = node_with(&redis.url(), &app, &["--workers", "1"]);
    let ann = node.client_of("ann");
    // After this the client's connection is open, and the worker has none to Redis yet.
    let mut connection = ann.open(&Request::get("/page"));
    Message::read(&mut connection).expect(200);
    let limit = [format!("--pid={}", node.pid()), "--nofile=3:".to_owned()];
    assert!(
        Command::new("prlimit")
            .args(limit)
            .status()
            .unwrap()
            .success()
    );
    // By its rules alone, as in an outage, this one would be denied.
    connection
        .get_mut()
        .write_all(&ann.bytes(&Request::post("/open").form("amount=5000")))
        .unwrap();
    is_unavailable(Message::read(&mut connection));
}
