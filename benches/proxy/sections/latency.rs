//! Latency at a fixed rate: half of what the better peer can serve.

use serde_json::Value;

use crate::drivers::{self, Load, Wrk};
use crate::gateway::{self, Gateway};
use crate::report::{self, Score, VERDICT};
use crate::rounds::{self, figure};
use crate::stage::Stage;
use crate::users::{self, FORM, GET};
use crate::{Settings, peers};

const GROUP: &str = "p99 latency at half the peer's capacity, to the better peer";
const WARM_UP_MILLIS: usize = 400;
/// With more of the peer's p99 than this already there without a proxy, the ratio says little.
const MOST_FROM_THE_LOAD: f64 = 0.75;

pub(super) fn run(settings: &Settings) -> Vec<Score> {
    let stage = Stage::pinned();
    let ([nginx, haproxy], gateway) = (peers::start(&stage, 0), Gateway::usual(&stage));
    let users = users::sign_in(&gateway, settings.sized(users::USUAL));
    let (servers, sessions) = (
        [stage.app(), &nginx, &haproxy, &gateway.server],
        drivers::sessions(&stage, &users),
    );
    report::heading("Latency at a fixed rate");
    report::table(&format!(
        "p99 (p50) in ms | Requests a second | No proxy | nginx | HAProxy | Stepgate | {VERDICT}"
    ));
    let works = [
        ("Unguarded GET", "unguarded", GET, None, 1.2),
        ("Scored form POST", "scored", FORM, Some("allow"), 1.5),
    ];
    let mut doubts = Vec::new();
    let compare = |(name, kind, ask, outcome, target): (&'static str, _, _, _, _)| {
        let wrk = Wrk::new(&stage, ask, &users);
        let capacity = [&nginx, &haproxy, &nginx, &haproxy]
            .map(|peer| wrk.run(&[peer], 1))
            .into_iter()
            .fold(0.0, f64::max);
        let rate = settings.sized(capacity as usize / 2) as f64;
        let reports: [_; 4] = rounds::interleave(settings.rounds, |place| {
            let load = Load::to(&[servers[place]])
                .by_users(&sessions)
                .sending(kind, rate, ask);
            let gateways: &[_] = if std::ptr::eq(servers[place], &gateway.server) {
                &[&gateway]
            } else {
                &[]
            };
            timed(gateways, outcome, load, settings)
        });
        let [direct, nginx, haproxy, own] =
            reports.each_ref().map(|reports| figure(reports, "p99_ms"));
        let peer = nginx.better(&haproxy);
        doubts.extend((direct.median() > peer.median() * MOST_FROM_THE_LOAD).then_some(name));
        let score = Score {
            group: GROUP,
            name: name.to_owned(),
            ratios: own.over(peer),
            target,
        };
        score.print(
            [report::count(rate)]
                .into_iter()
                .chain(reports.iter().map(|reports| cell(reports))),
        )
    };
    let scores = works.into_iter().map(compare).collect();
    for name in doubts {
        println!(
            "\n{name}: p99 is nearly as long with no proxy, so the load's own delays pull this ratio towards 1."
        );
    }
    scores
}

/// One turn of fixed-rate load. Any gateways that take it must give every request this outcome.
pub(super) fn timed(
    gateways: &[&Gateway],
    outcome: Option<&str>,
    load: Load,
    settings: &Settings,
) -> Value {
    let mut report = Value::Null;
    let run = || {
        report = load.run(WARM_UP_MILLIS, settings.seconds * 1000);
        report["traffic"][0]["ok"].as_f64().unwrap()
    };
    _ = if gateways.is_empty() {
        run()
    } else {
        gateway::checked(gateways, outcome, run)
    };
    report
}

pub(super) fn cell(reports: &[Value]) -> String {
    format!(
        "{:.2} ({:.2})",
        figure(reports, "p99_ms").median(),
        figure(reports, "p50_ms").median()
    )
}
