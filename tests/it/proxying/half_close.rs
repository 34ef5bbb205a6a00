//! Clients that close their sending side, which looks the same as leaving.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::sync::mpsc;

use crate::support::{BANK, Gateway, Message, Mock, PATIENCE, Reply, Request, transfer};

#[test]
fn a_client_that_has_closed_its_sending_side_gets_all_its_answers() {
    let app = Mock::start(|request| Reply::new(200).body(request.target.repeat(100_000)));
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .env("STEPGATE_HALF_CLOSE_TIMEOUT", "1m")
        .start();
    let ann = gateway.client_of("ann");
    let requests = [Request::get("/a"), transfer("amount=5"), Request::get("/b")];
    let mut stream = ann.connect().unwrap();
    stream
        .get_mut()
        .write_all(&requests.map(|request| ann.bytes(&request)).concat())
        .unwrap();
    stream.get_ref().shutdown(Shutdown::Write).unwrap();
    for target in ["/a", "/transfer", "/b"] {
        assert!(
            Message::read(&mut stream).text() == target.repeat(100_000),
            "{target}"
        );
    }
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_client_that_has_left_frees_a_silent_app() {
    for timeout in ["0s", "200ms"] {
        let (tell, told) = mpsc::channel();
        let app = Mock::start(move |_| {
            let tell = tell.clone();
            Reply::raw(move |stream| {
                tell.send(io::copy(stream, &mut io::sink()).is_ok())
                    .map_err(io::Error::other)
            })
        });
        let gateway = Gateway::with(BANK)
            .upstream(&app.url())
            .args(&["--half-close-timeout", timeout])
            .start();
        let waiting = gateway.client().open(&Request::get("/poll"));
        app.wait_for("/poll");
        drop(waiting);
        assert_eq!(told.recv_timeout(PATIENCE), Ok(true));
    }
}
