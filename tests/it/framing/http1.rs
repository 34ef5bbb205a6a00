//! Requests in HTTP/1, by the sections of RFC 9112.

use std::io::{Read, Write};
use std::net::Shutdown;

use super::answers::{assert_unharmed, odd_answer, start};
use super::{HIDDEN, LINES, Pair, TARGETS, post};
use crate::support::{BANK, Message, Request};

const CHUNKED: &str = "Transfer-Encoding: chunked";

/// Section 6.3.
#[test]
fn a_length_that_is_invalid_or_in_conflict_ends_the_connection() {
    let pair = Pair::start();
    let lengths = [
        "",
        "-8",
        "+8",
        "0x8",
        "8.0",
        "8e0",
        "8 8",
        "8, 0",
        "8;a",
        "\u{b}8",
        "18446744073709551624",
    ];
    let lines = lengths.map(|length| format!("Content-Length: {length}"));
    let twice = [
        "Content-Length: 8\r\nContent-Length: 0",
        "Content-Length: 0\r\ncontent-length: 8",
    ];
    for target in TARGETS {
        for line in lines.iter().map(String::as_str).chain(twice) {
            pair.ends_at(&post(target, line, &format!("amount=5{HIDDEN}")));
        }
        let seen = pair.passes(&post(
            target,
            "Content-Length: 8\r\nContent-Length:\t8 ",
            "amount=5",
        ));
        assert_eq!(seen.text(), "amount=5");
        // Some parsers would read this as octal.
        assert_eq!(
            pair.passes(&post(target, "Content-Length: 010", "amount=5&a"))
                .text(),
            "amount=5&a"
        );
    }
}

/// Section 6.1.
#[test]
fn a_length_beside_chunks_is_dropped_and_nothing_is_read_after_them() {
    let pair = Pair::start();
    let body = format!("8\r\namount=5\r\n0\r\n\r\n{HIDDEN}");
    for (target, length) in TARGETS
        .into_iter()
        .flat_map(|target| [0, 3, body.len()].map(|it| (target, it)))
    {
        for lines in [
            format!("Content-Length: {length}\r\n{CHUNKED}"),
            format!("{CHUNKED}\r\nContent-Length: {length}"),
        ] {
            assert_eq!(
                pair.statuses(&post(target, &lines, &body)),
                [200],
                "{lines}"
            );
            assert_eq!(pair.app.take_lines(), [format!("POST {target} amount=5")]);
        }
    }
}

/// Sections 6.1 and 6.3.
#[test]
fn the_only_transfer_coding_is_chunked_once() {
    let pair = Pair::start();
    let coded = |target, coding| {
        post(
            target,
            &format!("Transfer-Encoding: {coding}"),
            "8\r\namount=5\r\n0\r\n\r\n",
        )
    };
    for target in TARGETS {
        let unframed = [
            "",
            "identity",
            "xchunked",
            "chunked, gzip",
            "\"chunked\"",
            "chunked;q=1",
            "chun\u{212a}ed",
        ];
        for coding in unframed
            .into_iter()
            .chain(["\u{b}chunked", "chunked\r\nTransfer-Encoding: identity"])
        {
            pair.ends_at(&coded(target, coding));
        }
        for coding in [
            "gzip, chunked",
            "chunked, chunked",
            ", chunked",
            "chunked\r\nTransfer-Encoding: chunked",
        ] {
            pair.refuses(&coded(target, coding), 400);
        }
        assert_eq!(pair.passes(&coded(target, "\tCHUNKED ")).text(), "amount=5");
    }
}

#[test]
fn a_header_that_only_resembles_a_length_or_hides_one_frames_nothing() {
    let pair = Pair::start();
    let length = format!("Content-Length: {}", HIDDEN.len());
    for line in [
        "Transfer_Encoding: chunked",
        "Content_Length: 0",
        "content.length: 0",
        "Connection: Content-Length",
    ] {
        let seen = pair.passes(&post("/public", &format!("{line}\r\n{length}"), HIDDEN));
        assert!(
            seen.text() == HIDDEN && !seen.head.contains(line),
            "{seen:?}"
        );
    }
}

/// Section 7.1.
#[test]
fn chunks_are_framed_anew_and_a_malformed_one_never_ends_a_request() {
    let pair = Pair::start();
    let sizes = [
        "",
        "0x8",
        "+8",
        "-8",
        " 8",
        "8_",
        "8 8",
        "10000000000000008",
        "8\n",
        "8;a\nb",
        "8;a\rb",
        "7",
        "9",
    ];
    let long = format!("8;{}", "x".repeat(20_000));
    let sized = sizes
        .into_iter()
        .chain([long.as_str()])
        .map(|size| format!("{size}\r\namount=5\r\n0\r\n\r\n"));
    let endings = [
        "\n0\r\n\r\n",
        "XX0\r\n\r\n",
        "\r\n0\n\n",
        "\r\n0\r\n\n",
        "\r\n0\r\nA: b\n\n",
        "\r\n0\r\nA b\r\n\r\n",
    ];
    for body in sized.chain(endings.map(|ending| format!("8\r\namount=5{ending}"))) {
        TARGETS
            .iter()
            .for_each(|target| pair.ends_at(&post(target, CHUNKED, &format!("{body}{HIDDEN}"))));
    }
    let odd = "007;a=\"b;c\";d\r\namount=\r\n1 \t;e\r\n5\r\n000;f\r\nContent-Length: 0\r\n\r\n";
    TARGETS
        .iter()
        .for_each(|target| assert_eq!(pair.passes(&post(target, CHUNKED, odd)).text(), "amount=5"));
}

