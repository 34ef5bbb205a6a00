//! An app's faulty answer harms no other request on its connection.

use std::io::{self, Write};
use std::sync::mpsc;

use parking_lot::Mutex;

use crate::support::{BANK, Gateway, Message, Mock, PATIENCE, Reply, Request};

const POISON: &str = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\npoison";

/// One worker, so that the next request would meet the same connection.
pub(super) fn start() -> (Mock, Gateway) {
    let app = Mock::app();
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--workers", "1"])
        .start();
    (app, gateway)
}

/// Has the app answer `/odd` with `text`, and any further request on that connection with poison.
pub(super) fn odd_answer(
    app: &Mock,
    gateway: &Gateway,
    request: Request,
    text: &str,
) -> io::Result<Message> {
    let text = text.to_owned();
    app.answer(move |request| {
        let text = text.clone();
        match request.path() {
            "/odd" => Reply::raw(move |stream| {
                stream.get_mut().write_all(text.as_bytes())?;
                Message::read_head(stream)?;
                stream.get_mut().write_all(POISON.as_bytes())
            }),
            _ => Reply::new(200).header("Connection", "close").body("own"),
        }
    });
    gateway.client().try_send(request)
}

#[track_caller]
pub(super) fn assert_unharmed(gateway: &Gateway, after: &str) {
    assert_eq!(
        gateway.client().post("/next", "a=1").text(),
        "own",
        "after {after:?}"
    );
}

/// RFC 9112, section 6.3.
#[test]
fn bytes_after_an_answer_are_never_the_next_requests_answer() {
    let (app, gateway) = start();
    let cases = [
        ("GET", "200 OK\r\nContent-Length: 2\r\n\r\nok", "ok"),
        ("GET", "200 OK\r\nContent-Length: 0\r\n\r\n", ""),
        (
            "GET",
            "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            "ok",
        ),
        (
            "GET",
            "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nA: b\r\n\r\n",
            "ok",
        ),
        ("GET", "204 No Content\r\nContent-Length: 44\r\n\r\n", ""),
        ("GET", "304 Not Modified\r\nContent-Length: 44\r\n\r\n", ""),
        ("HEAD", "200 OK\r\nContent-Length: 44\r\n\r\n", ""),
    ];
    for (method, first, body) in cases {
        let answer = odd_answer(
            &app,
            &gateway,
            Request::new(method, "/odd"),
            &format!("HTTP/1.1 {first}{POISON}"),
        );
        assert_eq!(answer.unwrap().text(), body);
        assert_unharmed(&gateway, first);
    }
}

#[test]
fn bytes_that_come_while_a_connection_is_unused_end_it() {
    let (app, gateway) = start();
    let ((go, wait), (tell, told)) = (mpsc::channel(), mpsc::channel());
    let ends = Mutex::new(Some((wait, tell)));
    app.answer(move |_| match ends.lock().take() {
        Some((wait, tell)) => Reply::raw(move |stream| {
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
            let () = wait.recv().unwrap();
            tell.send(stream.get_mut().write_all(POISON.as_bytes()))
                .unwrap();
            Message::read_head(stream).map(drop)
        }),
        None => Reply::new(200).body("own"),
    });
    gateway.client().get("/odd").expect(204);
    go.send(()).unwrap();
    let _ = told.recv_timeout(PATIENCE).unwrap();
    assert_unharmed(&gateway, "late bytes");
}

/// RFC 9112, sections 5.2 and 6.3.
#[test]
fn an_answer_whose_end_is_in_doubt_becomes_a_502() {
    let (app, gateway) = start();
    let lengths = [
        "Content-Length: 2\r\nContent-Length: 3",
        "Content-Length: 2, 3",
        "Content-Length: +2",
    ];
    let codings = [
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: identity\r\nContent-Length: 2",
    ];
    let lines = [
        "A: b\r\n Content-Length: 2",
        "Content-Length : 2",
        "A: b\rContent-Length: 2",
    ];
    let heads = [&lengths[..], &codings, &lines]
        .concat()
        .into_iter()
        .map(|line| format!("HTTP/1.1 200 OK\r\n{line}"));
    let others = [
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked",
        "HTTP/1.1 101 Go\r\nUpgrade: h2c",
        "HTTP/1.1 20 OK",
    ];
    for head in heads.chain(others.map(str::to_owned)) {
        let answer = odd_answer(
            &app,
            &gateway,
            Request::get("/odd"),
            &format!("{head}\r\n\r\n0\r\n\r\n"),
        );
        assert_eq!(answer.unwrap().status, 502, "{head:?}");
        assert_unharmed(&gateway, &head);
    }
}

/// RFC 9112, sections 6.3 and 8.
#[test]
fn an_answer_has_one_framing_and_is_never_completed_if_it_breaks_off() {
    let (app, gateway) = start();
    let chunked =
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n";
    assert!(
        odd_answer(
            &app,
            &gateway,
            Request::get("/odd"),
            &format!("{chunked}zz\r\n\r\n")
        )
        .is_err()
    );
    assert_unharmed(&gateway, "a bad chunk");
    let text = format!("HTTP/1.1 103 Early Hints\r\nContent-Length: 9\r\n\r\n{chunked}0\r\n\r\n");
    let answer = odd_answer(&app, &gateway, Request::get("/odd"), &text).unwrap();
    assert_eq!(
        (answer.text().as_str(), answer.header("content-length")),
        ("ok", None)
    );
}

#[test]
fn an_answer_has_one_plain_length_and_switches_only_to_what_was_offered() {
    let (app, gateway) = start();
    for lines in [
        "Content-Length: 2, 2",
        "Content-Length: 02",
        "Content-Length: 2\r\nContent-Length: 2",
    ] {
        let text = format!("HTTP/1.1 200 OK\r\nConnection: close\r\n{lines}\r\n\r\nok");
        assert_eq!(
            odd_answer(&app, &gateway, Request::get("/odd"), &text)
                .unwrap()
                .headers("content-length"),
            ["2"]
        );
    }
    let offer = Request::get("/odd")
        .header("Connection", "Upgrade")
        .header("Upgrade", "websocket");
    let other = "HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n";
    odd_answer(&app, &gateway, offer, other)
        .unwrap()
        .expect(502);
    assert_unharmed(&gateway, "another protocol");
}

#[test]
fn a_connection_whose_request_was_not_all_sent_is_not_used_again() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let gateway = Gateway::with(BANK)
        .upstream(&url)
        .args(&["--workers", "1"])
        .start();
    let served = |target: &str| {
        let mut stream = io::BufReader::new(listener.accept().unwrap().0);
        assert_eq!(Message::read_head(&mut stream).unwrap().target, target);
        stream
            .get_mut()
            .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
            .unwrap();
        stream
    };
    let mut early = gateway.client().open(
        &Request::post("/early")
            .header("Content-Length", "500")
            .form("a=1"),
    );
    let _open = served("/early");
    Message::read_head(&mut early).unwrap().expect(204);
    let mut next = gateway.client().open(&Request::get("/next"));
    std::thread::scope(|scope| {
        scope.spawn(|| served("/next"));
        let answer = Message::read_head(&mut next);
        // Ends the wait for a second connection, if the gateway never made one.
        drop(std::net::TcpStream::connect(listener.local_addr().unwrap()));
        answer.unwrap().expect(204);
    });
}
