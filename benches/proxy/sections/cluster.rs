//! A scored request on PostgreSQL and Redis, beside the embedded store.
//!
//! The nodes share the proxies' core. The stores share the other with the load and the app.

use super::latency;
use crate::Settings;
use crate::drivers::{self, Load, Wrk};
use crate::gateway::{self, BY_LOGIN, Gateway};
use crate::report::{self, Score, VERDICT};
use crate::rounds::{self, LINGER};
use crate::services::{Postgres, Redis, Security};
use crate::stage::{Server, Stage};
use crate::users::{self, FORM};

const GROUP: &str = "A scored request's processor time on a cluster, to the embedded store";
const NAMES: [&str; 3] = [
    "Embedded store",
    "One node",
    "Users alternating over two nodes",
];

pub(super) fn run(settings: &Settings) -> Vec<Score> {
    let stage = Stage::pinned();
    let postgres = Postgres::start(Security::NONE);
    postgres.set("fsync", "on");
    let stores = [(); 2].map(|()| (postgres.database(), Redis::start(Security::NONE)));
    let node = |place: usize| {
        let (database, redis) = &stores[place];
        let flags = [
            "--workers",
            "1",
            "--postgres",
            &database.url(),
            "--redis",
            &redis.url(),
        ];
        Gateway::start(&stage, &gateway::policy(BY_LOGIN), &flags)
    };
    let gateways = [Gateway::usual(&stage), node(0), node(1), node(1)];
    let sides: [&[&Gateway]; 3] = [
        &[&gateways[0]],
        &[&gateways[1]],
        &[&gateways[2], &gateways[3]],
    ];
    let users = sides.map(|nodes| users::sign_in(nodes[0], settings.sized(users::USUAL)));
    for (_, redis) in &stores {
        assert_ne!(
            redis.command(&["DBSIZE"]),
            "0",
            "the histories are not in Redis"
        );
    }

    let wrks = users.each_ref().map(|users| Wrk::new(&stage, FORM, users));
    let ids = sides.map(|nodes| {
        nodes
            .iter()
            .map(|node| node.server.id())
            .collect::<Vec<_>>()
    });
    let costs = rounds::costs(
        settings,
        LINGER,
        ids.each_ref().map(Vec::as_slice),
        |place, seconds| {
            gateway::checked(sides[place], Some("allow"), || {
                wrks[place].run(&servers(sides[place]), seconds)
            })
        },
    );

    let rate = (costs
        .iter()
        .map(|cost| cost.per_second.median())
        .fold(f64::INFINITY, f64::min)
        / 2.0)
        .ceil();
    let sessions = users
        .each_ref()
        .map(|users| drivers::sessions(&stage, users));
    let reports: [_; 3] = rounds::interleave(settings.rounds, |place| {
        let load = Load::to(&servers(sides[place]))
            .by_users(&sessions[place])
            .sending("scored", rate, FORM);
        latency::timed(sides[place], Some("allow"), load, settings)
    });

    report::heading("Cluster");
    let latency = format!("p99 (p50) in ms at {} a second", report::count(rate));
    report::table(&format!(
        "Scored form POST | Requests a second | {latency} | Gateway's µs a request | {VERDICT}"
    ));
    let cells = |place: usize| {
        let (cost, latency) = (&costs[place], latency::cell(&reports[place]));
        [
            report::count(cost.per_second.median()),
            latency,
            format!("{:.1} ({})", cost.micros.median(), cost.split()),
        ]
    };
    report::plain_row(NAMES[0], cells(0));
    let score = |place: usize| {
        let ratios = costs[place].micros.over(&costs[0].micros);
        Score {
            group: GROUP,
            name: NAMES[place].to_owned(),
            ratios,
            target: 2.0,
        }
        .print(cells(place))
    };
    vec![score(1), score(2)]
}

fn servers<'a>(nodes: &[&'a Gateway]) -> Vec<&'a Server> {
    nodes.iter().map(|node| &node.server).collect()
}
