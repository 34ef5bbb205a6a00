//! A disk that takes no more, played by a limit on the size of the gateway's files.

use super::*;
use crate::support::{BANK, Reply, Rig, eventually};

fn limit_files(gateway: &Gateway, bytes: &str) {
    let args = [
        format!("--pid={}", gateway.pid()),
        format!("--fsize={bytes}:"),
    ];
    assert!(
        Command::new("prlimit")
            .args(args)
            .status()
            .unwrap()
            .success()
    );
}

/// Makes large holds until the disk is full, and gives each one's id and body.
fn fill_disk(rig: &mut Rig) -> Vec<(String, String)> {
    let written = std::fs::metadata(rig.gateway.path("state/ledger.db-wal"))
        .unwrap()
        .len();
    limit_files(&rig.gateway, &(written + 700_000).to_string());
    let mut acknowledged = Vec::new();
    loop {
        let body = format!(
            "amount={}&note={}",
            2000 + acknowledged.len(),
            "x".repeat(100_000)
        );
        let answer = rig.ann.send(transfer(&body));
        let Some(hold) = answer.held() else {
            assert!(answer.expect(503).header("retry-after").is_some() && !acknowledged.is_empty());
            // What room is left would still take a small write.
            limit_files(&rig.gateway, &written.to_string());
            return acknowledged;
        };
        acknowledged.push((hold, body));
    }
}

fn assert_each_is_sent_whole(rig: &mut Rig, holds: &[(String, String)]) {
    for (hold, body) in holds {
        rig.ann.totp(hold, &rig.gateway.code("ann")).expect(200);
        rig.ann.release(hold).expect(200);
        assert!(rig.app.last().text() == *body);
    }
}

#[test]
#[ignore = "needs prlimit"]
fn a_full_disk_refuses_what_it_cannot_keep_and_recovers_by_itself() {
    let mut rig = Rig::new(BANK);
    let ready = rig.verified(transfer("amount=5000"));
    let holds = fill_disk(&mut rig);
    rig.stops(transfer("amount=6000"), 503);
    rig.stops(rig.ann.release_request(&ready), 503);
    assert_eq!(rig.ann.state(&ready), "verified");
    rig.passes(Request::get("/about"));
    rig.passes(transfer("amount=5"));

    limit_files(&rig.gateway, "unlimited");
    eventually("a new hold", || {
        rig.ann.send(transfer("amount=6000")).held()
    });
    rig.ann.release(&ready).expect(200);
    assert_each_is_sent_whole(&mut rig, &holds);
    assert_eq!(rig.gateway.admin_get("/v1/holds")["total"], holds.len() + 2);
    assert_eq!(rig.gateway.admin_get("/v1/audit/verify")["ok"], true);
}

#[test]
#[ignore = "needs prlimit"]
fn a_kill_on_a_full_disk_loses_no_acknowledged_hold() {
    let mut rig = Rig::new(BANK);
    let holds = fill_disk(&mut rig);
    rig.gateway.restart();
    assert_each_is_sent_whole(&mut rig, &holds);
    assert_eq!(rig.gateway.admin_get("/v1/holds")["total"], holds.len());
}

const LOGIN: &str = "identity:
  login: { match: POST /login, user_field: user, success: { status: 302 }, session_cookie: sid, unknown_session: keep, logout: POST /logout }";

fn ledger_is_up(gateway: &Gateway) -> bool {
    gateway.metric(&["store_up", "\"ledger\""]) == 1.0
}

#[test]
#[ignore = "needs prlimit"]
fn a_sign_out_on_a_full_disk_counts_at_once_and_is_written_later() {
    let app = Mock::start(|request| Reply::new(if request.path() == "/login" { 302 } else { 200 }));
    let mut rig = Rig::of(
        Gateway::start(
            &BANK.replace("identity: { header: X-Remote-User }", LOGIN),
            &app,
        ),
        app,
    );
    let mut laptop = rig.gateway.client();
    for (client, session) in [(&mut rig.ann, "phone"), (&mut laptop, "laptop")] {
        client.cookies.insert("sid".into(), session.into());
        client.post("/login", "user=ann").expect(302);
    }
    let ready = rig.verified(transfer("amount=5000"));
    fill_disk(&mut rig);

    rig.passes(Request::post("/logout"));
    rig.refuses(transfer("amount=5"), 403, "sign in");
    laptop.send(transfer("amount=5")).expect(200);
    until("the ledger to be reported down", || {
        !ledger_is_up(&rig.gateway)
    });

    limit_files(&rig.gateway, "unlimited");
    rig.stops(rig.ann.release_request(&ready), 403);
    until("the ledger to be reported up", || {
        ledger_is_up(&rig.gateway)
    });
    rig.gateway.restart();
    rig.refuses(transfer("amount=5"), 403, "sign in");
    laptop.send(transfer("amount=5")).expect(200);
}

#[test]
#[ignore = "needs prlimit"]
fn a_full_disk_shows_in_the_gauge_and_the_probe_before_any_request_meets_it() {
    let rig = Rig::new(BANK);
    let readiness = || rig.gateway.owner().get("/readyz").expect(200).text();
    let written = std::fs::metadata(rig.gateway.path("state/ledger.db-wal"))
        .unwrap()
        .len();
    limit_files(&rig.gateway, &written.to_string());
    until("the ledger to be reported down", || {
        !ledger_is_up(&rig.gateway)
    });
    assert!(readiness().starts_with("ready, but the ledger"));
    limit_files(&rig.gateway, "unlimited");
    until("the node to be well", || readiness() == "ready\n");
    assert!(ledger_is_up(&rig.gateway));
}

#[test]
#[ignore = "needs prlimit"]
fn the_decision_log_is_reported_down_until_a_line_is_written_again() {
    let mut rig = Rig::new(BANK);
    let is_up = |rig: &Rig| rig.gateway.metric(&["store_up", "\"decision_log\""]) == 1.0;
    limit_files(&rig.gateway, "0");
    rig.passes(transfer("amount=5"));
    until("the log to be reported down", || !is_up(&rig));
    // Several flushes with nothing to write.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(!is_up(&rig));

    limit_files(&rig.gateway, "unlimited");
    rig.passes(transfer("amount=5"));
    until("the log to be reported up", || is_up(&rig));
}
