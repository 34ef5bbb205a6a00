//! How many good visits `unfamiliar` challenges in order to stop 99% of each kind of attacker,
//! against the published baseline, on synthetic traffic.
//!
//! `cargo bench --bench detection -- [USERS [SEED…]]`. The signal was tuned on seed 1.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::indexing_slicing)]

mod backtest;
mod baseline;
mod dice;
#[path = "../../src/cli/demo/places.rs"]
mod places;
mod ranking;
mod traffic;
mod world;

use std::process::ExitCode;

use ranking::Ranking;
use traffic::ATTACKERS;

/// The default of `signals.unfamiliar.threshold`.
const DEFAULT_BITS: f64 = 1.0;

fn main() -> ExitCode {
    let numbers: Vec<u64> = std::env::args()
        .filter_map(|argument| argument.parse().ok())
        .collect();
    let users = numbers.first().map_or(2000, |users| *users as usize);
    let seeds = numbers
        .get(1..)
        .filter(|seeds| !seeds.is_empty())
        .unwrap_or(&[101, 102, 103]);
    let missed = seeds.iter().filter(|seed| !report(**seed, users)).count();
    println!("targets missed on {missed} of {} seeds", seeds.len());
    ExitCode::from(u8::from(missed > 0))
}

/// Whether both targets are met.
fn report(seed: u64, users: usize) -> bool {
    let visits = traffic::generate(seed, users);
    let published = baseline::scores(&visits, true);
    let ours = [true, false].map(|with_cookies| backtest::scores(&visits, with_cookies));
    for scores in &ours {
        let is_same = scores
            .iter()
            .map(Option::is_some)
            .eq(published.iter().map(Option::is_some));
        assert!(is_same, "the models have to score the same visits");
    }
    let [full, bare] = ours.map(|scores| Ranking::new(&visits, &scores));
    let [baseline, even] =
        [published, baseline::scores(&visits, false)].map(|scores| Ranking::new(&visits, &scores));

    let [good, attacks] = [None, Some(ATTACKERS[0])].map(|who| baseline.of(who).len());
    println!(
        "seed {seed}: {users} users, {good} good visits scored, about {attacks} attacks of each kind"
    );
    println!(
        "{:26}{:>8}{:>9}{:>9}{:>9}{:>9}{:>9}",
        "% of good challenged", "naive", "country", "city", "all 3", "cookies", "caught*"
    );
    let baseline = row("baseline", &baseline);
    row("  without activity term", &even);
    let ratios =
        [("unfamiliar", &full), ("  address and agent only", &bare)].map(|(name, ranking)| {
            row(name, ranking)
                .iter()
                .zip(baseline)
                .map(|(ours, theirs)| ours / theirs)
                .fold(0.0, f64::max)
        });
    println!("* % of attackers with stolen cookies stopped at the threshold of `all 3`");
    println!(
        "worst ratio to the baseline: {:.2} (target 0.5); address and agent only: {:.2} (target 1)",
        ratios[0], ratios[1]
    );
    let (challenged, stopped) = (
        full.challenged(None, DEFAULT_BITS),
        ATTACKERS.map(|kind| full.challenged(Some(kind), DEFAULT_BITS)),
    );
    println!(
        "at the default threshold: {challenged:.1}% of good challenged; % of each kind stopped: {stopped:.1?}\n"
    );
    ratios[0] <= 0.5 && ratios[1] <= 1.0
}

/// Prints a model's line, and gives its rates for the first three kinds, apart and together.
fn row(name: &str, ranking: &Ranking) -> [f64; 4] {
    let [naive, country, city, cookies] =
        ATTACKERS.map(|kind| ranking.challenged(None, ranking.threshold(&[kind])));
    let joint = ranking.threshold(&ATTACKERS[..3]);
    let (all, caught) = (
        ranking.challenged(None, joint),
        ranking.challenged(Some(ATTACKERS[3]), joint),
    );
    println!("{name:26}{naive:8.1}{country:9.1}{city:9.1}{all:9.1}{cookies:9.1}{caught:9.1}");
    [naive, country, city, all]
}
