//! More idle connections than a worker keeps a parser for.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use crate::support::{BANK, Client, Gateway, Message, Mock, Request, transfer, until};

const MANY: usize = 150;

type Stream = BufReader<TcpStream>;

fn ask(stream: &mut Stream, bytes: &[u8]) -> Message {
    stream.get_mut().write_all(bytes).unwrap();
    Message::read(stream)
}

fn used_once(app: &Mock, flags: &[&str]) -> (Gateway, Client, Vec<Stream>) {
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--workers", "1"])
        .args(flags)
        .start();
    gateway.enrol("ann");
    let ann = gateway.client_of("ann");
    let open = |_| {
        let mut stream = ann.connect().unwrap();
        ask(&mut stream, &ann.bytes(&Request::get("/first"))).expect(200);
        stream
    };
    let streams = (0..MANY).map(open).collect();
    (gateway, ann, streams)
}

#[test]
fn each_serves_again_also_a_request_in_pieces_or_a_guarded_one() {
    let app = Mock::app();
    let (gateway, ann, mut streams) = used_once(&app, &[]);
    let request = ann.bytes(&Request::post("/again").form(&"a".repeat(5000)));
    streams
        .iter_mut()
        .for_each(|stream| stream.get_mut().write_all(&request[..9]).unwrap());
    streams
        .iter_mut()
        .for_each(|stream| drop(ask(stream, &request[9..]).expect(200)));
    assert!(app.count("/again") == MANY && app.last().body.len() == 5000);
    ask(&mut streams[MANY - 1], &ann.bytes(&transfer("amount=5000"))).hold();
    assert_eq!(gateway.metric(&["stepgate_connections"]), MANY as f64);
    drop(streams);
    until("all to close", || {
        gateway.metric(&["stepgate_connections"]) == 0.0
    });
}

#[test]
fn a_slow_head_does_not_cost_the_requests_behind_it() {
    let app = Mock::app();
    // The connection is looked at four times a second.
    let gateway = Gateway::with(BANK)
        .upstream(&app.url())
        .args(&["--send-timeout", "1s"])
        .start();
    let request = gateway.client().bytes(&Request::get("/"));
    let mut stream = gateway.client().connect().unwrap();
    stream.get_mut().write_all(&request[..9]).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(700));
    let first = ask(&mut stream, &[&request[9..], &request].concat()).expect(200);
    assert_eq!(first.header("connection"), None);
    Message::read(&mut stream).expect(200);
}

#[test]
fn each_is_closed_when_it_has_been_idle_for_too_long() {
    let (_gateway, _, streams) = used_once(&Mock::app(), &["--idle-timeout", "1s"]);
    streams
        .into_iter()
        .for_each(|mut stream| assert_eq!(stream.read(&mut [0]).unwrap(), 0));
}

#[test]
fn each_gets_its_last_call_at_a_stop() {
    let app = Mock::app();
    let (gateway, ann, mut streams) = used_once(&app, &[]);
    gateway.signal("TERM");
    let request = ann.bytes(&Request::get("/last"));
    while ask(&mut streams[MANY - 1], &request)
        .expect(200)
        .header("connection")
        .is_none()
    {}
    streams
        .into_iter()
        .for_each(|mut stream| assert_eq!(stream.read(&mut [0]).unwrap(), 0));
    gateway.wait_for_log("stopped");
    assert!(!gateway.log().contains("cutting off"));
}
