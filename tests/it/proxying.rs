//! Unguarded traffic passes as it came, less what a proxy has to take out.

mod downloads;
mod early;
mod generated;
mod half_close;
mod parking;
mod pinned;
mod streams;
pub(crate) mod tls;
mod upstreams;

use std::io::Write;

use crate::support::{BANK, Gateway, Message, Mock, Reply, Request, Rig, transfer};

#[test]
fn header_case_is_kept_also_through_a_hold() {
    let mut rig = Rig::new(BANK);
    rig.app
        .answer(|_| Reply::new(200).header("x-ODD-answer", "1"));
    assert!(rig.ann.get("/").head.contains("\r\nx-ODD-answer: 1\r\n"));
    let odd = |request: Request| {
        request
            .header("x-ODD-case", "1")
            .header("X-Twice", "a")
            .header("X-Twice", "b")
    };
    let plain = rig.passes(odd(Request::post("/public").form("amount=5000")));
    let scored = rig.passes(odd(transfer("amount=0005")));
    for seen in [plain, scored, rig.releases(odd(transfer("amount=5000")))] {
        assert!(
            seen.head.contains("\r\nx-ODD-case: 1\r\n")
                && seen.head.contains("\r\nContent-Length: 11\r\n"),
            "{seen:?}"
        );
        assert_eq!(seen.headers("x-twice"), ["a", "b"]);
    }
}

#[test]
fn a_client_can_supply_none_of_the_gateways_headers_or_cookies() {
    let mut rig = Rig::new(BANK);
    let ours = [
        "Stepgate-Token",
        "Stepgate_Token",
        "stepgate.user",
        "STEPGATE-SCORE",
        "Stepgate~Decision",
        "X_Forwarded_For",
    ];
    let forged = |request| {
        ours.iter()
            .fold(request, |request: Request, name| {
                request.header(name, "forged")
            })
            .header("X_Own", "kept")
    };
    rig.ann.cookies.extend(
        [("stepgate_freshness", "forged"), ("a", "1")].map(|(a, b)| (a.to_owned(), b.to_owned())),
    );
    let (plain, scored) = (
        rig.passes(forged(Request::get("/public"))),
        rig.passes(forged(transfer("amount=5"))),
    );
    for seen in [plain, scored, rig.releases(forged(transfer("amount=5000")))] {
        assert!(!seen.head.contains("forged"), "{seen:?}");
        assert_eq!(
            (seen.header("x_own"), seen.headers("cookie")),
            (Some("kept"), vec!["a=1"])
        );
    }
}

#[test]
fn hop_by_hop_headers_go_before_scoring_and_ours_come_after() {
    let mut rig = Rig::new(BANK);
    let named =
        "close, X-Forwarded-For, Stepgate-Token, Stepgate-User, Host, Content-Length, X-Hop";
    let seen = rig.releases(
        transfer("amount=5000")
            .header("Connection", named)
            .header("X-Hop", "1")
            .header("Keep-Alive", "5"),
    );
    assert!(
        ["x-forwarded-for", "stepgate-token", "stepgate-user", "host"]
            .iter()
            .all(|name| seen.header(name).is_some())
    );
    assert_eq!(
        (
            seen.header("x-hop"),
            seen.header("keep-alive"),
            seen.text().as_str()
        ),
        (None, None, "amount=5000")
    );
    rig.stops(
        transfer("amount=5").header("Connection", "Content-Type"),
        415,
    );
    let with_cookie = Request::get("/")
        .header("Cookie", "a=1")
        .header("Connection", "Cookie");
    assert_eq!(rig.passes(with_cookie).header("cookie"), None);
    let to_http2 = Request::get("/")
        .header("Connection", "Upgrade, HTTP2-Settings")
        .header("Upgrade", "h2c");
    assert_eq!(rig.passes(to_http2).header("upgrade"), None);
}

#[test]
fn ambiguous_framing_never_hides_a_second_request() {
    let mut rig = Rig::new(BANK);
    let hidden = "0\r\n\r\nGET /export HTTP/1.1\r\nHost: app.test\r\n\r\n";
    let post = || Request::post("/public").body(hidden);
    for coding in ["gzip, chunked", "xchunked", "chunked, identity"] {
        rig.stops(post().header("Transfer-Encoding", coding), 400);
    }
    rig.stops(
        post()
            .header("Content-Length", "5")
            .header("Content-Length", "6"),
        400,
    );
    rig.ann.send(
        post()
            .header("Transfer-Encoding", "chunked")
            .header("Content-Length", &hidden.len().to_string()),
    );
    assert!(
        rig.app
            .requests()
            .iter()
            .all(|seen| seen.target == "/public" && seen.body.is_empty())
    );
    rig.stops(Request::new("CONNECT", "app.test"), 400);
}

