//! What the stores keep for a user, a hold and a decision: `cargo bench --bench sizing [-- USERS [postgres]]`.
//!
//! Each figure is the growth between two starts of one gateway, so it includes indexes and partly
//! filled pages.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    clippy::indexing_slicing,
    clippy::string_slice
)]

#[allow(
    dead_code,
    unused_imports,
    reason = "the tests' harness does more than is needed here"
)]
#[path = "../../tests/it"]
mod it {
    pub(crate) mod services;
    pub(crate) mod support;
}

use std::fs;

use it::services::{self, Database, Postgres, Security};
use it::support::{Client, Gateway, Mock, Reply, Request, Stores, at_once, transfer};
use serde_json::json;

const POLICY: &str = include_str!("../../policies/starter/app.yaml");
const AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
const THREADS: usize = 4;
/// Of a regular user.
const PAYMENTS: usize = 30;
const PAYEES: usize = 10;

struct Scale {
    gateway: Gateway,
    database: Option<Database>,
    sizes: [u64; 3],
}

impl Scale {
    /// Prints the growth since the last call, divided by `count`.
    fn weigh(&mut self, what: &str, count: usize) {
        assert!(self.gateway.stop().success());
        let sizes = self
            .database
            .as_ref()
            .map_or_else(|| files(&self.gateway), tables);
        let before = std::mem::replace(&mut self.sizes, sizes);
        let [ledger, history, log] =
            [0, 1, 2].map(|at| (sizes[at] as i64 - before[at] as i64) / count as i64);
        println!("| {what} | {ledger} | {history} | {log} |");
        self.gateway.restart();
    }
}

fn files(gateway: &Gateway) -> [u64; 3] {
    let length = |path| fs::metadata(path).unwrap().len();
    let [ledger, history] = ["ledger", "history"].map(|name| {
        let path = gateway.path(&format!("state/{name}.db"));
        rusqlite::Connection::open(&path)
            .unwrap()
            .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
            .unwrap();
        length(path)
    });
    let log = fs::read_dir(gateway.path("state/decisions"))
        .unwrap()
        .map(|file| length(file.unwrap().path()));
    [ledger, history, log.sum()]
}

/// Without dead rows, and without the notices between nodes, which are soon removed.
fn tables(database: &Database) -> [u64; 3] {
    database.query("VACUUM FULL");
    ["NOT IN ('profiles', 'decisions', 'notices')", "= 'profiles'", "= 'decisions'"].map(|which| {
        let sum = format!("SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables WHERE relname {which}");
        database.query(&sum).trim().parse().unwrap()
    })
}

fn name(number: usize) -> String {
    format!("customer{number:08}")
}

/// Gives each user's result, in order.
fn for_each<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let share = |thread| {
        (thread * count / THREADS..(thread + 1) * count / THREADS)
            .map(&work)
            .collect::<Vec<_>>()
    };
    at_once(THREADS, share).into_iter().flatten().collect()
}

fn payment(amount: usize, payee: usize) -> Request {
    transfer(&format!(
        "amount={amount}&to_account=DE0012345678901234{payee:04}"
    ))
}

fn main() {
    let users: usize = std::env::args()
        .skip(1)
        .find_map(|arg| arg.parse().ok())
        .unwrap_or(2000);
    let server = std::env::args()
        .any(|arg| arg == "postgres")
        .then(|| Postgres::start(Security::NONE));
    let app = Mock::start(|request| match request.path() {
        "/login" => Reply::new(302)
            .header("Location", "/home")
            .header("Set-Cookie", &format!("SESSIONID={}", fastrand::u64(..))),
        _ => Reply::new(200),
    });
    let policy = POLICY
        .replace("http://127.0.0.1:3000", &app.url())
        .replace("localhost:8080", "app.test");
    // A month's payments come within a second here, and passkeys need HTTPS.
    let policy = policy
        .replace("more_than: 5", "more_than: 50")
        .replace("passkey, ", "");
    let (mut builder, database) = (
        Gateway::with(&policy),
        server.as_ref().map(Postgres::database),
    );
    if let Some(database) = &database {
        builder = builder.on(&Stores {
            postgres: database.url(),
            redis: None,
        });
    }
    measure(
        Scale {
            gateway: builder.start(),
            database,
            sizes: [0; 3],
        },
        users,
    );
}

fn measure(mut scale: Scale, users: usize) {
    println!("| Bytes for | Ledger | History | Decision log |\n|---|---|---|---|");
    scale.weigh("an empty installation", 1);

    for_each(users, |user| {
        let email = json!({"email": format!("{}@example.com", name(user))});
        scale.gateway.enrol(&name(user));
        scale
            .gateway
            .admin("PUT", &format!("/v1/apps/app/users/{}", name(user)), &email)
            .expect(200);
    });
    scale.weigh("a user enrolled through the API", users);
    let clients: Vec<Client> = for_each(users, |user| {
        let mut client = scale.gateway.client().with("User-Agent", AGENT);
        client
            .post("/login", &format!("username={}&password=x", name(user)))
            .expect(302);
        client
    });
    scale.weigh("a first sign-in", users);
    for_each(users, |user| {
        clients[user].clone().send(payment(20, 0)).expect(200)
    });
    scale.weigh("a first allowed payment", users);
    for_each(users, |user| {
        (1..PAYMENTS).for_each(|count| {
            drop(
                clients[user]
                    .clone()
                    .send(payment(20, count % PAYEES))
                    .expect(200),
            )
        });
    });
    scale.weigh(&format!("{} more, to {PAYEES} payees", PAYMENTS - 1), users);
    let holds = for_each(users, |user| {
        let mut client = clients[user].clone();
        (client.send(payment(2000, 0)), client)
    });
    scale.weigh("an open hold", users);
    for_each(users, |user| {
        scale
            .gateway
            .pass(&mut holds[user].1.clone(), &name(user), &holds[user].0)
            .expect(200)
    });
    scale.weigh("its verification and release", users);
}
