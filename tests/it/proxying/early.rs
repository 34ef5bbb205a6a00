//! Apps that answer before they have read the request's body.

use std::io::{self, Read, Write};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use crate::framing::frames::{Ending, Frames, request};
use crate::support::{Gateway, HEAD, Message, Mock, PATIENCE, Request, Rig, until};

/// More than the kernel keeps for one connection.
const LARGE: usize = 7_000_000;
const ACCEPTED: &str = "HTTP/1.1 202 Accepted\r\nContent-Length: 2\r\n\r\nok";
const ROUTES: &str = "\
routes:
  - { action: allowed, match: POST /allowed }
  - { action: held, match: POST /held, at_least: high }
";

fn start(app: Mock, more: &str, args: &[&str]) -> Rig {
    Rig::of(
        Gateway::with(&format!("{HEAD}{ROUTES}{more}"))
            .upstream(&app.url())
            .args(args)
            .start(),
        app,
    )
}

fn upload(target: &str, size: usize) -> Request {
    Request::post(target).typed("application/octet-stream", vec![b'x'; size])
}

fn length(request: &Message) -> u64 {
    request
        .header("content-length")
        .map_or(0, |length| length.parse().unwrap())
}

/// An app that sends `answer`, pauses, reads the body, and tells how much of it came.
fn reading_late(answer: &'static str) -> (Mock, Receiver<usize>) {
    let (tell, told) = mpsc::channel();
    let app = Mock::raw(move |stream| {
        loop {
            let request = Message::read_head(stream)?;
            stream.get_mut().write_all(answer.as_bytes())?;
            thread::sleep(Duration::from_millis(100));
            let count = io::copy(&mut stream.take(length(&request)), &mut io::sink())?;
            tell.send(count as usize).map_err(io::Error::other)?;
            if answer.contains("HTTP/1.0") {
                return Ok(());
            }
        }
    });
    (app, told)
}

#[test]
fn every_kind_of_upload_is_written_whole_after_every_kind_of_answer() {
    let answers = [
        ACCEPTED,
        "HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n",
        "HTTP/1.1 202 Accepted\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok",
        "HTTP/1.1 202 Accepted\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
        "HTTP/1.0 202 Accepted\r\n\r\nok",
    ];
    for answer in answers {
        let (app, told) = reading_late(answer);
        let mut rig = start(app, "", &[]);
        for target in ["/public", "/allowed"] {
            rig.ann.send(upload(target, LARGE)).expect(202);
            assert_eq!(
                told.recv_timeout(PATIENCE),
                Ok(LARGE),
                "{target} after {answer:?}"
            );
        }
        let hold = rig.verified(upload("/held", LARGE));
        rig.ann.release(&hold).expect(202);
        assert_eq!(
            told.recv_timeout(PATIENCE),
            Ok(LARGE),
            "a release after {answer:?}"
        );
        until("the hold to be released", || {
            rig.ann.state(&hold) == "released"
        });
    }
}

#[test]
fn a_hold_is_released_only_once_its_body_is_written_and_a_stop_waits_for_that() {
    let ((go, wait), (tell, told)) = (mpsc::channel::<()>(), mpsc::channel());
    let wait = parking_lot::Mutex::new(wait);
    let app = Mock::raw(move |stream| {
        let mut request = Message::read_head(stream)?;
        stream.get_mut().write_all(ACCEPTED.as_bytes())?;
        let _ = wait.lock().recv();
        tell.send(request.read_body(stream).is_ok())
            .map_err(io::Error::other)
    });
    let mut rig = start(app, "", &[]);
    let hold = rig.verified(upload("/held", LARGE));
    rig.ann.release(&hold).expect(202);
    assert_eq!(rig.ann.state(&hold), "outcome_unknown");
    rig.gateway.signal("TERM");
    rig.gateway.wait_for_log("draining");
    drop(go);
    assert_eq!(told.recv_timeout(PATIENCE), Ok(true));
    rig.gateway.wait_for_log("stopped");
    rig.gateway.restart();
    assert_eq!(rig.ann.state(&hold), "released");
}

