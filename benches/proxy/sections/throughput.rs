//! How much gets done in a second: whole step-ups, and scored requests with a second worker.

use crate::Settings;
use crate::drivers::{self, Load, Wrk};
use crate::gateway::{self, BY_LOGIN, Gateway};
use crate::process::Clock;
use crate::report::{self, Score};
use crate::rounds::{self, LINGER, Series, figure};
use crate::stage::Stage;
use crate::users::{self, FORM, LARGE};

/// Every user's step-up is due within this time, so that the gateway sets the pace.
const BURST_MILLIS: usize = 50;

pub(super) fn cycles(settings: &Settings) -> Vec<Score> {
    let stage = Stage::pinned();
    let (gateway, count) = (Gateway::usual(&stage), settings.sized(users::USUAL));
    let sessions = drivers::sessions(&stage, &users::sign_in(&gateway, count));
    let rate = (count * 1000 / BURST_MILLIS) as f64;
    let burst = || {
        Load::to(&[&gateway.server])
            .by_users(&sessions)
            .stepping_up(&gateway, rate, LARGE)
            .run(0, BURST_MILLIS)
    };
    burst();
    let before = Clock::read(&[gateway.server.id()]);
    let reports: Vec<_> = (0..settings.rounds).map(|_| burst()).collect();
    let micros = Clock::read(&[gateway.server.id()]).since(&before).total
        / figure(&reports, "ok").0.iter().sum::<f64>();
    let rates = figure(&reports, "ok_per_second");
    let [least, most] = rates.range().map(report::count);

    report::heading("Hold, verify and release");
    report::table(
        "Work | Cycles a second | Range of rounds | Processor µs a cycle, with enrolling its user",
    );
    let cells = [
        report::count(rates.median()),
        format!("{least} to {most}"),
        report::count(micros),
    ];
    report::row("One core, embedded ledger, 64 at once", cells);
    Vec::new()
}

/// Nothing is pinned: the workers compete with the load and the app, which bounds the gain.
pub(super) fn workers(settings: &Settings) -> Vec<Score> {
    let stage = Stage::unpinned();
    let gateways = ["1", "2"]
        .map(|workers| Gateway::start(&stage, &gateway::policy(BY_LOGIN), &["--workers", workers]));
    let wrks = gateways.each_ref().map(|it| {
        Wrk::new(
            &stage,
            FORM,
            &users::sign_in(it, settings.sized(users::USUAL)),
        )
    });
    let [one, two] = gateways.each_ref().map(|gateway| [gateway.server.id()]);
    let costs = rounds::costs(settings, LINGER, [&one, &two], |place, seconds| {
        gateway::checked(&[&gateways[place]], Some("allow"), || {
            wrks[place].run(&[&gateways[place].server], seconds)
        })
    });

    report::heading("A second worker");
    report::table(
        "Scored form POST, sharing the cores with the load and the app | One worker | Two | Ratio | Range of rounds",
    );
    let row = |name, [one, two]: [&Series; 2], show: fn(f64) -> String| {
        let (ratio, [least, most]) = (two.over(one).median(), two.over(one).range());
        report::row(
            name,
            [
                show(one.median()),
                show(two.median()),
                format!("{ratio:.2} | {least:.2} to {most:.2}"),
            ],
        );
    };
    row(
        "Requests a second",
        costs.each_ref().map(|cost| &cost.per_second),
        report::count,
    );
    row(
        "Processor µs a request",
        costs.each_ref().map(|cost| &cost.micros),
        |micros| format!("{micros:.1}"),
    );
    Vec::new()
}