/// Section 8.
#[test]
fn a_body_that_breaks_off_is_never_completed_for_the_app() {
    let pair = Pair::start();
    for target in TARGETS {
        for (line, body) in [
            ("Content-Length: 11", "amount=5"),
            (CHUNKED, "8\r\namount=5\r\n"),
        ] {
            let mut stream = pair.gateway.client().connect().unwrap();
            stream
                .get_mut()
                .write_all(post(target, line, body).as_bytes())
                .unwrap();
            stream.get_ref().shutdown(Shutdown::Write).unwrap();
            stream.read_to_end(&mut Vec::new()).unwrap();
            assert_eq!(
                pair.passes(&post(target, "Content-Length: 8", "amount=6"))
                    .text(),
                "amount=6"
            );
        }
    }
}

#[test]
fn a_broken_body_stays_broken_where_the_gateway_reads_it_and_would_go_on() {
    let pair = Pair::start();
    let body = "8\r\namount=5\r\nzz\r\n";
    for target in TARGETS {
        pair.ends_at(&post(
            target,
            &format!("Cookie: stepgate_release=a\r\n{CHUNKED}"),
            body,
        ));
    }
    pair.gateway.reload(&format!("{BANK}mode: shadow"));
    pair.ends_at(&post("/transfer", CHUNKED, body));
}

/// An app that does not expect such a body would read it as the next request.
#[test]
fn a_get_with_a_body_is_the_last_request_on_its_connection_to_the_app() {
    let (app, gateway) = start();
    for method in ["GET", "HEAD", "OPTIONS"] {
        let request = Request::new(method, "/odd")
            .header("Connection", "Upgrade")
            .header("Upgrade", "websocket");
        odd_answer(
            &app,
            &gateway,
            request.body(HIDDEN),
            "HTTP/1.1 204 No Content\r\n\r\n",
        )
        .unwrap()
        .expect(204);
        assert_eq!(
            (
                app.last().headers("connection"),
                app.last().header("upgrade")
            ),
            (vec!["close"], None)
        );
        assert_unharmed(&gateway, method);
    }
}

/// Sections 2.2, 3, 5.1 and 5.2.
#[test]
fn folded_lines_stray_white_space_and_control_bytes_are_refused() {
    let pair = Pair::start();
    let folded = [
        "A: b\r\n Content-Length: 8",
        "A: b\r\n\tc",
        "Transfer-Encoding:\r\n chunked",
        "A: b\n c",
    ];
    let spaced = [
        "Content-Length : 8",
        "Content-Length\t: 8",
        "Content Length: 8",
        ": 8",
        "Content-Length",
    ];
    let controls = [
        "A: b\rContent-Length: 8",
        "A: b\0",
        "A\0: b",
        "A: b\r\r",
        "\rA: b",
        "\u{e4}: b",
    ];
    for line in [&folded[..], &spaced, &controls].concat() {
        pair.ends_at(&post("/public", line, HIDDEN));
    }
    let firsts = [
        "GET  / HTTP/1.1",
        "GET\t/ HTTP/1.1",
        "GET / x HTTP/1.1",
        "GET /\r HTTP/1.1",
        " GET / HTTP/1.1",
    ];
    for first in firsts.into_iter().chain([
        "GET /",
        "GET / HTTP/1.1 ",
        "GET / http/1.1",
        "GET / HTTP/1.1\r\n A: b",
    ]) {
        pair.ends_at(&format!("{first}\r\n{LINES}\r\n"));
    }
}

/// Section 2.2 lets a recipient take a bare line feed for the end of a line.
#[test]
fn a_bare_line_feed_ends_a_line_and_never_reaches_the_app() {
    let pair = Pair::start();
    for target in TARGETS {
        let request = post(target, "A: b\nContent-Length: 8", "amount=5");
        for text in [
            request.replace("\r\n", "\n"),
            format!("\r\n{request}"),
            request,
        ] {
            let seen = pair.passes(&text);
            assert_eq!(
                (seen.header("a"), seen.text().as_str()),
                (Some("b"), "amount=5")
            );
        }
    }
    assert_eq!(
        pair.statuses(&format!("GET /public HTTP/1.1\r\n{LINES}A: b\n\n{HIDDEN}")),
        [200, 401, 200]
    );
}

