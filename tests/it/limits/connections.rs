//! Deadlines for slow clients, and caps on connections and streams.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rlimit::Resource;

use super::{capped, names};
use crate::framing::frames::{Ending, Frames, request};
use crate::support::{BANK, Message, PATIENCE, Reply, Request, eventually, until};

const REFUSED_STREAM: u32 = 7;
const CANCEL: u32 = 8;
const ENHANCE_YOUR_CALM: u32 = 11;

/// Writes a byte every tenth of a second until an answer comes.
fn drip(mut stream: BufReader<std::net::TcpStream>) -> Message {
    let (mut writer, (done, is_done)) =
        (stream.get_ref().try_clone().unwrap(), mpsc::channel::<()>());
    thread::spawn(move || {
        let is_due = || {
            is_done.recv_timeout(Duration::from_millis(100)) == Err(mpsc::RecvTimeoutError::Timeout)
        };
        while is_due() && writer.write_all(b"x").is_ok() {}
    });
    let answer = Message::read(&mut stream);
    drop(done);
    answer
}

#[test]
fn dripping_does_not_extend_the_time_for_a_head_or_a_guarded_body() {
    let rig = capped(BANK, &["--header-timeout", "2s", "--body-timeout", "1s"]);
    for earlier in [0, 1] {
        let mut stream = rig.ann.connect().unwrap();
        for _ in 0..earlier {
            stream
                .get_mut()
                .write_all(&rig.ann.bytes(&Request::get("/")))
                .unwrap();
            Message::read(&mut stream).expect(200);
        }
        stream
            .get_mut()
            .write_all(b"GET / HTTP/1.1\r\nA: ")
            .unwrap();
        names(drip(stream), 408, "--header-timeout");
    }
    let endless = Request::post("/transfer")
        .form("a")
        .header("Content-Length", "100000");
    names(drip(rig.ann.open(&endless)), 408, "--body-timeout");
    assert_eq!(rig.app.count("/transfer"), 0);
}

#[test]
fn an_unguarded_upload_may_take_long_but_not_fall_silent() {
    let rig = capped(BANK, &["--body-timeout", "2s"]);
    let upload = || {
        rig.ann.open(
            &Request::post("/public")
                .form("a")
                .header("Content-Length", "31"),
        )
    };
    let mut silent = upload();
    drip(upload()).expect(200);
    names(Message::read(&mut silent), 408, "--body-timeout");
    for target in ["/public", "/transfer"] {
        let mut frames = Frames::open(&rig.gateway);
        frames.headers(1, &request("POST", target, &[]), false);
        let ending = frames.ending(1);
        assert!(
            matches!(&ending, Ending::Refused(text) if text.contains("--body-timeout")),
            "{ending:?}"
        );
    }
    assert_eq!(rig.app.count(""), 1);
}

#[test]
fn a_client_that_reads_nothing_is_cut_off_and_so_frees_the_app() {
    let rig = capped(BANK, &["--send-timeout", "1s"]);
    let (tell, told) = mpsc::channel();
    rig.app.answer(move |_| {
        let tell = tell.clone();
        Reply::raw(move |stream| {
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n")?;
            let sent = io::copy(&mut io::repeat(b'x').take(1_000_000_000), stream.get_mut());
            tell.send(sent.is_err()).map_err(io::Error::other)
        })
    });
    let _unread = rig.ann.open(&Request::get("/large"));
    // This one never opens its window.
    let mut frames = Frames::open(&rig.gateway);
    frames.headers(1, &request("GET", "/large", &[]), true);
    assert_eq!([(); 2].map(|()| told.recv_timeout(PATIENCE)), [Ok(true); 2]);
    rig.gateway.wait_for_log("--send-timeout");
}

#[test]
fn an_unused_connection_is_closed() {
    let rig = capped(BANK, &["--idle-timeout", "1s", "--header-timeout", "2s"]);
    let (mut used, mut never_used) = (rig.ann.open(&Request::get("/")), rig.ann.connect().unwrap());
    let mut frames = Frames::open(&rig.gateway);
    Message::read(&mut used).expect(200);
    assert_eq!(
        (
            used.read(&mut [0]).unwrap(),
            never_used.read(&mut [0]).unwrap()
        ),
        (0, 0)
    );
    assert_eq!(frames.ending(1), Ending::GoneAway(0));
}

