//! Reading the files in `deploy/`, and running the tools that check them.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use saphyr_parser::{Event, Parser};
use serde_json::Value;

pub(super) fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("deploy")
        .join(name)
}

pub(super) fn text(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

/// The first document of a YAML text, with every scalar as a string, and no aliases.
pub(super) fn yaml(text: &str) -> Value {
    fn next<'a>(events: &mut impl Iterator<Item = Event<'a>>) -> Option<Value> {
        Some(match events.next()? {
            Event::Scalar(text, ..) => text.as_ref().into(),
            Event::SequenceStart(..) => std::iter::from_fn(|| next(events)).collect(),
            Event::MappingStart(..) => {
                std::iter::from_fn(|| Some((next(events)?.as_str()?.to_owned(), next(events)?)))
                    .collect()
            }
            Event::SequenceEnd | Event::MappingEnd => return None,
            _ => next(events)?,
        })
    }
    next(&mut Parser::new_from_str(text).map(|event| event.unwrap().0)).unwrap()
}

/// Runs a tool that has to succeed, and gives what it printed: its output, then its errors.
#[track_caller]
pub(super) fn check(command: &mut Command, input: &str) -> [String; 2] {
    let mut tool = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    tool.stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = tool.wait_with_output().unwrap();
    let printed =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?}\n{}", printed.concat());
    printed
}