#[test]
fn a_refusal_is_relayed_although_the_app_closes_with_the_body_unread() {
    let refusals = [
        "HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno",
        "HTTP/1.1 413 Too Large\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nn\r\n1\r\no\r\n0\r\n\r\n",
        "HTTP/1.0 413 Too Large\r\n\r\nno",
    ];
    for refusal in refusals {
        let app = Mock::raw(move |stream| {
            Message::read_head(stream)?;
            stream.get_mut().write_all(refusal.as_bytes())
        });
        let mut rig = start(app, "", &[]);
        for target in ["/public", "/allowed"].repeat(4) {
            // This client, like many, gives up if it cannot write its whole request.
            let mut stream = rig.ann.open(&upload(target, LARGE));
            assert_eq!(
                Message::read(&mut stream).expect(413).text(),
                "no",
                "{target}"
            );
        }
        let hold = rig.verified(upload("/held", LARGE));
        assert_eq!(rig.ann.release(&hold).expect(413).text(), "no");
        rig.gateway.wait_for_log("without taking all of it");
        assert_eq!(
            rig.ann.release(&hold).expect(409).json()["state"],
            "outcome_unknown"
        );
    }
}

#[test]
fn a_success_with_no_length_that_ends_in_a_reset_does_not_look_whole() {
    let app = Mock::raw(|stream| {
        Message::read_head(stream)?;
        // Closing resets the connection only if some of the body has come.
        stream.get_ref().peek(&mut [0])?;
        stream.get_mut().write_all(b"HTTP/1.0 200 OK\r\n\r\nhalf")
    });
    let mut rig = start(app, "", &[]);
    for (target, size) in [("/public", 50_000), ("/public", LARGE), ("/allowed", LARGE)] {
        assert!(
            rig.ann.try_send(upload(target, size)).is_err(),
            "{size} bytes to {target}"
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_release_that_the_app_never_reads_stays_unknown_even_if_the_kernel_could_keep_it() {
    let app = Mock::raw(|stream| {
        Message::read_head(stream)?;
        stream.get_mut().write_all(ACCEPTED.as_bytes())?;
        thread::sleep(PATIENCE * 2);
        Ok(())
    });
    let mut rig = start(app, "proxy: { response_timeout: 2s }", &[]);
    let hold = rig.verified(upload("/held", 1_000_000));
    rig.ann.release(&hold).expect(202);
    rig.gateway.wait_for_log("without taking all of it");
    assert_eq!(rig.ann.state(&hold), "outcome_unknown");
}

#[test]
fn an_app_that_echoes_a_release_as_it_reads_gets_all_of_it() {
    let app = Mock::raw(|stream| {
        let (length, mut back) = (
            length(&Message::read_head(stream)?),
            stream.get_ref().try_clone()?,
        );
        write!(back, "HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n")?;
        io::copy(&mut stream.take(length), &mut back).map(drop)
    });
    let mut rig = start(app, "", &[]);
    let hold = rig.verified(upload("/held", LARGE));
    assert_eq!(rig.ann.release(&hold).expect(200).body.len(), LARGE);
    until("the hold to be released", || {
        rig.ann.state(&hold) == "released"
    });
}

#[test]
fn an_upload_that_goes_on_after_its_answer_outlasts_the_deadlines_between_requests() {
    let (app, told) = reading_late(ACCEPTED);
    let rig = start(app, "", &["--header-timeout", "1s", "--idle-timeout", "1s"]);
    let mut stream = rig
        .ann
        .open(&Request::post("/public").header("Content-Length", "15"));
    Message::read(&mut stream).expect(202);
    let mut frames = Frames::open(&rig.gateway);
    frames.headers(
        1,
        &request("POST", "/public", &[("content-length", "15")]),
        false,
    );
    assert_eq!(frames.ending(1), Ending::Refused("ok".to_owned()));
    for left in (0..15).rev() {
        thread::sleep(Duration::from_millis(200));
        frames.data(1, b"x", left == 0);
        let next = if left == 0 {
            rig.ann.bytes(&Request::get("/next"))
        } else {
            Vec::new()
        };
        stream
            .get_mut()
            .write_all(&[b"x", &*next].concat())
            .unwrap();
    }
    Message::read(&mut stream).expect(202);
    let mut counts = [(); 3].map(|()| told.recv_timeout(PATIENCE).unwrap());
    counts.sort();
    assert_eq!(counts, [0, 15, 15]);
}
