//! A disk that takes no more, played by a limit on the size of the gateway's files.

use super::*;
use crate::support::{BANK, Rig, eventually};

fn limit_files(gateway: &Gateway, bytes: &str) {
    let args = [format!("--pid={}", gateway.pid()), format!("--fsize={bytes}:")];
    assert!(Command::new("prlimit").args(args).status().unwrap().success());
}

/// Makes large holds until the disk is full, and gives each one's id and body.
fn fill_disk(rig: &mut Rig) -> Vec<(String, String)> {
    let written = std::fs::metadata(rig.gateway.path("state/ledger.db-wal")).unwrap().len();
    limit_files(&rig.gateway, &(written + 700_000).to_string());
    let mut acknowledged = Vec::new();
    loop {
        let body = format!("amount={}&note={}", 2000 + acknowledged.len(), "x".repeat(100_000));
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
    eventually("a new hold", || rig.ann.send(transfer("amount=6000")).held());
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
