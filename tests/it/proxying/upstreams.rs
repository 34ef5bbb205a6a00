//! Apps that are down, slow, or quick to close a connection.

use std::io::Write;

use crate::support::{BANK, Gateway, Message, Mock, Reply, Request, Rig, transfer, until};

#[test]
fn each_fault_has_its_status_and_proxy_status() {
    let mut rig = Rig::new(&format!("{BANK}proxy: {{ response_timeout: 1s }}"));
    let babble = || Reply::raw(|stream| stream.get_mut().write_all(b"not HTTP\r\n\r\n"));
    let faults: [(fn() -> Reply, _, _); 3] = [
        (Reply::close, 502, "stepgate; error=connection_terminated"),
        (babble, 502, "stepgate; error=http_protocol_error"),
        (Reply::hang, 504, "stepgate; error=http_response_timeout"),
    ];
    for (reply, status, cause) in faults {
        rig.app.answer(move |_| reply());
        assert_eq!(
            rig.ann.get("/").expect(status).header("proxy-status"),
            Some(cause)
        );
    }
    rig.app.answer(|_| Reply::new(503).body("the app's own"));
    let own = rig.ann.get("/").expect(503);
    assert_eq!(
        (own.header("proxy-status"), own.text().as_str()),
        (None, "the app's own")
    );

    let cut = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n";
    rig.app
        .answer(|_| Reply::raw(|stream| stream.get_mut().write_all(cut)));
    assert!(
        rig.ann.try_send(Request::get("/")).is_err(),
        "an answer that broke off must not look whole"
    );
}

#[test]
fn servers_take_turns_and_one_that_is_down_is_set_aside() {
    let (first, second) = (Mock::app(), Mock::app());
    let gateway = Gateway::with(BANK)
        .upstream(&format!("[{}, {}]", first.url(), second.url()))
        .start();
    let mut ann = gateway.client_of("ann");
    until("both servers to be used", || {
        ann.get("/").status == 200 && first.count("") > 0 && second.count("") > 0
    });
    gateway.reload(&format!("{BANK}proxy: {{ pool_idle: 0s }}"));
    drop(first);
    // Reads may be repeated, so they use up any connections that the dead server left in the pools.
    (0..8).for_each(|_| drop(ann.get("/").expect(200)));
    (0..8).for_each(|_| drop(ann.post("/transfer", "amount=5").expect(200)));
    assert_eq!(second.count("/transfer"), 8);
    gateway.wait_for_log("setting it aside");
}

#[test]
fn a_server_that_fails_its_health_check_gets_no_traffic() {
    let (sick, well) = (Mock::start(|_| Reply::new(500)), Mock::app());
    let policy = format!("{BANK}proxy: {{ health_check: {{ path: /health, every: 1s }} }}");
    let gateway = Gateway::with(&policy)
        .upstream(&format!("[{}, {}]", sick.url(), well.url()))
        .start();
    gateway.wait_for_log("the health check changed");
    (0..6).for_each(|_| drop(gateway.client().get("/page").expect(200)));
    sick.answer(|_| Reply::new(200));
    until("the server to return", || {
        gateway.client().get("/page").status == 200 && sick.count("/page") > 0
    });
}

#[test]
fn only_a_safe_unguarded_request_is_repeated_when_a_kept_connection_closes() {
    // The app reads a second request on a connection, and then closes it without an answer.
    let app = Mock::start(|_| {
        Reply::raw(|stream| {
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")?;
            Message::read_head(stream).map(drop)
        })
    });
    let policy =
        format!("{BANK}  - {{ action: report, match: GET /report }}\nproxy: {{ pool_idle: 5m }}");
    let mut rig = Rig::of(
        Gateway::with(&policy)
            .upstream(&app.url())
            .args(&["--workers", "1"])
            .start(),
        app,
    );
    rig.passes(Request::get("/first"));
    rig.passes(Request::get("/repeated"));
    for request in [
        Request::post("/public"),
        Request::get("/report"),
        transfer("amount=5"),
    ] {
        rig.stops(request, 502);
        rig.passes(Request::get("/first"));
    }
    // A release opens a connection of its own.
    rig.releases(Request::get("/export"));
}

#[test]
fn a_connection_that_the_app_has_closed_is_not_used() {
    let app = Mock::start(|_| {
        Reply::raw(|stream| {
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nuntil the end")
        })
    });
    let gateway = Gateway::start(BANK, &app);
    for _ in 0..10 {
        assert_eq!(
            gateway.client().post("/public", "x=1").expect(200).text(),
            "until the end"
        );
    }
}
