//! A hold reaches the app once or not at all, across races and crashes.

use std::io::Write;
use std::sync::mpsc;

use parking_lot::Mutex;
use serde_json::json;

use crate::support::{BANK, Mock, Reply, Request, Rig, at_once, transfer, until};

#[test]
fn thirty_two_parallel_releases_reach_the_app_once() {
    let mut rig = Rig::new(BANK);
    let hold = rig.verified(transfer("amount=5000"));
    let mut statuses = at_once(32, |_| rig.ann.clone().release(&hold).status);
    statuses.sort();
    assert_eq!(statuses, [&[200][..], &[409; 31]].concat());
    assert_eq!(rig.app.count(""), 1);
    assert_eq!(rig.ann.state(&hold), "released");
}

#[test]
fn a_cancel_that_races_a_release_agrees_with_the_app() {
    let mut rig = Rig::new(BANK);
    for round in 0..8 {
        let (hold, before) = (
            rig.verified(transfer(&format!("amount=500{round}"))),
            rig.app.count(""),
        );
        let statuses = at_once(2, |side| match side {
            0 => rig.ann.clone().release(&hold).status,
            _ => rig.ann.clone().step(&hold, "cancel", &json!({})).status,
        });
        let ending = (statuses[0], statuses[1], rig.app.count("") - before);
        assert_eq!(
            ending,
            if rig.ann.state(&hold) == "released" {
                (200, 409, 1)
            } else {
                (410, 200, 0)
            }
        );
    }
}

#[test]
fn a_hold_survives_a_kill_at_each_step() {
    let mut rig = Rig::new(BANK);
    let hold = rig.stops(transfer("amount=5000"), 401).hold();
    rig.gateway.restart();
    assert_eq!(rig.ann.state(&hold), "pending");
    let code = rig.gateway.code("ann");
    rig.ann.totp(&hold, &code).expect(200);
    rig.gateway.restart();
    assert_eq!(rig.ann.state(&hold), "verified");
    assert_eq!(rig.ann.release(&hold).expect(200).text(), "from the app");
    rig.gateway.restart();
    assert_eq!(rig.ann.state(&hold), "released");
    rig.ann.release(&hold).expect(409);
    assert_eq!(
        rig.app
            .requests()
            .iter()
            .map(|seen| seen.text())
            .collect::<Vec<_>>(),
        ["amount=5000"]
    );
    let next = rig.stops(transfer("amount=5000"), 401).hold();
    rig.ann.totp(&next, &code).expect(403);
}

#[test]
fn a_kill_in_flight_leaves_the_outcome_unknown() {
    let mut rig = Rig::new(BANK);
    let hold = rig.verified(transfer("amount=5000"));
    rig.app.answer(|_| Reply::hang());
    let _waiting = rig.ann.open(&rig.ann.release_request(&hold));
    rig.app.wait_for("/transfer");
    rig.gateway.restart();
    assert_eq!(rig.ann.state(&hold), "outcome_unknown");
    assert_eq!(
        rig.ann.release(&hold).expect(409).json()["state"],
        "outcome_unknown"
    );
    assert_eq!(rig.app.count(""), 1);
}

#[test]
fn a_release_that_the_app_cuts_off_is_never_repeated() {
    let mut rig = Rig::new(&format!("{BANK}proxy: {{ response_timeout: 1s }}"));
    let babble = || Reply::raw(|stream| stream.get_mut().write_all(b"not HTTP\r\n\r\n"));
    let cases: [(_, fn() -> Reply, _); 4] = [
        (transfer("amount=5000"), Reply::close, 502),
        (Request::get("/export"), Reply::close, 502),
        (transfer("amount=6000"), babble, 502),
        (transfer("amount=7000"), Reply::hang, 504),
    ];
    for (sent, (request, reply, status)) in cases.into_iter().enumerate() {
        let hold = rig.verified(request);
        rig.app.answer(move |_| reply());
        assert_eq!(
            rig.ann.release(&hold).expect(status).json()["state"],
            "outcome_unknown"
        );
        rig.ann.release(&hold).expect(409);
        assert_eq!(rig.ann.state(&hold), "outcome_unknown");
        assert_eq!(rig.app.count(""), sent + 1);
    }
}

#[test]
fn a_hold_stays_verified_while_the_app_is_down() {
    let mut rig = Rig::new(BANK);
    let hold = rig.verified(transfer("amount=5000"));
    rig.app = Mock::app();
    let refused = rig.ann.release(&hold).expect(502);
    assert_eq!(
        refused.header("proxy-status"),
        Some("stepgate; error=connection_refused")
    );
    assert_eq!(rig.ann.state(&hold), "verified");
    rig.gateway
        .reload(&BANK.replace("{upstream}", &rig.app.url()));
    rig.ann.release(&hold).expect(200);
    assert_eq!(rig.app.count(""), 1);
}

#[test]
fn a_release_runs_to_its_end_when_the_client_hangs_up() {
    let mut rig = Rig::new(BANK);
    let hold = rig.verified(transfer("amount=5000"));
    let (go, wait) = mpsc::channel::<()>();
    let wait = Mutex::new(wait);
    rig.app
        .answer(move |_| Reply::new(if wait.lock().recv().is_ok() { 201 } else { 500 }));
    let waiting = rig.ann.open(&rig.ann.release_request(&hold));
    rig.app.wait_for("/transfer");
    drop(waiting);
    go.send(()).unwrap();
    until("the hold to be released", || {
        rig.ann.state(&hold) == "released"
    });
    assert_eq!(
        rig.gateway.admin_get(&format!("/v1/holds/{hold}"))["status"],
        201
    );
}
