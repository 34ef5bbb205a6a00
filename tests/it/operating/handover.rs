//! A new process takes the ports and the state folder of a running one.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;

use parking_lot::Mutex;

use super::{exchange, keep_waiting};
use crate::support::{BANK, Client, Gateway, HEAD, Message, Mock, Reply, Request, transfer, until};

fn first(policy: &str, app: &Mock) -> Gateway {
    Gateway::with(policy)
        .upstream(&app.url())
        .args(&["--reuse-port"])
        .start()
}

/// A process on the ports of `old`, with these flags.
fn beside(old: &Gateway, policy: &str, flags: &[&str]) -> Gateway {
    let (public, admin) = (old.address().to_string(), old.admin.to_string());
    Gateway::with(&old.fill(policy))
        .args(&["--listen", &public, "--admin-listen", &admin])
        .args(flags)
        .start()
}

fn successor(owner: &Gateway, policy: &str) -> Gateway {
    beside(
        owner,
        policy,
        &[
            "--take-over",
            "--state",
            owner.path("state").to_str().unwrap(),
        ],
    )
}

/// Runs `change` amid posts, on new connections and on kept ones, none of which is tried twice.
/// Gives how many there were.
fn under_load(client: &Client, change: impl FnOnce(&dyn Fn())) -> usize {
    let (is_over, count) = (AtomicBool::new(false), AtomicUsize::new(0));
    let load = |is_kept: bool| {
        let (request, mut kept) = (client.bytes(&transfer("amount=1")), None);
        while !is_over.load(SeqCst) {
            let mut stream = kept.take().unwrap_or_else(|| client.connect().unwrap());
            let answer = exchange(&mut stream, &request).unwrap().expect(200);
            kept = (is_kept && answer.header("connection") != Some("close")).then_some(stream);
            count.fetch_add(1, SeqCst);
            thread::sleep(std::time::Duration::from_millis(2));
        }
    };
    thread::scope(|scope| {
        for is_kept in [false, false, false, true, true, true] {
            scope.spawn(move || load(is_kept));
        }
        let some_traffic = || {
            let before = count.load(SeqCst);
            until("traffic", || count.load(SeqCst) > before + 50);
        };
        let changed =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| change(&some_traffic)));
        is_over.store(true, SeqCst);
        changed.unwrap();
    });
    count.into_inner()
}

#[test]
fn two_take_overs_under_load_fail_no_request_and_lose_no_state() {
    let (app, policy) = (
        Mock::app(),
        format!("{HEAD}routes: [{{ action: transfer, match: POST /transfer }}]"),
    );
    let (mut old, mut later) = (first(&policy, &app), Vec::new());
    let sent = under_load(&old.client_of("ann"), |some_traffic| {
        for _ in 0..2 {
            some_traffic();
            later.push(successor(&old, &policy));
        }
        some_traffic();
    });
    assert_eq!(
        (app.count("/transfer"), old.decisions(sent).len()),
        (sent, sent)
    );
    assert_eq!(
        old.admin_get("/v1/apps/bank/users/ann/risk")["trusted_requests"],
        sent
    );
    for gone in [&mut old, &mut later[0]] {
        gone.wait_for_log("stopped");
        assert!(gone.stop().success());
    }
}

#[test]
fn a_node_with_its_own_state_replaces_another_under_load() {
    let app = Mock::app();
    let (mut old, mut new) = (first(BANK, &app), None);
    let sent = under_load(&old.client_of("ann"), |some_traffic| {
        new = Some(beside(&old, BANK, &["--reuse-port"]));
        some_traffic();
        assert!(old.stop().success());
        some_traffic();
    });
    assert_eq!(app.count("/transfer"), sent);
}

#[test]
fn a_download_goes_on_in_the_old_process_while_the_new_one_serves() {
    let (go, wait) = mpsc::channel::<()>();
    let (app, wait) = (Mock::app(), Mutex::new(Some(wait)));
    app.answer(
        move |request| match wait.lock().take_if(|_| request.path() == "/download") {
            None => Reply::new(200),
            Some(wait) => Reply::raw(move |stream| {
                stream
                    .get_mut()
                    .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\na")?;
                let _ = wait.recv();
                stream.get_mut().write_all(b"b")
            }),
        },
    );
    let old = first(BANK, &app);
    let mut ann = old.client_of("ann");
    old.enrol("ann");
    let (held, mut download) = (
        ann.send(transfer("amount=5000")),
        ann.open(&Request::get("/download")),
    );
    Message::read_head(&mut download).unwrap().expect(200);
    let _new = successor(&old, BANK);
    old.pass(&mut ann, "ann", &held).expect(200);
    assert!(!old.log().contains("stopped"));
    go.send(()).unwrap();
    let mut body = String::new();
    download.read_to_string(&mut body).unwrap();
    assert_eq!(body, "ab");
    old.wait_for_log("stopped");
}

#[test]
fn the_state_changes_hands_only_after_a_release_in_flight() {
    let app = Mock::app();
    let old = first(BANK, &app);
    let mut ann = old.client_of("ann");
    old.enrol("ann");
    let held = ann.send(transfer("amount=5000"));
    let (hold, go) = (
        old.verify(&mut ann, "ann", &held),
        keep_waiting(&app, "/transfer"),
    );
    let release = ann.open(&ann.release_request(&hold));
    app.wait_for("/transfer");
    drop(release);
    thread::scope(|scope| {
        let starting = scope.spawn(|| successor(&old, BANK));
        old.wait_for_log("handing over");
        // Longer than a hand-over takes when nothing holds it up.
        thread::sleep(std::time::Duration::from_secs(3));
        assert!(!starting.is_finished());
        go.send(()).unwrap();
        let _new = starting.join().unwrap();
        assert_eq!(
            (ann.state(&hold).as_str(), app.count("/transfer")),
            ("released", 1)
        );
    });
}

#[test]
fn a_successor_that_cannot_start_leaves_the_running_process_alone() {
    let app = Mock::app();
    let (willing, unwilling) = (first(BANK, &app), Gateway::start(BANK, &app));
    let ports = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
    let refuses = |from: &Gateway, flags: &[&str], cause: &str| {
        let ran = from.run(&[&["run"], flags, &ports].concat());
        assert!(ran.code == 1 && ran.err.contains(cause), "{ran:?}");
    };
    refuses(
        &unwilling,
        &["policies", "--take-over"],
        "has no --reuse-port",
    );
    let taken = unwilling.run(&[
        "run",
        "policies",
        "--take-over",
        "--listen",
        &unwilling.address().to_string(),
    ]);
    assert!(
        taken.code == 1 && taken.err.contains("shares its ports"),
        "{taken:?}"
    );
    refuses(
        &willing,
        &["policies", "--reuse-port"],
        "another stepgate process",
    );
    refuses(&willing, &["missing.yaml", "--take-over"], "mistake");
    refuses(
        &willing,
        &["policies", "--take-over", "--geoip", "missing.mmdb"],
        "missing.mmdb",
    );
    refuses(
        &willing,
        &["policies", "--take-over", "--access-log", "no/such/log"],
        "access log",
    );
    let other = Gateway::with(&willing.fill(BANK))
        .env("STEPGATE_MASTER_KEY", &"A".repeat(43))
        .start();
    refuses(
        &other,
        &[
            "policies",
            "--take-over",
            "--state",
            willing.path("state").to_str().unwrap(),
        ],
        "master key",
    );
    willing
        .client_of("ann")
        .post("/transfer", "amount=5")
        .expect(200);
    assert!(!willing.log().contains("handing over"));
}