#[test]
fn the_apps_cookies_stay_apart_and_in_order() {
    let mut rig = Rig::new(BANK);
    let cookies = [
        "z=1",
        "a=2; Expires=Wed, 21 Oct 2099 07:28:00 GMT",
        "m=3; HttpOnly",
    ];
    rig.app.answer(move |_| {
        cookies.iter().fold(Reply::new(200), |reply, line| {
            reply.header("Set-Cookie", line)
        })
    });
    assert_eq!(rig.ann.get("/public").headers("set-cookie"), cookies);
    let answer = rig.ann.post("/transfer", "amount=5");
    let lines = answer.headers("set-cookie");
    assert!(
        lines.len() == 4 && lines[..3] == cookies && lines[3].starts_with("stepgate_device="),
        "{lines:?}"
    );
}

#[test]
fn trailers_never_become_headers() {
    let mut rig = Rig::new(BANK);
    for target in ["/public", "/transfer"] {
        let request =
            Request::post(target).form("8\r\namount=5\r\n0\r\nStepgate-Token: forged\r\n\r\n");
        let seen = rig.passes(
            request
                .header("Transfer-Encoding", "chunked")
                .header("Trailer", "Stepgate-Token"),
        );
        assert!(seen.text() == "amount=5" && !(seen.head + &seen.trailers).contains("forged"));
    }
    let answer =
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 1\r\n\r\n";
    rig.app
        .answer(|_| Reply::raw(|stream| stream.get_mut().write_all(answer)));
    let answer = rig.ann.send(Request::get("/").header("TE", "trailers"));
    assert_eq!(
        (answer.text().as_str(), answer.header("x-sum")),
        ("ok", None)
    );
}

#[test]
fn large_heads_pass_up_to_a_limit_that_is_logged() {
    let mut rig = Rig::new(BANK);
    rig.app.answer(|_| {
        (0..120).fold(Reply::new(200), |reply, n| {
            reply.header("X-Many", &n.to_string())
        })
    });
    let cookie = |size| format!("a={}", "x".repeat(size));
    assert_eq!(
        rig.ann
            .send(Request::get("/").header("Cookie", &cookie(24 << 10)))
            .headers("x-many")
            .len(),
        120
    );
    assert!(
        rig.releases(Request::get("/export"))
            .header("stepgate-token")
            .unwrap()
            .len()
            < 1024
    );
    rig.stops(Request::get("/").header("Cookie", &cookie(66 << 10)), 431);
    rig.gateway.wait_for_log("--max-header-bytes");
}

#[test]
fn only_a_redirect_to_the_apps_own_address_is_rewritten() {
    let mut rig = Rig::new(BANK);
    let own = rig.app.url();
    rig.app
        .answer(|request| Reply::new(302).header("Location", request.header("x-to").unwrap()));
    let mut location = |to: &str| {
        rig.ann
            .send(Request::get("/").header("X-To", to))
            .header("location")
            .unwrap()
            .to_owned()
    };
    assert_eq!(
        location(&format!("{own}/home?a=1")),
        "http://app.test/home?a=1"
    );
    for other in [
        "/home".to_owned(),
        format!("{own}0/"),
        format!("https://other.test/?back={own}/"),
    ] {
        assert_eq!(location(&other), other);
    }
}

#[test]
fn the_clients_address_is_read_from_the_right_of_one_header() {
    let mut rig = Rig::new(BANK);
    let request = Request::get("/export")
        .header("Forwarded", "for=192.0.2.9")
        .header("X-Real-IP", "192.0.2.8");
    let request = request
        .header("X-Forwarded-For", "192.0.2.7, 203.0.113.5:4711")
        .header("X-Forwarded-For", "127.0.0.1");
    assert_eq!(rig.holds(request)["ip"], "203.0.113.5");
    let seen = rig.passes(Request::get("/").header("X-Forwarded-For", "203.0.113.5"));
    assert_eq!(seen.headers("x-forwarded-for"), ["203.0.113.5, 127.0.0.1"]);
}

#[test]
fn pipelined_requests_are_each_judged() {
    let rig = Rig::new(BANK);
    let requests = [
        Request::get("/a"),
        Request::get("/export"),
        transfer("amount=5"),
    ];
    let mut stream = rig.ann.connect().unwrap();
    stream
        .get_mut()
        .write_all(&requests.map(|request| rig.ann.bytes(&request)).concat())
        .unwrap();
    for status in [200, 401, 200] {
        Message::read_head(&mut stream)
            .unwrap()
            .expect(status)
            .read_body(&mut stream)
            .unwrap();
    }
    assert_eq!(rig.app.count(""), 2);
}

#[test]
fn apps_on_one_listener_share_nothing() {
    let (bank, shop) = (Mock::app(), Mock::app());
    let other = BANK
        .replace("app: bank", "app: shop")
        .replace("app.test", "shop.test")
        .replace("{upstream}", &shop.url());
    let gateway = Gateway::with(BANK)
        .upstream(&bank.url())
        .file("policies/shop.yml", other)
        .start();
    let mut rig = Rig::of(gateway, bank);
    let hold = rig.verified(Request::get("/export"));
    let mut at_shop = rig.ann.clone().with("Host", "shop.test");
    at_shop.release(&hold).expect(404);
    at_shop.get("/export").expect(403);
    at_shop.get("/public").expect(200);
    assert_eq!((rig.app.count(""), shop.count("")), (0, 1));
}
