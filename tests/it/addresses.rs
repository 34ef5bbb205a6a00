//! `--client-ip-header`, and the headers that carry a URL.

use serde_json::Value;

use crate::support::{BANK, Gateway, Mock, Reply, Request, eventually, transfer};

const HEADER: &str = "CF-Connecting-IP";

fn behind(proxy: &str, app: &Mock) -> Gateway {
    Gateway::with(BANK)
        .upstream(&app.url())
        .env("STEPGATE_CLIENT_IP_HEADER", HEADER)
        .args(&["--trusted-proxy", proxy, "--access-log", "access.log"])
        .args(&["--page-rate", "2", "--workers", "1"])
        .start()
}

#[track_caller]
fn logged_client(gateway: &Gateway, line: usize) -> Value {
    eventually("the access log", || {
        let log = std::fs::read_to_string(gateway.path("access.log")).ok()?;
        let mut line: Value = serde_json::from_str(log.lines().nth(line)?).ok()?;
        Some(line["client"].take())
    })
}

#[test]
fn a_trusted_proxy_names_the_client() {
    let app = Mock::app();
    let gateway = behind("127.0.0.1", &app);
    let mut ann = gateway
        .client_of("ann")
        .with("X-Forwarded-For", "192.0.2.1");
    let cases: [(&[&str], &str); 5] = [
        (&["203.0.113.5"], "203.0.113.5"),
        (&["2001:db8::1"], "2001:db8::1"),
        (&["192.0.2.9", "203.0.113.6"], "203.0.113.6"),
        (&["unknown"], "127.0.0.1"),
        (&[], "127.0.0.1"),
    ];
    for (number, (lines, client)) in cases.into_iter().enumerate() {
        let request = transfer("amount=1").header("CF_Connecting_IP", "192.0.2.2");
        ann.send(
            lines
                .iter()
                .fold(request, |request, line| request.header(HEADER, line)),
        )
        .expect(200);
        let sent = app.last();
        assert_eq!(sent.headers(HEADER), lines);
        assert_eq!(sent.header("CF_Connecting_IP"), None);
        assert!(sent.header("x-forwarded-for").unwrap().contains(client));
        assert_eq!(
            gateway.decision(sent.header("stepgate-decision").unwrap())["ip"],
            client
        );
        assert_eq!(logged_client(&gateway, number), client);
    }
}

#[test]
fn each_named_client_has_its_own_rate() {
    let app = Mock::app();
    let gateway = behind("127.0.0.1", &app);
    let status = |address| {
        gateway
            .client()
            .with(HEADER, address)
            .get("/.stepgate/jwks.json")
            .status
    };
    // Five requests exceed the rate even if a minute ends among them.
    assert!((0..5).any(|_| status("203.0.113.5") == 429));
    assert_eq!(status("203.0.113.6"), 200);
}

#[test]
fn anyone_else_loses_the_header() {
    let app = Mock::app();
    let gateway = behind("10.0.0.0/8", &app);
    gateway
        .client()
        .with(HEADER, "203.0.113.5")
        .with("cf_connecting_ip", "203.0.113.5")
        .get("/")
        .expect(200);
    assert!(!app.last().head.contains("203.0.113.5"), "{:?}", app.last());
    assert_eq!(logged_client(&gateway, 0), "127.0.0.1");
}

#[test]
fn a_header_with_another_job_is_refused() {
    let ran = Gateway::with(BANK)
        .args(&["--client-ip-header", "Forwarded"])
        .refusal();
    assert!(ran.err.contains("holds only an address"), "{ran:?}");
}

/// Answers with the header that the request's `X-Name` and `X-Value` describe.
fn echo() -> Mock {
    Mock::start(|request| {
        Reply::new(302).header(
            request.header("x-name").unwrap(),
            request.header("x-value").unwrap(),
        )
    })
}

fn relayed(gateway: &Gateway, name: &str, value: &str) -> String {
    let request = Request::get("/")
        .header("X-Name", name)
        .header("X-Value", value);
    gateway
        .client()
        .send(request)
        .header(name)
        .unwrap()
        .to_owned()
}

