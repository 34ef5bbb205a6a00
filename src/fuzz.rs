//! What has to hold of the parsers for any input at all. `tests/fuzz` drives these with libFuzzer.
//!
//! Where it can, a target compares a parser with a second one that shares no code with it.

#![allow(
    clippy::unwrap_used,
    clippy::indexing_slicing,
    reason = "a panic is how a target reports"
)]

mod amounts;
mod cookies;
mod expressions;
mod fields;
mod forwarded;
mod paths;
mod policy;
mod webhooks;

use http::{HeaderMap, HeaderName, HeaderValue};

/// Panics if an invariant is broken. Returns `None` if the input was turned away before the last.
pub type Target = fn(&[u8]) -> Option<()>;

const TARGETS: [(&str, Target); 8] = [
    ("amounts", amounts::check),
    ("cookies", cookies::check),
    ("expressions", expressions::check),
    ("fields", fields::check),
    ("forwarded", forwarded::check),
    ("paths", paths::check),
    ("policy", policy::check),
    ("webhooks", webhooks::check),
];

pub fn target(name: &str) -> Option<Target> {
    TARGETS
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, target)| *target)
}

/// The first line, and the rest.
fn first_line(input: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = input.splitn(2, |&byte| byte == b'\n');
    (
        halves.next().unwrap_or_default(),
        halves.next().unwrap_or_default(),
    )
}

/// Each line of `input` as a header of this name, unless HTTP does not allow one of them.
fn header_lines(name: &HeaderName, input: &[u8]) -> Option<HeaderMap> {
    let line = |line: &[u8]| {
        Some((
            name.clone(),
            HeaderValue::from_bytes(line.trim_ascii()).ok()?,
        ))
    };
    input
        .split(|&byte| byte == b'\n')
        .take(256)
        .map(line)
        .collect()
}

/// Percent-decoding by a parser other than ours.
fn unescape(bytes: &[u8]) -> Vec<u8> {
    percent_encoding::percent_decode(bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A seed is a line, with `\n` and `\r` for the ends of its own lines.
    fn seeds(name: &str) -> Vec<Vec<u8>> {
        let text = std::fs::read_to_string(format!(
            "{}/tests/fuzz/seeds/{name}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .unwrap();
        text.lines()
            .map(|line| line.replace("\\n", "\n").replace("\\r", "\r").into_bytes())
            .collect()
    }

    #[test]
    fn every_target_holds_for_its_seeds_and_for_splices_of_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (name, target) in TARGETS {
            let seeds = seeds(name);
            let through = seeds.iter().filter_map(|seed| target(seed)).count();
            assert!(
                through * 2 > seeds.len(),
                "only {through} seeds of `{name}` reach its last invariant"
            );
            for _ in 0..100 {
                let [start, end] = [(); 2].map(|()| rng.choice(&seeds).unwrap());
                target(
                    &[
                        &start[..rng.usize(..=start.len())],
                        &end[rng.usize(..=end.len())..],
                    ]
                    .concat(),
                );
            }
        }
    }
}
