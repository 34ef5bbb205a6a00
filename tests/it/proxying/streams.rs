//! Bodies, events and WebSockets flow as they come, and slow clients are let go.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::framing::frames::{Ending, Frames, request};
use crate::support::{
    BANK, Gateway, Message, Mock, PATIENCE, Reply, Request, Rig, transfer, until,
};

#[test]
fn an_unguarded_upload_streams_past_the_body_limit() {
    const SIZE: u64 = 100 << 20;
    let app = TcpListener::bind("127.0.0.1:0").unwrap();
    let gateway = Gateway::with(BANK)
        .upstream(&format!("http://{}", app.local_addr().unwrap()))
        .start();
    let request = Request::post("/public/up").header("Content-Length", &SIZE.to_string());
    let mut client = gateway.client().open(&request.form("x"));
    // The app has the head while nearly all of the body is still unsent.
    let mut served = BufReader::new(app.accept().unwrap().0);
    served.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(
        Message::read_head(&mut served).unwrap().target,
        "/public/up"
    );
    thread::scope(|scope| {
        scope.spawn(|| io::copy(&mut io::repeat(b'x').take(SIZE - 1), client.get_mut()).unwrap());
        assert_eq!(
            io::copy(&mut (&mut served).take(SIZE), &mut io::sink()).unwrap(),
            SIZE
        );
    });
    served
        .get_mut()
        .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
        .unwrap();
    Message::read_head(&mut client).unwrap().expect(204);
}

#[test]
fn uploads_that_the_app_does_not_read_hold_up_no_other_stream() {
    let app = Mock::raw(|stream| {
        let mut request = Message::read_head(stream)?;
        if request.target == "/stalled" {
            thread::sleep(PATIENCE * 2);
        }
        request.read_body(stream)?;
        write!(
            stream.get_mut(),
            "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{}",
            request.body.len()
        )
    });
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--max-streams", "6"])
        .start();
    let mut frames = Frames::open(&gateway);
    for stream in [1, 3, 5, 7, 9] {
        frames.headers(stream, &request("POST", "/stalled", &[]), false);
        frames.upload_until_blocked(stream);
    }
    frames.headers(11, &request("POST", "/public", &[]), false);
    frames.upload(11, &vec![b'x'; 2_000_000]);
    frames.data(11, b"", true);
    assert_eq!(frames.ending(11), Ending::Passed("2000000".to_owned()));
}