#[test]
fn the_apps_port_under_any_name_becomes_the_public_origin() {
    let app = echo();
    let gateway = Gateway::start(BANK, &app);
    let port = app.address.port();
    for (name, given, published) in [
        (
            "Location",
            "http://localhost:PORT/a?b=//c#d",
            "http://app.test/a?b=//c#d",
        ),
        (
            "Location",
            "HTTPS://node-7.internal:PORT",
            "http://app.test",
        ),
        ("Location", "//[::1]:PORT/a", "http://app.test/a"),
        (
            "Content-Location",
            "http://app.test:PORT/a",
            "http://app.test/a",
        ),
        (
            "Refresh",
            "0; URL='http://localhost:PORT/a'",
            "0; URL='http://app.test/a'",
        ),
        (
            "Refresh",
            "5;url=http://localhost:PORT",
            "5;url=http://app.test",
        ),
    ] {
        let given = given.replace("PORT", &port.to_string());
        assert_eq!(relayed(&gateway, name, &given), published);
    }
    for other in [
        "http://localhost/a".to_owned(),
        format!("http://localhost:{port}@other.test/"),
        format!("https://other.test/?next=http://localhost:{port}/"),
        format!("ftp://localhost:{port}/"),
    ] {
        assert_eq!(relayed(&gateway, "Location", &other), other);
    }
}

#[test]
fn on_the_public_port_another_host_is_another_site() {
    let app = echo();
    let port = app.address.port();
    let gateway = Gateway::start(&BANK.replace("app.test", &format!("app.test:{port}")), &app);
    let location = |host| relayed(&gateway, "Location", &format!("http://{host}:{port}/"));
    assert_eq!(location("localhost"), format!("http://app.test:{port}/"));
    assert_eq!(location("wiki.test"), format!("http://wiki.test:{port}/"));
}

fn with_urls(request: Request, origin: &str) -> Request {
    request
        .header("Origin", origin)
        .header("Referer", &format!("{origin}/from?a=1"))
        .header("Destination", &format!("{origin}/to%20b"))
}

#[track_caller]
fn assert_urls(app: &Mock, origin: &str) {
    let sent = app.last();
    assert_eq!(
        ["origin", "referer", "destination"].map(|name| sent.header(name).unwrap().to_owned()),
        ["", "/from?a=1", "/to%20b"].map(|rest| format!("{origin}{rest}"))
    );
}

#[test]
fn only_the_public_origin_becomes_the_servers_own() {
    let app = Mock::app();
    let gateway = Gateway::start(BANK, &app);
    let mut ann = gateway.client_of("ann");
    ann.send(with_urls(Request::post("/"), "http://app.test"));
    assert_urls(&app, "http://app.test");

    gateway.reload(&format!("{BANK}proxy: {{ host: upstream }}\n"));
    for own in ["http://app.test", "HTTP://App.Test:80"] {
        ann.send(with_urls(Request::post("/"), own));
        assert_urls(&app, &app.url());
    }
    for other in [
        "null",
        "https://app.test",
        "http://app.test:81",
        "http://app.test.evil.test",
        "http://app.test@evil.test",
    ] {
        ann.send(with_urls(Request::post("/"), other));
        assert_urls(&app, other);
    }
    gateway.enrol("ann");
    let held = ann.send(with_urls(transfer("amount=5000"), "http://app.test"));
    gateway.pass(&mut ann, "ann", &held).expect(200);
    assert_urls(&app, &app.url());
}

#[test]
fn a_retry_names_the_server_that_gets_it() {
    let (broken, app) = (Mock::start(|_| Reply::close()), Mock::app());
    let gateway = Gateway::with(&format!("{BANK}proxy: {{ host: upstream }}\n"))
        .upstream(&format!("[{}, {}]", broken.url(), app.url()))
        .args(&["--workers", "1"])
        .start();
    for _ in 0..2 {
        gateway
            .client()
            .send(with_urls(Request::get("/"), "http://app.test"))
            .expect(200);
        assert_urls(&app, &app.url());
    }
    assert!(!broken.requests().is_empty());
}
