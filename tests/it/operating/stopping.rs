//! Starting on a port that is taken, and stopping without loss.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};
use std::thread;

use super::{exchange, keep_waiting};
use crate::support::{BANK, Client, Gateway, Message, Mock, Request, Rig, transfer, until};

#[test]
fn a_port_in_use_stops_start_up_with_one_line() {
    let gateway = Gateway::start(BANK, &Mock::app());
    let taken = gateway.address().to_string();
    for (flag, other) in [
        ("--listen", "--admin-listen"),
        ("--tls-listen", "--admin-listen"),
        ("--admin-listen", "--listen"),
    ] {
        for sharing in [&[][..], &["--reuse-port"], &["--take-over"]] {
            let ran = gateway.run(
                &[
                    &["run", "policies", flag, &taken, other, "127.0.0.1:0"],
                    sharing,
                ]
                .concat(),
            );
            assert_eq!((ran.code, ran.err.lines().count()), (1, 1), "{ran:?}");
            assert!(
                ran.err.contains(&format!(
                    "cannot listen on {taken} ({flag}): Address already in use"
                )),
                "{ran:?}"
            );
        }
    }
}

#[test]
fn sigterm_fails_readiness_while_traffic_is_still_served() {
    let app = Mock::app();
    let mut gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--drain-delay", "5s"])
        .start();
    let (mut probe, mut client) = (Client::new(gateway.admin), gateway.client_of("ann"));
    probe.get("/readyz").expect(200);
    thread::scope(|scope| {
        let stopping = scope.spawn(|| gateway.stop());
        until("readiness to fail", || probe.get("/readyz").status == 503);
        probe.get("/healthz").expect(200);
        client.post("/transfer", "amount=5").expect(200);
        assert!(stopping.join().unwrap().success());
    });
}

#[test]
fn a_release_in_flight_is_finished_even_if_its_client_has_left() {
    let Rig {
        app,
        mut gateway,
        mut ann,
    } = Rig::new(BANK);
    let held = ann.send(transfer("amount=5000"));
    let hold = gateway.verify(&mut ann, "ann", &held);
    let go = keep_waiting(&app, "/transfer");
    let release = ann.open(&ann.release_request(&hold));
    app.wait_for("/transfer");
    drop(release);
    let (mut probe, public) = (Client::new(gateway.admin), gateway.address());
    thread::scope(|scope| {
        let stopping = scope.spawn(|| gateway.stop());
        until("the port to close", || TcpStream::connect(public).is_err());
        probe.get("/readyz").expect(503);
        go.send(()).unwrap();
        assert!(stopping.join().unwrap().success());
    });
    gateway.restart();
    assert_eq!(
        (ann.state(&hold).as_str(), app.count("/transfer")),
        ("released", 1)
    );
}

#[test]
fn a_kept_connection_is_told_of_its_end_in_an_answer_and_a_silent_one_is_closed() {
    let Rig {
        mut gateway,
        ann,
        app: _app,
    } = Rig::new(BANK);
    let [mut busy, mut silent] = [(); 2].map(|()| ann.connect().unwrap());
    let request = ann.bytes(&Request::get("/page"));
    exchange(&mut silent, &request).unwrap().expect(200);
    exchange(&mut busy, &request).unwrap().expect(200);
    thread::scope(|scope| {
        let stopping = scope.spawn(|| gateway.stop());
        until("the last answer", || {
            exchange(&mut busy, &request).unwrap().header("connection") == Some("close")
        });
        assert_eq!(
            (busy.read(&mut [0]).unwrap(), silent.read(&mut [0]).unwrap()),
            (0, 0)
        );
        assert!(stopping.join().unwrap().success());
    });
}

#[test]
fn a_drain_ends_at_its_timeout() {
    let app = Mock::app();
    let mut gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--drain-timeout", "300ms"])
        .start();
    let _never = keep_waiting(&app, "/slow");
    let mut slow = gateway.client().open(&Request::get("/slow"));
    app.wait_for("/slow");
    assert!(gateway.stop().success() && Message::read_head(&mut slow).is_err());
    assert!(gateway.log().contains("--drain-timeout"));
}

#[test]
fn a_socket_from_a_service_manager_keeps_requests_while_no_process_runs() {
    let (app, socket) = (Mock::app(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut setup = Gateway::start(BANK, &app);
    setup.kill();
    let args = [
        "run",
        "policies",
        "--stdin-socket",
        "http",
        "--admin-listen",
        "127.0.0.1:0",
    ];
    assert!(
        setup
            .run(&args)
            .err
            .contains("--stdin-socket needs a listening TCP socket")
    );
    let client = Client::new(socket.local_addr().unwrap()).with("Host", "app.test");
    for _ in 0..2 {
        let mut early = client.open(&Request::get("/page"));
        let mut command = Command::new(env!("CARGO_BIN_EXE_stepgate"));
        command
            .current_dir(setup.path(""))
            .args(args)
            .stderr(Stdio::null());
        let mut process = command
            .stdin(OwnedFd::from(socket.try_clone().unwrap()))
            .spawn()
            .unwrap();
        let answer = Message::read_head(&mut early);
        process.kill().and_then(|()| process.wait()).unwrap();
        answer.unwrap().expect(200);
    }
}