#[test]
fn each_event_arrives_at_once_and_only_silence_ends_a_stream() {
    let app = Mock::app();
    let policy = format!("{BANK}proxy: {{ response_timeout: 2s, idle_timeout: 2s }}");
    let short = [
        "--header-timeout",
        "2s",
        "--body-timeout",
        "1s",
        "--idle-timeout",
        "1s",
        "--send-timeout",
        "1s",
    ];
    let gateway = Gateway::with(&policy)
        .upstream(&app.url())
        .args(&short)
        .start();
    let (events, queue) = mpsc::channel::<String>();
    let queue = Mutex::new(Some(queue));
    app.answer(move |_| {
        let queue = queue.lock().take().unwrap();
        Reply::raw(move |stream| {
            let head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";
            stream.get_mut().write_all(head.as_bytes())?;
            queue.iter().try_for_each(|event| write!(stream.get_mut(), "{:x}\r\n{event}\r\n", event.len()))
        })
    });
    let mut stream = gateway.client().open(&Request::get("/events"));
    Message::read_head(&mut stream).unwrap().expect(200);
    for number in 0..12 {
        let (event, mut read) = (format!("data: {number}\n\n"), Vec::new());
        events.send(event.clone()).unwrap();
        while read.len() < event.len() {
            read.extend(Message::read_chunk(&mut stream).unwrap().unwrap());
        }
        assert_eq!(read, event.as_bytes());
        // Twelve of these outlast every timeout.
        thread::sleep(Duration::from_millis(300));
    }
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_websocket_passes_both_ways_unless_its_route_is_guarded() {
    let mut rig = Rig::new(BANK);
    rig.app.answer(|_| {
        Reply::raw(|stream| {
            let mut back = stream.get_ref().try_clone()?;
            back.write_all(b"HTTP/1.1 101 Switching\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n\x81\x02hi")?;
            io::copy(stream, &mut back).map(drop)
        })
    });
    let upgrade = |target| {
        Request::get(target)
            .header("Connection", "keep-alive, Upgrade")
            .header("Upgrade", "WebSocket")
    };
    rig.holds(upgrade("/export"));
    let mut socket = rig
        .ann
        .open(&upgrade("/live").header("Sec-WebSocket-Key", "a2V5"));
    assert_eq!(
        Message::read_head(&mut socket)
            .unwrap()
            .expect(101)
            .header("upgrade"),
        Some("websocket")
    );
    assert_eq!(rig.app.last().header("sec-websocket-key"), Some("a2V5"));
    socket.get_mut().write_all(b"\x81\x02yo").unwrap();
    let mut frames = [0; 8];
    socket.read_exact(&mut frames).unwrap();
    assert_eq!(&frames, b"\x81\x02hi\x81\x02yo");
    rig.ann.get("/no-upgrade-asked").expect(502);
}

#[test]
fn a_withheld_body_gets_a_prompt_continue_or_an_early_refusal() {
    let mut rig = Rig::new(BANK);
    let expecting = |target, size| {
        let request =
            Request::post(target).header("Content-Type", "application/x-www-form-urlencoded");
        request
            .header("Expect", "100-continue")
            .header("Content-Length", size)
    };
    for target in ["/public", "/transfer"] {
        let mut stream = rig.ann.open(&expecting(target, "8"));
        Message::read_head(&mut stream).unwrap().expect(100);
        stream.get_mut().write_all(b"amount=5").unwrap();
        Message::read_head(&mut stream).unwrap().expect(200);
    }
    Message::read_head(&mut rig.ann.open(&expecting("/transfer", "9999999")))
        .unwrap()
        .expect(413);
    assert_eq!(
        rig.releases(transfer("amount=5000").header("Expect", "100-continue"))
            .header("expect"),
        None
    );
}

#[test]
fn a_client_that_stalls_is_let_go() {
    let app = Mock::app();
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--header-timeout", "1s", "--body-timeout", "1s"])
        .start();
    let mut half_a_head = gateway.client().connect().unwrap();
    half_a_head
        .get_mut()
        .write_all(b"GET / HTTP/1.1\r\nHost: app")
        .unwrap();
    let mut half_a_body = gateway
        .client_of("ann")
        .open(&transfer("amount=5").header("Content-Length", "11"));
    Message::read_head(&mut half_a_body).unwrap().expect(408);
    let mut last_words = String::new();
    half_a_head.read_to_string(&mut last_words).unwrap();
    assert!(
        last_words.starts_with("HTTP/1.1 408 ") && last_words.contains("--header-timeout"),
        "{last_words}"
    );
    assert_eq!(app.count(""), 0);
}

#[test]
fn a_stop_lets_requests_in_flight_finish() {
    let Rig {
        app,
        mut gateway,
        ann,
    } = Rig::new(BANK);
    let (go, wait) = mpsc::channel::<()>();
    let wait = Mutex::new(wait);
    app.answer(move |_| Reply::new(if wait.lock().recv().is_ok() { 200 } else { 500 }));
    let mut in_flight = ann.open(&transfer("amount=5"));
    app.wait_for("/transfer");
    let log = gateway.path("log");
    thread::scope(|scope| {
        let stopping = scope.spawn(|| gateway.stop());
        until("the drain", || {
            std::fs::read_to_string(&log).unwrap().contains("draining")
        });
        go.send(()).unwrap();
        Message::read_head(&mut in_flight).unwrap().expect(200);
        assert!(stopping.join().unwrap().success());
    });
    assert_eq!(gateway.decisions(1)[0]["outcome"], "allow");
}