#[test]
fn connections_may_reach_their_cap_and_the_next_is_told_why_it_is_not_served() {
    let mut rig = capped(BANK, &["--max-connections", "8"]);
    let mut open: Vec<_> = (0..8).map(|_| rig.ann.open(&Request::get("/"))).collect();
    open.iter_mut()
        .for_each(|stream| drop(Message::read(stream).expect(200)));
    let refusal = eventually("a refusal", || rig.ann.try_send(Request::get("/")).ok());
    names(refusal, 503, "--max-connections");
    rig.gateway.owner().get("/healthz").expect(200);
    open.pop();
    until("room", || {
        rig.ann
            .try_send(Request::get("/"))
            .is_ok_and(|answer| answer.status == 200)
    });
}

#[test]
fn http2_streams_may_reach_the_caps_of_a_connection_and_of_a_worker() {
    let rig = capped(
        BANK,
        &[
            "--max-streams",
            "4",
            "--max-requests",
            "6",
            "--workers",
            "1",
        ],
    );
    let upload = request("POST", "/transfer", &[]);
    let (mut first, mut second) = (Frames::open(&rig.gateway), Frames::open(&rig.gateway));
    [1, 3, 5, 7, 9]
        .into_iter()
        .for_each(|stream| first.headers(stream, &upload, false));
    assert_eq!(first.ending(9), Ending::Reset(REFUSED_STREAM));
    [1, 3, 5]
        .into_iter()
        .for_each(|stream| second.headers(stream, &upload, false));
    let ending = second.ending(5);
    assert!(
        matches!(&ending, Ending::Refused(text) if text.contains("--max-requests")),
        "{ending:?}"
    );
    for (frames, stream) in [(&mut first, 7), (&mut second, 3)] {
        frames.data(stream, b"amount=5", true);
        assert!(matches!(frames.ending(stream), Ending::Passed(_)));
    }
    second.headers(7, &request("GET", "/", &[]), true);
    assert!(matches!(second.ending(7), Ending::Passed(_)));
}

#[test]
fn a_burst_of_resets_may_reach_its_cap_and_one_more_ends_the_connection() {
    let rig = capped(BANK, &["--max-resets", "10"]);
    for (resets, is_served) in [(10, true), (11, false)] {
        let mut frames = Frames::open(&rig.gateway);
        frames.cork();
        for stream in (1..resets * 2).step_by(2) {
            frames.headers(stream, &request("GET", "/reset", &[]), true);
            frames.reset(stream, CANCEL);
        }
        frames.headers(99, &request("GET", "/", &[]), true);
        let served = Ending::Passed("from the app".to_owned());
        assert_eq!(
            frames.ending(99),
            if is_served {
                served
            } else {
                Ending::GoneAway(ENHANCE_YOUR_CALM)
            }
        );
    }
    rig.gateway.wait_for_log("--max-resets");
}

#[test]
fn the_limit_on_open_files_is_raised_and_the_cap_on_connections_fitted_to_it() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("app.yaml"),
        BANK.replace("{upstream}", "http://127.0.0.1:9"),
    )
    .unwrap();
    let script = r#"ulimit -Sn 100 && ulimit -Hn 464 && exec "$0" run app.yaml --listen "$1" --admin-listen "$1""#;
    let mut command = Command::new("sh");
    command
        .args(["-c", script, env!("CARGO_BIN_EXE_stepgate"), "127.0.0.1:0"])
        .current_dir(&folder)
        .env_clear();
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let log: String = lines
        .take_while(|line| !line.contains("listening"))
        .collect();
    let _ = (child.kill(), child.wait());
    assert!(
        log.contains("may open 464 files") && log.contains("--max-connections is lowered to 300"),
        "{log}"
    );
}

#[test]
fn with_no_file_left_the_gateway_sheds_and_then_recovers() {
    let rig = capped(BANK, &[]);
    let mut stream = rig.ann.open(&Request::get("/.stepgate/jwks.json"));
    Message::read(&mut stream).expect(200);
    let (_, hard) = Resource::NOFILE.get().unwrap();
    for (files, status) in [(1, 503), (hard, 200)] {
        rlimit::prlimit(
            rig.gateway.pid() as i32,
            Resource::NOFILE,
            Some((files, hard)),
            None,
        )
        .unwrap();
        stream
            .get_mut()
            .write_all(&rig.ann.bytes(&Request::get("/")))
            .unwrap();
        Message::read(&mut stream).expect(status);
    }
}
