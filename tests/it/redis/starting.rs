//! What start-up accepts, and what it says of the rest.

use std::net::TcpListener;

use super::{has_left, node, pay, policy, wait_for_health};
use crate::services::{PASSWORD, Port, Redis, Security, Sentinel, authority};
use crate::support::{Gateway, Mock, eventually};

const SECRET: &str = "hunter2-9c1e";

#[track_caller]
fn stops(url: &str, cause: &str) {
    let flags = ["--redis", url, "--store-timeout", "2s"];
    let ran = Gateway::with(&policy())
        .upstream("http://127.0.0.1:1")
        .args(&flags)
        .refusal();
    let is_one_clear_line = ran.err.lines().count() == 1 && ran.err.contains(cause);
    assert!(
        ran.code != 0
            && is_one_clear_line
            && !ran.err.contains(SECRET)
            && !ran.err.contains(PASSWORD),
        "{ran:?}"
    );
}

#[test]
fn a_wrong_url_or_a_silent_server_stops_start_up_with_one_line_and_no_secret() {
    let (closed, silent) = (Port::reserve(), TcpListener::bind("127.0.0.1:0").unwrap());
    stops(
        &format!("http://:{SECRET}@127.0.0.1"),
        "must start with redis://",
    );
    stops(&format!("redis://:{SECRET}@127.0.0.1:port"), "HOST:PORT");
    stops(
        &format!("redis://:{SECRET}@127.0.0.1:{}", closed.number()),
        "cannot connect",
    );
    stops(
        &format!("redis://:{SECRET}@{}", silent.local_addr().unwrap()),
        "no answer in time",
    );
}

#[test]
#[ignore = "needs Redis"]
fn a_wrong_password_authority_or_server_stops_start_up_with_one_line_and_no_secret() {
    let (plain, secure) = (
        Redis::start(Security::PASSWORD),
        Redis::start(Security::FULL),
    );
    stops(
        &format!("redis://:{SECRET}@{}", plain.address()),
        "refuses the user name or password",
    );
    stops(&format!("redis://{}", plain.address()), "wants a password");
    stops(&format!("{}/99", plain.url()), "out of range");
    stops(
        &format!("{},{}", plain.url(), plain.address()),
        "not in a cluster",
    );
    stops(&secure.url(), "TLS failed");
    stops(
        &format!(
            "{}?ca={}&tls_name=other.test",
            secure.url(),
            authority().display()
        ),
        "TLS failed",
    );
    stops(&secure.url().replace("rediss", "redis"), "rediss://");
    plain.command(&[
        "ACL",
        "SETUSER",
        "reader",
        "on",
        &format!(">{SECRET}"),
        "~*",
        "+@read",
        "+@connection",
    ]);
    stops(
        &format!("redis://reader:{SECRET}@{}", plain.address()),
        "NOPERM",
    );
    plain.command(&["ACL", "SETUSER", "reader", "+@write"]);
    stops(
        &format!("redis://reader:{SECRET}@{}", plain.address()),
        "NOPERM",
    );
    plain.command(&["REPLICAOF", "127.0.0.1", &secure.port().to_string()]);
    stops(&plain.url(), "read-only replica");
}

#[test]
#[ignore = "needs Redis"]
fn the_documented_rights_are_enough_and_eviction_draws_a_warning() {
    let (redis, app) = (
        Redis::start_with(Security::PASSWORD, "maxmemory-policy allkeys-lru"),
        Mock::app(),
    );
    let rights = include_str!("../../../docs/guides/cluster.md")
        .lines()
        .find(|line| line.starts_with("ACL SETUSER"))
        .unwrap();
    redis.command(
        &rights
            .replace("PASSWORD", "p@ss/word")
            .split(' ')
            .collect::<Vec<_>>(),
    );
    let node = node(
        &format!("redis://stepgate:p%40ss%2Fword@{}/1", redis.address()),
        &app,
    );
    node.wait_for_log("noeviction");
    pay(&node, "ann", 400).expect(200);
    has_left(&node, "ann", 600);
    eventually("the population", || {
        redis
            .command(&["-n", "1", "KEYS", "*.population"])
            .lines()
            .next()
            .map(drop)
    });
    assert_eq!(redis.command(&["ACL", "LOG"]), "");
}

#[test]
#[ignore = "needs Redis"]
fn a_client_certificate_is_shown_where_redis_asks_for_one() {
    let (redis, app, ca) = (
        Redis::start_with(Security::FULL, "tls-auth-clients yes"),
        Mock::app(),
        authority(),
    );
    let url = format!("{}?ca={}", redis.url(), ca.display());
    stops(&url, "client certificate");
    let [cert, key] = ["server.pem", "server.key"].map(|name| ca.with_file_name(name));
    has_left(
        &node(
            &format!("{url}&cert={}&key={}", cert.display(), key.display()),
            &app,
        ),
        "ann",
        1000,
    );
}

#[test]
#[ignore = "needs Redis"]
fn a_newer_releases_data_is_reported_and_stops_start_up() {
    let (redis, app) = (Redis::start(Security::NONE), Mock::app());
    let mut node = node(&redis.url(), &app);
    pay(&node, "ann", 1).expect(200);
    let name = eventually("the population", || {
        redis
            .command(&["KEYS", "*.population"])
            .lines()
            .next()
            .map(str::to_owned)
    });
    redis.command(&["SETRANGE", &name, "0", "\u{2}"]);
    wait_for_health(&node, false);
    node.stop();
    let ran = node.run(&[
        "run",
        "policies",
        "--listen",
        "127.0.0.1:0",
        "--admin-listen",
        "127.0.0.1:0",
        "--redis",
        &redis.url(),
    ]);
    assert!(
        ran.code != 0 && ran.err.lines().count() == 1 && ran.err.contains("upgrade Stepgate"),
        "{ran:?}"
    );
}

#[test]
#[ignore = "needs Redis and Sentinel"]
fn a_sentinel_url_that_is_wrong_says_how() {
    let group = Sentinel::start(Security::PASSWORD);
    let url = |password, name| format!("redis+sentinel://:{password}@{}/{name}", group.addresses());
    stops(&group.sentinels[0].url(), "it is a Sentinel");
    stops(&url(PASSWORD, Sentinel::NAME), "wants a password");
    stops(
        &format!("{}?sentinel_password={PASSWORD}", url(PASSWORD, "other")),
        "no master of that name",
    );
    stops(
        &format!(
            "{}?sentinel_password={PASSWORD}",
            url(SECRET, Sentinel::NAME)
        ),
        "refuses the user name",
    );
}

#[test]
#[ignore = "needs Redis"]
fn a_redis_that_would_lose_data_in_a_restart_draws_a_warning() {
    let cases = [
        ("", Some("no persistence")),
        ("save 3600 1", Some("last snapshot")),
        ("appendonly yes", None),
    ];
    for (setting, warning) in cases {
        let (redis, app) = (Redis::start_with(Security::NONE, setting), Mock::app());
        let log = node(&redis.url(), &app).log();
        assert_eq!(log.contains("appendonly"), warning.is_some(), "{log}");
        assert!(log.contains(warning.unwrap_or_default()), "{log}");
    }
}
