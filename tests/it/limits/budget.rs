//! One budget of memory for all the bodies that are being read.

use std::any::Any;
use std::io::{Read, Write};

use super::{MAX_MEMORY, capped, gzip, names, padded};
use crate::framing::frames::{Ending, Frames, request};
use crate::support::{BANK, Message, Reply, Request, Rig, transfer, until};

const STALLED: usize = 7_000_000;

fn policy() -> String {
    BANK.replace("{ max_body: 1MiB }", "{}")
}

/// Starts 100 uploads, which stall for as long as what `stall` gives is kept.
fn stays_in_service_under(stall: impl Fn(&Rig) -> Box<dyn Any>) {
    let mut rig = capped(&policy(), &["--body-timeout", "1h"]);
    let uploads: Vec<_> = (0..100).map(|_| stall(&rig)).collect();
    let large = || transfer(&padded(5, 8 << 20));
    until("the budget to be spent", || {
        rig.ann.send(large()).status == 503
    });
    assert!(
        names(rig.ann.send(large()), 503, "--body-memory")
            .header("retry-after")
            .is_some()
    );

    rig.passes(transfer("amount=5"));
    rig.passes(transfer(&padded(5, 60_000)));
    rig.releases(transfer("amount=5000"));
    assert_eq!(
        rig.passes(Request::post("/public").body(vec![b'x'; 9 << 20]))
            .body
            .len(),
        9 << 20
    );
    let status = std::fs::read_to_string(format!("/proc/{}/status", rig.gateway.pid())).unwrap();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap()
        .trim_end_matches("kB");
    assert!(
        peak.trim().parse::<u64>().unwrap() << 10 < MAX_MEMORY,
        "{peak} KiB"
    );

    drop(uploads);
    until("the budget to come back", || {
        rig.ann.send(large()).status == 200
    });
}

fn stalled(rig: &Rig, head: Request, bytes: &[u8]) -> Box<dyn Any> {
    let mut stream = rig.ann.open(&head);
    let _ = stream.get_mut().write_all(bytes);
    Box::new(stream)
}

#[test]
fn stalled_uploads_of_a_declared_length_leave_room_for_others() {
    let start = padded(5, STALLED);
    stays_in_service_under(|rig| {
        stalled(
            rig,
            transfer("").header("Content-Length", "7100000"),
            start.as_bytes(),
        )
    });
}

#[test]
fn stalled_compressed_uploads_in_chunks_leave_room_for_others() {
    let packed = gzip(padded(5, STALLED).as_bytes(), 0);
    let chunks = packed
        .chunks(100_000)
        .map(|it| [format!("{:x}\r\n", it.len()).as_bytes(), it, b"\r\n"].concat());
    let start = chunks.collect::<Vec<_>>().concat();
    let head = transfer("")
        .header("Transfer-Encoding", "chunked")
        .header("Content-Encoding", "gzip");
    stays_in_service_under(|rig| stalled(rig, head.clone(), &start));
}

#[test]
fn stalled_http2_uploads_leave_room_for_others() {
    let start = padded(5, STALLED);
    stays_in_service_under(|rig| {
        let mut frames = Frames::open(&rig.gateway);
        frames.headers(1, &request("POST", "/transfer", &[]), false);
        frames.upload(1, start.as_bytes());
        Box::new(frames)
    });
}

#[test]
fn a_length_that_is_only_declared_takes_nothing() {
    let mut rig = capped(&policy(), &[]);
    let _idle: Vec<_> = (0..200)
        .map(|_| {
            rig.ann
                .open(&transfer("a").header("Content-Length", "8000000"))
        })
        .collect();
    rig.passes(transfer(&padded(5, 8 << 20)));
}

#[test]
fn an_ordinary_form_passes_even_when_small_bodies_have_spent_the_whole_budget() {
    let mut rig = capped(BANK, &["--body-memory", "100kB", "--body-timeout", "1h"]);
    let start = transfer(&padded(5, 8000)).header("Content-Length", "8001");
    let _stalled: Vec<_> = (0..20).map(|_| rig.ann.open(&start)).collect();
    let in_chunks = |size| {
        transfer(&format!("{size:x}\r\n{}\r\n0\r\n\r\n", padded(5, size)))
            .header("Transfer-Encoding", "chunked")
    };
    until("the budget to be spent", || {
        rig.ann.send(in_chunks(9000)).status == 503
    });
    rig.passes(in_chunks(8000));
    let ending = Frames::exchange(
        &rig.gateway,
        &request("POST", "/transfer", &[]),
        &["amount", "=5"],
    );
    assert!(matches!(ending, Ending::Passed(_)), "{ending:?}");
}

#[test]
fn what_a_small_body_inflates_to_counts_for_as_long_as_its_request_waits() {
    let mut rig = capped(BANK, &["--body-memory", "3MB"]);
    rig.app
        .answer(|request| match request.target.contains('?') {
            true => Reply::raw(|stream| stream.read(&mut [0]).map(drop)),
            false => Reply::new(200),
        });
    let packed = gzip(
        format!("amount=5&to_account={}", "x".repeat(1_000_000)).as_bytes(),
        9,
    );
    let bomb = |target| {
        Request::post(target)
            .typed("application/x-www-form-urlencoded", &*packed)
            .header("Content-Encoding", "gzip")
    };
    let waiting = rig.ann.open(&bomb("/transfer?slowly"));
    rig.app.wait_for("/transfer?slowly");
    names(
        Message::read(&mut rig.ann.open(&bomb("/transfer"))),
        503,
        "--body-memory",
    );
    drop(waiting);
    until("the budget to come back", || {
        rig.ann.send(bomb("/transfer")).status == 200
    });
}
