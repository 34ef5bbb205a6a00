//! What every back end of the history must do.

#[path = "../../../tests/it/services.rs"]
mod services;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use clap::{Args, FromArgMatches};
use futures_util::FutureExt;
use futures_util::future::join_all;

use self::services::{PASSWORD, Postgres, Redis, RedisCluster, Security, Sentinel, authority};
use super::bulk::{Bulk, PAGE, POPULATION, Page, Row};
use super::embedded::EmbeddedHistory;
use super::shared::RedisHistory;
use super::{History, Key, day};
use crate::domain::risk::profile::Profile;
use crate::domain::token::vault::Vault;
use crate::store::ledger::profiles::PostgresHistory;
use crate::store::postgres::Address;
use crate::store::{Ledger, StoreError};
use crate::util::clock::Time;
use crate::util::limits::Limits;

#[test]
fn the_embedded_store_keeps_the_contract() {
    let folder = tempfile::tempdir().unwrap();
    let open = async || {
        EmbeddedHistory::open(&folder.path().join("history.db"), &limits())
            .await
            .unwrap()
    };
    run(async {
        a_copy_has_every_row_and_overwrites_none(&keeps_the_contract(open, 1).await).await
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgresql_keeps_the_contract() {
    let url = Postgres::shared().database().url();
    run(keeps_the_contract(
        async || on_postgres(&url, &limits()).await,
        2,
    ));
}

#[test]
fn the_embedded_store_is_crowded_before_it_is_full() {
    let folder = tempfile::tempdir().unwrap();
    let limits = limits_with(&["--history-users", "100"]);
    run(async {
        fills_up(
            &EmbeddedHistory::open(&folder.path().join("history.db"), &limits)
                .await
                .unwrap(),
        )
        .await
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgresql_is_crowded_before_it_is_full() {
    let url = Postgres::shared().database().url();
    run(async {
        fills_up(&on_postgres(&url, &limits_with(&["--history-users", "100"])).await).await
    });
}

#[test]
#[ignore = "needs PostgreSQL and Redis"]
fn a_burst_for_one_user_is_no_outage() {
    let (url, redis) = (
        Postgres::shared().database().url(),
        Redis::start(Security::NONE),
    );
    let limits = Limits {
        store_timeout: Duration::from_secs(1),
        ..limits()
    };
    run(async {
        outlasts_a_burst(&on_postgres(&url, &limits).await).await;
        outlasts_a_burst(
            &RedisHistory::open(&redis.url(), &Vault::new(&[7; 32]).unwrap(), &limits)
                .await
                .unwrap(),
        )
        .await;
    });
}

#[test]
#[ignore = "needs Redis"]
fn a_thread_that_stalls_past_the_deadline_does_not_blame_redis() {
    let redis = Redis::start(Security::NONE);
    let limits = Limits {
        store_timeout: Duration::from_secs(1),
        ..limits()
    };
    run(async {
        let store = RedisHistory::open(&redis.url(), &Vault::new(&[7; 32]).unwrap(), &limits)
            .await
            .unwrap();
        let stall = async { std::thread::sleep(limits.store_timeout * 2) };
        let (added, ()) = futures_util::future::join(add(&store, "ann"), stall).await;
        assert!(
            !added.as_ref().is_err_and(StoreError::is_outage),
            "{added:?}"
        );
    });
}

#[test]
#[ignore = "needs Redis"]
fn redis_keeps_the_contract() {
    let redis = Redis::start(Security::NONE);
    on_redis(&format!("{}/3", redis.url()));
    assert!(redis.command(&["INFO", "keyspace"]).contains("db3:"));
}

#[test]
#[ignore = "needs Redis"]
fn redis_over_tls_keeps_the_contract() {
    let redis = Redis::start(Security::FULL);
    on_redis(&format!("{}?ca={}", redis.url(), authority().display()));
}

#[test]
#[ignore = "needs Redis and Sentinel"]
fn redis_behind_sentinel_keeps_the_contract() {
    let group = Sentinel::start(Security::FULL);
    let (sentinels, name, ca) = (group.addresses(), Sentinel::NAME, authority());
    on_redis(&format!(
        "rediss+sentinel://:{PASSWORD}@{sentinels}/{name}?sentinel_password={PASSWORD}&ca={}",
        ca.display()
    ));
}

#[test]
#[ignore = "needs Redis"]
fn a_redis_cluster_keeps_the_contract() {
    let cluster = RedisCluster::start(Security::FULL);
    on_redis(&format!(
        "{}?ca={}",
        cluster.servers[1].url(),
        authority().display()
    ));
    for server in &cluster.servers {
        assert!(server.command(&["DBSIZE"]).parse::<usize>().unwrap() > PAGE / 3);
        assert!(!server.command(&["INFO", "errorstats"]).contains("MOVED"));
    }
}

fn on_redis(url: &str) {
    let vault = Vault::new(&[7; 32]).unwrap();
    let open = async || RedisHistory::open(url, &vault, &limits()).await.unwrap();
    run(async {
        a_copy_has_every_row_and_overwrites_none(&keeps_the_contract(open, 2).await).await
    });
}

async fn on_postgres(url: &str, limits: &Limits) -> PostgresHistory {
    let ledger = Ledger::shared(
        &Address::parse(url).unwrap(),
        &[7; 32],
        limits.store_timeout,
    )
    .await
    .unwrap();
    PostgresHistory::open(&ledger, limits).await.unwrap()
}

fn run<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, work)
}

fn limits() -> Limits {
    limits_with(&[])
}

fn limits_with(flags: &[&str]) -> Limits {
    let words = [&["test", "--store-timeout", "30s"], flags].concat();
    Limits::from_arg_matches(
        &Limits::augment_args(clap::Command::new("test")).get_matches_from(words),
    )
    .unwrap()
}

/// `count` nodes use the store at once. Then they stop, and another starts, which is returned.
async fn keeps_the_contract<H: History + 'static>(open: impl AsyncFn() -> H, count: usize) -> H {
    let stores = join_all((0..count).map(|_| open())).await;
    let nodes: Vec<&(dyn History + 'static)> = stores
        .iter()
        .map(|store| store as _)
        .cycle()
        .take(4)
        .collect();
    a_change_is_seen_by_all_and_for_its_user_alone(&nodes).await;
    parallel_changes_come_one_after_another(&nodes);
    a_caller_that_goes_away_is_in_nobodys_way(&nodes).await;
    an_erased_user_is_new_again(&nodes).await;
    for node in &stores {
        node.maintain(true).await.unwrap();
    }
    drop(stores);
    let later = open().await;
    assert_eq!(requests(&later, "busy").await, 200);
    assert_eq!(
        population(&later),
        200,
        "each change counts once, however often it was tried"
    );
    later
}

/// For a store with room for 100 users.
async fn fills_up(history: &(dyn History + 'static)) {
    for count in 1..=100 {
        add(history, &count.to_string()).await.unwrap();
        assert_eq!(history.is_crowded(), count > 75, "with {count} users");
    }
    assert!(matches!(
        add(history, "late").await,
        Err(StoreError::HistoryFull)
    ));
    assert_eq!(add(history, "1").await.unwrap(), 2);
}

/// The changes together take several times the deadline, so most of them fail.
async fn outlasts_a_burst(history: &(dyn History + 'static)) {
    let slow = |profile: &mut Profile| {
        std::thread::sleep(Duration::from_millis(10));
        profile.trusted += 1;
    };
    let results = join_all((0..500).map(|_| history.update(Key::of("bank", "ann"), slow))).await;
    let errors: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    assert!(!errors.is_empty());
    assert!(!errors.iter().any(StoreError::is_outage), "{errors:?}");
}

async fn add(history: &(dyn History + 'static), user: &str) -> Result<u32, StoreError> {
    let add = |profile: &mut Profile| {
        if user == "busy" {
            history.population().add(77);
        }
        profile.trusted += 1;
        profile.trusted
    };
    history.update(Key::of("bank", user), add).await
}

async fn requests(history: &(dyn History + 'static), user: &str) -> u32 {
    history
        .read(Key::of("bank", user), |profile| profile.trusted)
        .await
        .unwrap()
}

fn population(history: &dyn History) -> u32 {
    history
        .population()
        .cells()
        .iter()
        .map(|cell| cell.load(Relaxed))
        .sum()
}

async fn a_change_is_seen_by_all_and_for_its_user_alone(nodes: &[&(dyn History + 'static)]) {
    assert_eq!(requests(nodes[1], "ann").await, 0);
    for (count, node) in (1..).zip([0, 0, 1, 0, 1, 1, 1, 0]) {
        assert_eq!(add(nodes[node], "ann").await.unwrap(), count);
    }
    assert_eq!(
        [
            requests(nodes[1], "ann").await,
            requests(nodes[0], "bob").await
        ],
        [8, 0]
    );
}

fn parallel_changes_come_one_after_another(nodes: &[&(dyn History + 'static)]) {
    let work = async |node| {
        let counts = join_all((0..50).map(|_| add(node, "busy"))).await;
        // The last result may still be on this thread's connection.
        requests(node, "busy").await;
        counts
    };
    let mut counts: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = nodes
            .iter()
            .map(|node| scope.spawn(|| run(work(*node))))
            .collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .map(Result::unwrap)
            .collect()
    });
    counts.sort();
    assert_eq!(counts, (1..=200).collect::<Vec<_>>());
}

async fn a_caller_that_goes_away_is_in_nobodys_way(nodes: &[&(dyn History + 'static)]) {
    let start = Instant::now();
    for user in (0..20).map(|number| format!("hasty{number}")) {
        add(nodes[0], &user).now_or_never();
        requests(nodes[0], "ann").await;
        assert!(add(nodes[1], &user).await.unwrap() <= 2);
    }
    assert!(
        start.elapsed() < Duration::from_secs(25),
        "leases were left to lapse"
    );
}

async fn an_erased_user_is_new_again(nodes: &[&(dyn History + 'static)]) {
    add(nodes[0], "gone").await.unwrap();
    nodes[1]
        .update(Key::of("bank", "gone"), |profile| {
            *profile = Profile::default()
        })
        .await
        .unwrap();
    assert_eq!(add(nodes[0], "gone").await.unwrap(), 1);
}

async fn a_copy_has_every_row_and_overwrites_none(store: &(impl History + Bulk + 'static)) {
    let folder = tempfile::tempdir().unwrap();
    let file = async |name| {
        EmbeddedHistory::open(&folder.path().join(name), &limits())
            .await
            .unwrap()
    };
    let (source, backup, then) = (
        file("source").await,
        file("backup").await,
        day(Time::now()) - 100,
    );
    let mut profile = Profile::default();
    profile.trusted = 5;
    let users = (0..PAGE * 3)
        .map(|number| number.to_string())
        .chain(["ann".to_owned()]);
    let rows = users.map(|user| Row {
        key: Key::of("bank", &user),
        day: then,
        data: profile.encode(),
    });
    source.fill(rows.collect()).await.unwrap();
    assert_eq!(copy(&source, store).await.unwrap(), PAGE as u64 * 3 + 1);
    assert_eq!(
        [requests(store, "7").await, requests(store, "ann").await],
        [5, 8]
    );

    copy(store, &backup).await.unwrap();
    copy(&backup, store).await.unwrap();
    let last = file("last").await;
    copy(store, &last).await.unwrap();
    let last = file("last").await;
    assert_eq!(
        (population(&last), requests(&last, "busy").await),
        (200, 200)
    );
    for user in 0..PAGE * 3 {
        assert_eq!(requests(&last, &user.to_string()).await, 5);
    }
    let rows = last.scan(Vec::new()).await.unwrap().rows;
    assert!(
        rows.iter()
            .filter(|row| row.data == profile.encode())
            .all(|row| row.day.abs_diff(then) <= 1)
    );
}

/// Returns the number of profiles read.
async fn copy(from: &dyn Bulk, to: &dyn Bulk) -> Result<u64, StoreError> {
    let (mut cursor, mut count) = (Some(Vec::new()), 0);
    while let Some(start) = cursor {
        let Page { rows, next } = from.scan(start).await?;
        count += rows.iter().filter(|row| row.key != POPULATION).count() as u64;
        to.fill(rows).await?;
        cursor = next;
    }
    Ok(count)
}
