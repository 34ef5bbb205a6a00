//! Bodies that are cheap to send and costly to read.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{capped, gzip, names};
use crate::support::{BANK, Message, Request, Rig, transfer};

fn rig() -> Rig {
    capped(
        &BANK.replace("{ max_body: 1MiB }", "{}"),
        &["--workers", "1"],
    )
}

fn compressed(form: &str) -> Request {
    let packed = gzip(form.as_bytes(), 9);
    Request::post("/transfer")
        .typed("application/x-www-form-urlencoded", &*packed)
        .header("Content-Encoding", "gzip")
}

/// A JSON object under one long key, whose members each repeat that key in their names.
fn repeating_a_key(members: usize) -> Request {
    let body = format!(
        r#"{{"amount":5,"{}":[{}0]}}"#,
        "ä".repeat(1000),
        "0,".repeat(members - 1)
    );
    Request::post("/transfer").typed("application/json", body)
}

#[test]
fn names_are_bounded_alone_and_together() {
    let mut rig = rig();
    rig.passes(transfer(&format!("amount=5&{}=1", "n".repeat(4096))));
    rig.refuses(
        transfer(&format!("amount=5&{}=1", "n".repeat(4097))),
        400,
        "longer than 4096 bytes",
    );
    rig.refuses(
        compressed(&format!("amount=5&{}=1", "ä".repeat(4_000_000))),
        400,
        "longer than 4096 bytes",
    );
    names(rig.ann.send(repeating_a_key(9000)), 413, "--max-fields");
    // It is a long name only to an app that takes the JSON for a form.
    let text = format!(r#"{{"amount":5,"note":"{}=1&b=2"}}"#, "n".repeat(9000));
    rig.passes(Request::post("/transfer").typed("application/json", text));
}

#[test]
fn a_costly_body_from_nobody_is_refused_unread() {
    let rig = rig();
    let conflicting = format!("amount=5&amount=6&pad={}", "x".repeat(1_000_000));
    rig.gateway
        .client_of("ann")
        .send(compressed(&conflicting))
        .expect(400);
    assert_eq!(
        rig.gateway
            .client()
            .send(compressed(&conflicting))
            .expect(403)
            .json()["code"],
        "unknown-user"
    );
}

#[test]
fn a_costly_body_gets_the_same_outcome_as_a_cheap_one() {
    let mut rig = rig();
    for size in [100, 20_000, 300_000] {
        let blanks = " ".repeat(size);
        rig.passes(compressed(&format!("amount=5&to_account=bob{blanks}")));
        rig.stops(
            compressed(&format!("amount=5&to_account=barred{blanks}")),
            403,
        );
        rig.holds(compressed(&format!("amount=5000&to_account=bob{blanks}")));
    }
    let large = format!("amount=5000&to_account={}", "x".repeat(300_000));
    assert_eq!(rig.releases(transfer(&large)).text(), large);
}

/// A worker that did the work itself would serve only the few requests that came in before it.
#[test]
fn others_are_served_while_a_costly_request_is_read_and_scored() {
    let rig = rig();
    let many_names: String = (0..500)
        .map(|number| format!("&{}{number}=1", "ä".repeat(2000)))
        .collect();
    let costly = [
        compressed(&format!("amount=5{many_names}")),
        repeating_a_key(1000),
        compressed(&format!("amount=5&to_account={}", "ä".repeat(1_000_000))),
    ];
    for (number, request) in costly.iter().enumerate() {
        let mut bob = rig.gateway.client_of("bob");
        let mut stream = rig.ann.connect().unwrap();
        let is_answered = AtomicBool::new(false);
        let served = std::thread::scope(|scope| {
            stream.get_mut().write_all(&rig.ann.bytes(request)).unwrap();
            let waiting = scope.spawn(|| {
                let answer = Message::read(&mut stream);
                is_answered.store(true, SeqCst);
                answer
            });
            let mut served = 0;
            while served < 20 && !is_answered.load(SeqCst) && !waiting.is_finished() {
                bob.send(transfer("amount=5")).expect(200);
                served += 1;
            }
            waiting.join().unwrap().expect(200);
            served
        });
        assert_eq!(served, 20, "request {number}");
    }
}
