//! Processor time per request, beside the peers.

use std::hint::black_box;
use std::time::Instant;

use aws_lc_rs::signature::Ed25519KeyPair;

use crate::drivers::{self, Wrk};
use crate::gateway::{self, Gateway};
use crate::report::{self, Score, VERDICT};
use crate::rounds::{self, Cost, LINGER, Series};
use crate::stage::{Server, Stage};
use crate::users::{self, Ask, DOWNLOAD, FORM, GET, JSON, LARGE, User};
use crate::{Settings, peers};

const GROUP: &str = "Processor time, to the cheaper of nginx and HAProxy";
/// About the length of a token's header and claims.
const SIGNED_BYTES: usize = 600;

struct Work {
    row: &'static str,
    name: &'static str,
    ask: Ask,
    outcome: Option<&'static str>,
    target: f64,
}

#[rustfmt::skip]
const WORKS: [Work; 6] = [
    Work { row: "get", name: "Unguarded GET", ask: GET, outcome: None, target: 1.0 },
    Work { row: "form", name: "Scored form POST", ask: FORM, outcome: Some("allow"), target: 1.3 },
    Work { row: "json", name: "Scored JSON POST", ask: JSON, outcome: Some("allow"), target: 1.3 },
    Work { row: "fresh", name: "Fresh POST, less one signature", ask: LARGE, outcome: Some("fresh"), target: 1.3 },
    Work { row: "tls", name: "TLS with HTTP/2", ask: GET, outcome: None, target: 1.1 },
    Work { row: "download", name: "1 MB download", ask: DOWNLOAD, outcome: None, target: 1.1 },
];

pub(super) fn run(settings: &Settings) -> Vec<Score> {
    let stage = Stage::pinned();
    let (peers, gateway) = (peers::start(&stage, 0), Gateway::usual(&stage));
    let users = users::sign_in(&gateway, settings.sized(users::USUAL));
    report::heading("Processor time per request");
    report::table(&format!(
        "µs a request | nginx | HAProxy | Stepgate | {VERDICT}"
    ));
    let (mut scores, mut details, mut note) = (Vec::new(), Vec::new(), String::new());
    for work in WORKS.iter().filter(|work| settings.wants("time", work.row)) {
        let fresh = (work.row == "fresh").then(|| users::freshen(&gateway, &users));
        let costs = work.measure(
            settings,
            &stage,
            &peers,
            &gateway,
            fresh.as_ref().unwrap_or(&users),
        );
        let [nginx, haproxy, whole] = costs.each_ref().map(|cost| &cost.micros);
        let (peer, signature) = (
            nginx.better(haproxy),
            if fresh.is_some() {
                signature_micros()
            } else {
                0.0
            },
        );
        let own = Series(whole.0.iter().map(|micros| micros - signature).collect());
        if fresh.is_some() {
            note = format!(
                "\nOne Ed25519 signature takes {signature:.1} µs. With it, a fresh POST takes {:.1} µs, a ratio of {:.2}.\n",
                whole.median(),
                whole.over(peer).median()
            );
        }
        let score = Score {
            group: GROUP,
            name: work.name.to_owned(),
            ratios: own.over(peer),
            target: work.target,
        };
        scores.push(
            score.print([nginx, haproxy, &own].map(|micros| format!("{:.1}", micros.median()))),
        );
        details.push((work.name.replace(", less one signature", ""), costs));
    }
    print!("{note}");
    report::table("µs in user code + the kernel (requests a second) | nginx | HAProxy | Stepgate");
    for (name, costs) in details {
        report::row(
            &name,
            costs.map(|cost| {
                format!(
                    "{} ({})",
                    cost.split(),
                    report::count(cost.per_second.median())
                )
            }),
        );
    }
    scores
}

impl Work {
    fn measure(
        &self,
        settings: &Settings,
        stage: &Stage,
        peers: &[Server],
        gateway: &Gateway,
        users: &[User],
    ) -> [Cost; 3] {
        let (servers, wrk) = (
            [&peers[0], &peers[1], &gateway.server],
            Wrk::new(stage, self.ask, users),
        );
        let ids = servers.map(|server| [server.id()]);
        rounds::costs(
            settings,
            LINGER,
            ids.each_ref().map(|id| id.as_slice()),
            |place, seconds| {
                let load = || match self.row {
                    "tls" => drivers::h2load(servers[place], self.ask, &users[0], seconds),
                    _ => wrk.run(&[servers[place]], seconds),
                };
                if place < peers.len() {
                    load()
                } else {
                    gateway::checked(&[gateway], self.outcome, load)
                }
            },
        )
    }
}

/// With the library that the gateway signs with. It is the quickest of some batches, since any
/// disturbance would be to Stepgate's credit.
fn signature_micros() -> f64 {
    const BATCH: u32 = 200;
    let key = Ed25519KeyPair::generate().unwrap();
    let batch = |_| {
        let began = Instant::now();
        (0..BATCH).for_each(|_| _ = black_box(key.sign(black_box(&[b'x'; SIGNED_BYTES]))));
        (began.elapsed() / BATCH).as_secs_f64() * 1e6
    };
    (0..15).map(batch).fold(f64::INFINITY, f64::min)
}
