//! The life cycle of a node, and what it reports.

mod alerts;
mod balancers;
mod deploying;
mod handover;
mod seeing;
mod shipped;
mod stopping;
mod upstreams;

use std::fs;
use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::sync::mpsc;

use parking_lot::Mutex;

use crate::support::{Message, Mock, PATIENCE, Reply, stepgate};

/// Makes the app keep each request for `path` waiting, until it is sent a word for it.
fn keep_waiting(app: &Mock, path: &'static str) -> mpsc::Sender<()> {
    let (go, wait) = mpsc::channel();
    let wait = Mutex::new(wait);
    app.answer(move |request| {
        Reply::new(
            if request.path() != path || wait.lock().recv_timeout(PATIENCE * 2).is_ok() {
                200
            } else {
                500
            },
        )
    });
    go
}

/// One request and its answer, on a connection that stays with the caller.
fn exchange(stream: &mut BufReader<TcpStream>, request: &[u8]) -> io::Result<Message> {
    stream.get_mut().write_all(request)?;
    let mut answer = Message::read_head(stream)?;
    answer.read_body(stream).map(|()| answer)
}

#[test]
fn completions_and_man_pages_cover_commands_and_flags() {
    let folder = tempfile::tempdir().unwrap();
    for shell in ["bash", "zsh", "fish"] {
        let script = stepgate(folder.path(), &["completions", shell]).out;
        assert!(
            script.contains("backtest") && script.contains("drain-delay"),
            "{shell}"
        );
    }
    assert_eq!(stepgate(folder.path(), &["completions", "csh"]).code, 2);
    assert!(
        stepgate(folder.path(), &["man"])
            .out
            .contains(".TH stepgate 1")
    );
    assert_eq!(stepgate(folder.path(), &["man", "man1"]).code, 0);
    let page = |name| fs::read_to_string(folder.path().join("man1").join(name)).unwrap();
    assert!(
        page("stepgate-run.1").contains(r"\-\-drain\-delay")
            && page("stepgate-users-enrol.1").contains("SYNOPSIS")
    );
}
