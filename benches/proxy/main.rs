//! Processor time per request, beside nginx and HAProxy.
//!
//! Each proxy has one worker on core 1. The load and the app share core 0. Rounds are interleaved,
//! and each ratio is the median over rounds of our time to the cheaper peer's in the same round.
//!
//! `cargo bench --bench proxy -- [ROUNDS [SECONDS [WORK]]]` needs `nginx`, `haproxy`, `wrk`,
//! `h2load` and `taskset`.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

mod load;
#[path = "../../src/demo/places.rs"]
mod places;
mod servers;

use self::load::Work;
use self::servers::{Proxy, Stage};

const USERS: usize = 2000;

fn main() {
    let mut args = std::env::args().skip(1).filter(|arg| !arg.starts_with("--"));
    let mut number = |default| args.next().map_or(default, |text| text.parse().expect("a number"));
    let (rounds, seconds) = (number(7), number(2));
    let only = args.next().unwrap_or_default();

    let stage = Stage::start();
    let [nginx, haproxy, stepgate] = [stage.nginx(), stage.haproxy(), stage.stepgate()];
    println!("idle memory: {:.1} MB (target: under 30)\n", stepgate.resident_megabytes());
    let users = load::sign_in(&stepgate, USERS);

    println!("{:<24}{:>10}{:>10}{:>10}{:>8}{:>14}", "µs a request", "nginx", "HAProxy", "Stepgate", "ratio", "range");
    for work in Work::all(&stage, &users).iter().filter(|work| work.name.contains(&only)) {
        compare(work, [&nginx, &haproxy, &stepgate], rounds, seconds);
    }
    load::require_all_allowed(&stepgate);
}

fn compare(work: &Work, proxies: [&Proxy; 3], rounds: usize, seconds: usize) {
    for proxy in proxies {
        work.run(proxy, 1);
    }
    let measure = |round: usize| {
        let mut costs = [0.0; 3];
        for place in (0..3).map(|turn| (turn + round) % 3) {
            let before = proxies[place].processor_micros();
            let requests = work.run(proxies[place], seconds);
            costs[place] = (proxies[place].processor_micros() - before) / requests;
        }
        costs
    };
    let costs: Vec<_> = (0..rounds).map(measure).collect();
    let sorted = |pick: &dyn Fn(&[f64; 3]) -> f64| {
        let mut values: Vec<_> = costs.iter().map(pick).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let [nginx, haproxy, stepgate] = [0, 1, 2].map(|place| sorted(&|round| round[place])[rounds / 2]);
    let ratios = sorted(&|round| round[2] / round[0].min(round[1]));
    let (ratio, range) = (ratios[rounds / 2], format!("{:.2} to {:.2}", ratios[0], ratios[rounds - 1]));
    println!("{:<24}{nginx:>10.1}{haproxy:>10.1}{stepgate:>10.1}{ratio:>8.2}{range:>14}", work.name);
}
