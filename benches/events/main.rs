//! The fraud desk at scale: `cargo bench --bench events [-- EVENTS]`.
//!
//! Real requests give one gateway the events, and another a tenth as many. It times filtered pages
//! on both in turn, so that noise falls on them alike, measures the memory of a full export, and
//! times holds while heavy reports run.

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

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use it::services;
use it::support::{Client, Gateway, HEAD, Message, Mock, Request};

/// Each request fires this many rules, and so makes this many events.
const RULES: usize = 10;
/// Requests between two waits for their events to be saved.
const BURST: usize = 500;
const SAMPLES: usize = 51;
const HOLDS: usize = 40;
/// `EARLY` stands for the time of the hundredth event.
const FILTERS: [&str; 6] = [
    "app=bank",
    "rule=r3",
    "severity=high&status=open",
    "user=u7&rule=r3",
    "status=open&sort=-severity",
    "rule=r3&from=EARLY",
];

fn main() {
    let events: usize = std::env::args()
        .skip(1)
        .find_map(|arg| arg.parse().ok())
        .unwrap_or(1_000_000);
    let (users, app) = (events / RULES, Mock::app());
    let [small, large] = [users / 10, users].map(|users| {
        let gateway = Gateway::start(&policy(), &app);
        fill(&gateway, users);
        gateway
    });
    println!(
        "{:32} {:>10} {:>10}  ratio (target: at most 2)",
        "ms for a page of 50, at",
        events / 10,
        events
    );
    for filter in FILTERS {
        let [small, large] = page_millis([&small, &large], filter);
        println!(
            "{filter:32} {small:10.2} {large:10.2}  {:.2}",
            large / small
        );
    }
    drop(small);
    export(&large, users * RULES);
    holds_beside_reports(&large);
}

fn policy() -> String {
    let rule = |number: usize| {
        let severity = ["low", "medium", "high", "critical"][number % 4];
        format!("{{ name: r{number}, when: 'true', then: deny, event: {severity} }}")
    };
    let rules = (0..RULES).map(rule).collect::<Vec<_>>().join(", ");
    format!(
        "{HEAD}routes:
  - {{ action: probe, match: GET /probe, rules: [{rules}] }}
  - {{ action: export, match: GET /export, at_least: high }}"
    )
}

fn exchange(connection: &mut BufReader<TcpStream>, client: &Client, request: &Request) -> Message {
    connection
        .get_mut()
        .write_all(&client.bytes(request))
        .unwrap();
    let mut answer = Message::read_head(connection).unwrap();
    answer.read_body(connection).unwrap();
    answer
}

fn fill(gateway: &Gateway, users: usize) {
    let client = gateway.client();
    for burst in (0..users).collect::<Vec<_>>().chunks(BURST) {
        let mut connection = client.connect().unwrap();
        for user in burst {
            let request = Request::get("/probe").header("X-Remote-User", &format!("u{user}"));
            exchange(&mut connection, &client, &request).expect(403);
        }
        assert_eq!(
            gateway.admin_get("/v1/fraud/events?page_size=1")["total"],
            (burst[burst.len() - 1] + 1) * RULES
        );
    }
}

fn millis<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

fn median(times: impl Iterator<Item = f64>) -> f64 {
    let mut times: Vec<_> = times.collect();
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

fn page_millis(gateways: [&Gateway; 2], filter: &str) -> [f64; 2] {
    let asks = gateways.map(|gateway| {
        let early = gateway.admin_get("/v1/fraud/events?sort=time&page=100&page_size=1");
        let target = format!(
            "/v1/fraud/events?{}",
            filter.replace("EARLY", early["items"][0]["time"].as_str().unwrap())
        );
        assert!(
            gateway.admin_get(&target)["items"][0].is_object(),
            "{filter} finds nothing"
        );
        move || gateway.owner().get(&target).expect(200)
    });
    let rounds: Vec<_> = (0..SAMPLES).map(|_| asks.each_ref().map(millis)).collect();
    [0, 1].map(|side| median(rounds.iter().map(|round| round[side])))
}

/// Of the gateway, which is this thread's only child.
fn resident_megabytes() -> f64 {
    let child = std::fs::read_to_string("/proc/thread-self/children").unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.trim())).unwrap();
    let line = status
        .lines()
        .find(|line| line.starts_with("VmRSS"))
        .unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<f64>()
        .unwrap()
        * 1024.0
        / 1e6
}

fn export(gateway: &Gateway, events: usize) {
    let (before, start) = (resident_megabytes(), Instant::now());
    let mut connection = gateway
        .owner()
        .open(&Request::get("/v1/fraud/events?format=jsonl"));
    Message::read_head(&mut connection).unwrap();
    let (mut lines, mut peak) = (0, before);
    while let Some(chunk) = Message::read_chunk(&mut connection).unwrap() {
        lines += memchr::memchr_iter(b'\n', &chunk).count();
        peak = peak.max(resident_megabytes());
    }
    assert_eq!(lines, events);
    let seconds = start.elapsed().as_secs_f64();
    println!(
        "exporting {events} events took {seconds:.1} s and added {:.1} MB (target: under 50)",
        peak - before
    );
}

fn holds_beside_reports(gateway: &Gateway) {
    let cycle = |prefix: &str| {
        let users: Vec<_> = (0..HOLDS)
            .map(|number| format!("{prefix}{number}"))
            .collect();
        users.iter().for_each(|user| drop(gateway.enrol(user)));
        median(users.iter().map(|user| {
            let mut client = gateway.client_of(user);
            millis(|| {
                let held = client.get("/export");
                gateway.pass(&mut client, user, &held).expect(200)
            })
        }))
    };
    let (idle, is_done) = (cycle("idle"), AtomicBool::new(false));
    let (busy, report) = std::thread::scope(|scope| {
        let reports = scope.spawn(|| {
            let report = || millis(|| gateway.admin_get("/v1/fraud/stats"));
            let first = report();
            std::iter::from_fn(|| (!is_done.load(Relaxed)).then(report)).fold(first, f64::max)
        });
        let busy = cycle("busy");
        is_done.store(true, Relaxed);
        (busy, reports.join().unwrap())
    });
    println!(
        "hold, verify and release: {idle:.1} ms alone, {busy:.1} ms beside reports of up to {report:.0} ms each; ratio {:.2}",
        busy / idle
    );
}
