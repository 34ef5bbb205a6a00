//! Each limit lets through what is within it, and names itself when it refuses. Every gateway here
//! runs under a cap on memory, and every wait under [`crate::support::PATIENCE`].

#![cfg(target_os = "linux")]

mod budget;
mod connections;
mod files;
mod floods;
mod parsing;
mod policies;
mod requests;

use std::io::Write;

use rlimit::Resource;

use crate::support::{Gateway, Message, Mock, Rig, stepgate};

const MAX_MEMORY: u64 = 400_000_000;

/// A gateway whose allocations fail, which ends it, once they pass [`MAX_MEMORY`].
#[track_caller]
fn capped(policy: &str, args: &[&str]) -> Rig {
    let app = Mock::app();
    let gateway = Gateway::with(policy)
        .upstream(&app.url())
        .args(args)
        .start();
    rlimit::prlimit(
        gateway.pid() as i32,
        Resource::DATA,
        Some((MAX_MEMORY, MAX_MEMORY)),
        None,
    )
    .unwrap();
    Rig::of(gateway, app)
}

#[track_caller]
fn names(answer: Message, status: u16, limit: &str) -> Message {
    assert!(
        answer.text().contains(limit),
        "{limit} is not named in {answer:?}"
    );
    answer.expect(status)
}

fn gzip(bytes: &[u8], level: u32) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(level));
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A form of exactly `size` bytes.
fn padded(amount: u32, size: usize) -> String {
    let start = format!("amount={amount}&pad=");
    let padding = "x".repeat(size - start.len());
    start + &padding
}

#[test]
fn the_page_on_limits_has_each_flag_with_its_default_and_no_other() {
    let page = include_str!("../../docs/reference/limits.md");
    let help = stepgate(".".as_ref(), &["run", "--help"]).out;
    let sections: Vec<_> = help
        .split("\n\n")
        .filter(|section| section.starts_with("Limits"))
        .collect();
    let entries: Vec<_> = sections
        .iter()
        .flat_map(|section| section.split("\n      --").skip(1))
        .collect();
    assert!(sections.len() == 2 && entries.len() > 20, "{help}");
    for entry in entries {
        let words: Vec<_> = entry.split_whitespace().collect();
        let default = words
            .iter()
            .skip_while(|word| **word != "[default:")
            .nth(1)
            .unwrap()
            .trim_end_matches(']');
        let cells = format!("| `--{}` | `{default}` |", words[0]);
        assert!(
            page.contains(&cells),
            "docs/reference/limits.md lacks {cells}"
        );
    }
    for flag in page
        .split("`--")
        .skip(1)
        .map(|rest| rest.split(['`', ' ']).next().unwrap())
    {
        assert!(
            help.split_whitespace()
                .any(|word| word.strip_prefix("--") == Some(flag)),
            "there is no --{flag}"
        );
    }
}

#[test]
fn a_limit_that_could_not_be_kept_is_refused_at_the_start() {
    for (flag, value) in [
        ("--max-json-depth", "121"),
        ("--max-header-lines", "0"),
        ("--max-expression-bytes", "1MB"),
    ] {
        let ran = stepgate(".".as_ref(), &["run", "nowhere", flag, value]);
        assert!(
            ran.code == 2 && ran.err.contains(flag) && ran.err.contains("expected"),
            "{ran:?}"
        );
    }
}
