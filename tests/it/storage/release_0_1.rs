//! Opens each form in which release 0.1 stored an installation. The folder's README says what is in it.

mod content;

use std::fs;
use std::time::UNIX_EPOCH;

use self::content::{Installation, fact};
use super::{Store, json};
use crate::support::Request;

const DAY: i64 = 86_400;

/// The time at which the gateway opens the files.
#[derive(Clone, Copy)]
enum Clock {
    /// Years later, when all that has a short life has lapsed.
    Real,
    /// A minute or so after they were written.
    SetBack { seconds: i64 },
}

impl Clock {
    fn set_back() -> Self {
        let behind = real_time() - fact("/written").as_i64().unwrap() - 60;
        // Whole steps of an authenticator.
        Self::SetBack {
            seconds: behind - behind % 30,
        }
    }

    fn seconds_behind(self) -> i64 {
        match self {
            Self::Real => 0,
            Self::SetBack { seconds } => seconds,
        }
    }

    fn env(self) -> Vec<(&'static str, String)> {
        let Self::SetBack { seconds } = self else {
            return Vec::new();
        };
        let folders = fs::read_dir("/usr/lib")
            .unwrap()
            .map(|folder| folder.unwrap().path());
        let mut libraries = folders.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
        let library = libraries
            .find(|library| library.exists())
            .expect("libfaketime is not installed");
        vec![
            ("LD_PRELOAD", library.display().to_string()),
            ("FAKETIME", format!("{:+}", -seconds)),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".to_owned()),
        ]
    }
}

fn real_time() -> i64 {
    UNIX_EPOCH.elapsed().unwrap().as_secs() as i64
}

fn state_folder(clock: Clock) -> Store {
    let store = Store::embedded();
    fs::create_dir_all(store.file("state/decisions")).unwrap();
    let log = store.file("state/decisions/20210301T120000.444Z.jsonl");
    fs::write(log, include_str!("release_0_1/decisions.jsonl")).unwrap();
    let ledger = rusqlite::Connection::open(store.file("state/ledger.db")).unwrap();
    ledger
        .execute_batch(include_str!("release_0_1/ledger.sql"))
        .unwrap();
    let history = rusqlite::Connection::open(store.file("state/history.db")).unwrap();
    history
        .execute_batch(include_str!("release_0_1/history.sql"))
        .unwrap();
    // A user who is not seen for 400 days is forgotten.
    let today = (real_time() - clock.seconds_behind()) / DAY;
    history
        .execute("UPDATE profiles SET day = ?1", [today])
        .unwrap();
    store
}

fn load_postgres(store: &Store, dump: &str) {
    let file = store.file("dump.sql");
    fs::write(&file, format!("\\set ON_ERROR_STOP on\n{dump}")).unwrap();
    store
        .postgres
        .as_ref()
        .unwrap()
        .query(&format!("\\i {file}"));
}

fn load_redis(store: &Store) {
    // A command line cannot carry every byte.
    const SET_FROM_HEX: &str =
        "local bytes = ARGV[2]:gsub('..', function(hex) return string.char(tonumber(hex, 16)) end)
        return redis.call('SETRANGE', KEYS[1], ARGV[1], bytes)";
    for line in include_str!("release_0_1/redis.txt").lines() {
        let words: Vec<_> = ["EVAL", SET_FROM_HEX, "1"]
            .into_iter()
            .chain(line.split(' '))
            .collect();
        store.redis.as_ref().unwrap().command(&words);
    }
}

/// Restores the backup, and checks all that a restore keeps but for the history.
fn restored(store: &Store, clock: Clock) -> Installation {
    fs::write(
        store.file("backup"),
        include_bytes!("release_0_1/backup.stepgate"),
    )
    .unwrap();
    let env = clock.env();
    let env: Vec<_> = env
        .iter()
        .map(|(name, value)| (*name, value.as_str()))
        .collect();
    let restore = [
        "restore",
        "backup",
        "--trust=codes",
        "--trust=admin-tokens",
        "--trust=signing-keys",
    ];
    store.run_with(&restore, &env).is(0, "Restored");

    let installation = Installation::start(store, clock);
    installation.assert_records_are_whole(store);
    installation.assert_open_holds_were_ended();
    let mut ann = installation.client("ann");
    ann.post("/transfer", "amount=1").expect(403);
    // Her device may or may not have been forgotten since, so the sign-in is made from a new one.
    let mut ann = installation.new_client();
    if let Some(hold) = ann.post("/login", "user=ann").held() {
        ann.step(
            &hold,
            "recovery",
            &json!({"code": fact("/recovery_codes/1")}),
        )
        .expect(200);
        ann.release(&hold).expect(302);
    }
    let hold = ann.post("/upload", "").hold();
    ann.step(
        &hold,
        "recovery",
        &json!({"code": fact("/spent_recovery_code")}),
    )
    .expect(403);
    ann.step(
        &hold,
        "recovery",
        &json!({"code": fact("/recovery_codes/0")}),
    )
    .expect(200);
    installation
}

#[test]
fn its_state_folder_opens_whole() {
    Installation::assert_is_whole(&state_folder(Clock::Real), Clock::Real);
}

#[test]
#[ignore = "needs libfaketime"]
fn its_state_folder_keeps_what_has_a_short_life_too() {
    let clock = Clock::set_back();
    Installation::assert_is_whole(&state_folder(clock), clock);
}

#[test]
fn its_backup_restores() {
    restored(&Store::embedded(), Clock::Real);
}

#[test]
#[ignore = "needs PostgreSQL, Redis and libfaketime"]
fn its_backup_restores_the_history_into_either_kind_of_store() {
    for store in [Store::embedded(), Store::cluster()] {
        let installation = restored(&store, Clock::set_back());
        let mut cy = installation.client("cy");
        cy.cookies.remove("SID");
        cy.send(Request::post("/login").form("user=cy")).expect(302);
        installation.assert_totals_count(&mut cy);
    }
}

#[test]
#[ignore = "needs PostgreSQL, Redis and libfaketime"]
fn its_postgres_dump_and_redis_values_open_whole() {
    let store = Store::cluster();
    load_postgres(&store, include_str!("release_0_1/postgres.sql"));
    load_redis(&store);
    Installation::assert_is_whole(&store, Clock::set_back());
}

#[test]
#[ignore = "needs PostgreSQL and libfaketime"]
fn its_postgres_dump_opens_whole_with_the_history_in_it() {
    let store = Store::postgres_only();
    load_postgres(&store, include_str!("release_0_1/postgres.sql"));
    load_postgres(&store, include_str!("release_0_1/postgres_profiles.sql"));
    Installation::assert_is_whole(&store, Clock::set_back());
}
