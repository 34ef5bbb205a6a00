//! Times a command at some size and at a tenth of it.

use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Instant;

const MOST: f64 = 12.0;
const ROUNDS: usize = 3;

/// The number among the arguments, if there is one.
pub(crate) fn size(default: usize) -> usize {
    std::env::args()
        .find_map(|argument| argument.parse().ok())
        .unwrap_or(default)
}

pub(crate) fn stepgate(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
    command.current_dir(folder).env_clear();
    command
}

/// The seconds that a command takes, and what it prints.
pub(crate) fn time(folder: &Path, args: &[&str]) -> (f64, String) {
    let began = Instant::now();
    let output = stepgate(folder).args(args).output().unwrap();
    let seconds = began.elapsed().as_secs_f64();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    (
        seconds,
        String::from_utf8_lossy(&output.stdout).into_owned(),
    )
}

/// Prints and gives the ratio of the median times. The sizes take turns, so that drift affects both.
pub(crate) fn compare(what: &str, size: usize, mut seconds: impl FnMut(usize) -> f64) -> f64 {
    let rounds = [(); ROUNDS].map(|()| [size / 10, size].map(&mut seconds));
    let [small, large] = [0, 1].map(|which| {
        let mut times = rounds.map(|round| round[which]);
        times.sort_by(f64::total_cmp);
        times[ROUNDS / 2]
    });
    let ratio = large / small;
    println!(
        "{what}: {} in {small:.2} s, {size} in {large:.2} s: {ratio:.1} times (at most {MOST})",
        size / 10
    );
    ratio
}

pub(crate) fn verdict(ratios: impl IntoIterator<Item = f64>) -> ExitCode {
    if ratios.into_iter().all(|ratio| ratio <= MOST) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    }
}
