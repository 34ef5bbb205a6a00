//! Whether memory levels off under mixed traffic and reloads. It is light and not pinned, so that
//! it can run beside other work.

use std::fs;
use std::time::Duration;

use crate::Settings;
use crate::drivers::{self, Load};
use crate::gateway::{self, BY_LOGIN, Gateway};
use crate::process::resident_megabytes;
use crate::report::{self, Score};
use crate::rounds::Series;
use crate::stage::Stage;
use crate::users::{self, FORM, GET, LARGE};

/// Few enough that their histories reach their bounds early, and cannot pass for a leak.
const USERS: usize = 300;
const RELOAD_EVERY: usize = 2;
const PARTS: usize = 10;
/// From the middle of the run to its end.
const MOST_GROWTH: f64 = 1.05;

pub(super) fn run(settings: &Settings) -> Vec<Score> {
    let stage = Stage::unpinned();
    let gateway = Gateway::start(&stage, &gateway::policy(BY_LOGIN), &["--workers", "2"]);
    let sessions = drivers::sessions(&stage, &users::sign_in(&gateway, USERS));
    let [unguarded, scored, step_ups] = [300, 200, 5].map(|rate| settings.sized(rate) as f64);
    let load = Load::to(&[&gateway.server])
        .by_users(&sessions)
        .stepping_up(&gateway, step_ups, LARGE);
    let load = load
        .sending("unguarded", unguarded, GET)
        .sending("scored", scored, FORM);
    let (report, samples) = std::thread::scope(|scope| {
        let load = scope.spawn(|| load.run(0, settings.soak_seconds * 1000));
        let seconds = (0..settings.soak_seconds).take_while(|_| !load.is_finished());
        let samples: Vec<_> = seconds
            .map(|second| pass_second(&gateway, second))
            .collect();
        (load.join().unwrap(), samples)
    });
    let reloads = gateway.samples("stepgate_reloads_total").into_iter();
    let reloads: f64 = reloads
        .filter(|(line, _)| line.contains("\"policy\"") && line.contains("\"ok\""))
        .map(|it| it.1)
        .sum();
    assert!(
        reloads * 2.0 >= (samples.len() / RELOAD_EVERY) as f64,
        "only {reloads} reloads took effect"
    );

    let part = |part: usize| {
        Series(samples[part * samples.len() / PARTS..(part + 1) * samples.len() / PARTS].to_vec())
    };
    let medians: Vec<_> = (0..PARTS).map(|number| part(number).median()).collect();
    report::heading("Soak");
    let ends: Vec<_> = (1..=PARTS)
        .map(|part| (part * settings.soak_seconds / PARTS).to_string())
        .collect();
    report::table(&format!("Up to second | {}", ends.join(" | ")));
    report::row(
        "Resident MB",
        medians.iter().map(|megabytes| format!("{megabytes:.1}")),
    );
    let [unguarded, scored, step_ups] =
        [0, 1, 2].map(|kind| report::count(report["traffic"][kind]["ok"].as_f64().unwrap()));
    let growth = medians[PARTS - 1] / medians[PARTS / 2 - 1];
    println!(
        "\n{unguarded} unguarded requests, {scored} scored ones, {step_ups} step-ups and {reloads} reloads, with no failure. \
         Memory {}: at the end it is {growth:.3} times what it was half way, where {MOST_GROWTH} is allowed.",
        if growth <= MOST_GROWTH {
            "levels off"
        } else {
            "**does not level off**"
        }
    );
    Vec::new()
}

/// Perhaps changes a rule, and gives the memory a second later.
fn pass_second(gateway: &Gateway, second: usize) -> f64 {
    if second.is_multiple_of(RELOAD_EVERY) {
        let (path, policy) = (
            &gateway.server.config,
            fs::read_to_string(&gateway.server.config).unwrap(),
        );
        let (before, after) = policy.split_once("\"24h\") > ").unwrap();
        let changed = format!(
            "{before}\"24h\") > {}'{}",
            1_000_000_001 + second,
            after.split_once('\'').unwrap().1
        );
        fs::write(path.with_extension("new"), changed).unwrap();
        fs::rename(path.with_extension("new"), path).unwrap();
    }
    std::thread::sleep(Duration::from_secs(1));
    resident_megabytes(gateway.server.id())
}