/// Section 3.2.
#[test]
fn a_request_names_exactly_one_host() {
    let pair = Pair::start();
    let get = |target: &str, lines: &str| {
        format!("GET {target} HTTP/1.1\r\n{lines}X-Remote-User: ann\r\n\r\n")
    };
    for lines in [
        "",
        "Host: app.test\r\nHost: app.test\r\n",
        "Host: app.test\r\nhost: other.test\r\n",
    ] {
        pair.refuses(&get("/", lines), 400);
        pair.refuses(&get("http://app.test/", lines), 400);
    }
    for host in [
        "",
        "app.test, other.test",
        "app.test other.test",
        "a@app.test",
        "app.test/a",
        "app.test:80@a.test",
    ] {
        pair.refuses(&get("/", &format!("Host: {host}\r\n")), 421);
    }
}

/// Sections 3.2.1 to 3.2.4.
#[test]
fn a_target_reaches_the_app_as_a_path_or_as_the_asterisk_of_options() {
    let pair = Pair::start();
    let request = |first: &str| format!("{first} HTTP/1.1\r\n{LINES}\r\n");
    for (sent, seen) in [
        ("GET http://app.test/a?b", "/a?b"),
        ("GET http://app.test?b", "/?b"),
        ("OPTIONS *", "*"),
    ] {
        assert_eq!(pair.passes(&request(sent)).target, seen);
    }
    for first in [
        "GET http://app.test/export",
        "GET ftp://app.test/export",
        "GET /export#a",
    ] {
        pair.refuses(&request(first), 401);
    }
    let others = [
        "GET http://other.test/",
        "GET http://a@app.test/",
        "GET *",
        "GET export",
        "GET ?a",
        "GET */export",
    ];
    for first in others
        .into_iter()
        .chain(["CONNECT app.test", "CONNECT app.test:80", "CONNECT /"])
    {
        pair.refuses(&request(first), 400);
    }
}

/// Sections 6.1 and 9.3.
#[test]
fn http_1_0_has_no_chunks_and_stays_open_only_when_asked() {
    let pair = Pair::start();
    let old = |lines, body| post("/transfer", lines, body).replacen("HTTP/1.1", "HTTP/1.0", 1);
    pair.ends_at(&old(
        "Connection: keep-alive\r\nTransfer-Encoding: chunked",
        "0\r\n\r\n",
    ));
    pair.refuses("GET / HTTP/1.0\r\n\r\n", 400);
    assert_eq!(pair.statuses(&old("Content-Length: 8", "amount=5")), [200]);
    assert_eq!(pair.app.take_lines(), ["POST /transfer amount=5"]);
    assert_eq!(
        pair.passes(&old(
            "Connection: keep-alive\r\nContent-Length: 8",
            "amount=5"
        ))
        .text(),
        "amount=5"
    );
}

#[test]
fn a_body_stays_a_body_whatever_the_method_and_the_answer() {
    let pair = Pair::start();
    let sized = format!("Content-Length: {}\r\n\r\n{HIDDEN}", HIDDEN.len());
    let chunked = format!(
        "{CHUNKED}\r\n\r\n{:x}\r\n{HIDDEN}\r\n0\r\n\r\n",
        HIDDEN.len()
    );
    for rest in [sized, chunked] {
        for method in ["GET", "OPTIONS", "DELETE"] {
            assert_eq!(
                pair.passes(&format!("{method} /public HTTP/1.1\r\n{LINES}{rest}"))
                    .text(),
                HIDDEN
            );
        }
        for (target, host, status) in [
            ("/.stepgate/none", "app.test", 404),
            ("/", "other.test", 421),
        ] {
            let statuses =
                pair.statuses(&format!("POST {target} HTTP/1.1\r\nHost: {host}\r\n{rest}"));
            assert_eq!(
                (statuses, pair.app.take_lines()),
                (vec![status, 200], vec!["GET /end ".to_owned()])
            );
        }
    }
}

#[test]
fn what_follows_an_upgrade_that_did_not_happen_is_judged_as_a_request() {
    let pair = Pair::start();
    for (protocols, passed_on) in [
        ("websocket", Some("websocket")),
        ("h2c", None),
        ("websocket, h2c", None),
    ] {
        let lines = format!(
            "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: {protocols}\r\nHTTP2-Settings: AAQAAP__"
        );
        let offer = format!("GET /live HTTP/1.1\r\n{LINES}{lines}\r\n\r\n");
        assert_eq!(pair.statuses(&format!("{offer}{HIDDEN}")), [200, 401, 200]);
        let seen = pair.app.take();
        assert_eq!(
            (
                seen.len(),
                seen[0].header("upgrade"),
                seen[0].header("http2-settings")
            ),
            (2, passed_on, None)
        );

        let mut stream = pair.gateway.client().connect().unwrap();
        for (request, status) in [(offer.as_str(), 200), (HIDDEN, 401)] {
            stream.get_mut().write_all(request.as_bytes()).unwrap();
            Message::read_head(&mut stream)
                .unwrap()
                .expect(status)
                .read_body(&mut stream)
                .unwrap();
        }
        assert_eq!(pair.app.take_lines(), ["GET /live "]);
    }
}
