//! From HTTP/2 to HTTP/1.1, by the sections of RFC 9113.

use super::frames::{Ending, Field, Frames, request};
use super::{HIDDEN, Pair, TARGETS};

impl Pair {
    #[track_caller]
    fn rejects(&self, fields: &[Field<'_>], body: &[&str]) {
        let ending = Frames::exchange(&self.gateway, fields, body);
        assert!(!matches!(ending, Ending::Passed(_)), "{fields:?}");
        assert_eq!(self.app.take_lines(), [""; 0], "{fields:?}");
    }

    /// Gives the one request that the app saw.
    #[track_caller]
    fn translates(&self, fields: &[Field<'_>], body: &[&str]) -> String {
        let ending = Frames::exchange(&self.gateway, fields, body);
        let seen = self.app.take_lines();
        assert!(
            matches!(ending, Ending::Passed(_)) && seen.len() == 1,
            "{fields:?}: {ending:?}, {seen:?}"
        );
        seen.concat()
    }
}

#[test]
fn data_frames_become_one_body_with_or_without_a_length() {
    let pair = Pair::start();
    for target in TARGETS {
        for more in [
            &[][..],
            &[("content-length", "8")],
            &[("content-length", "08"), ("content-length", "8")],
        ] {
            let seen = pair.translates(&request("POST", target, more), &["amo", "", "unt=5", ""]);
            assert_eq!(seen, format!("POST {target} amount=5"));
        }
    }
    Frames::exchange(
        &pair.gateway,
        &request("POST", "/public", &[("content-length", "")]),
        &[],
    );
    pair.app.take();
    assert_eq!(
        pair.translates(&request("GET", "/public", &[]), &[HIDDEN]),
        format!("GET /public {HIDDEN}")
    );
}

/// Section 8.1.1.
#[test]
fn a_length_that_differs_from_the_data_gives_the_app_no_surplus() {
    let (pair, longer) = (Pair::start(), format!("amount=5{HIDDEN}"));
    for target in TARGETS {
        let post = |lengths: &[&'static str]| {
            request(
                "POST",
                target,
                &lengths
                    .iter()
                    .map(|length| ("content-length", *length))
                    .collect::<Vec<_>>(),
            )
        };
        for lengths in [
            &["9"][..],
            &["7"],
            &["8", "0"],
            &["0", "8"],
            &["+8"],
            &["8, 8"],
            &["0x8"],
        ] {
            pair.rejects(&post(lengths), &["amount=5"]);
        }
        pair.rejects(&post(&["8"]), &[]);
        pair.rejects(&post(&["8"]), &[&longer]);
        pair.rejects(&post(&["8"]), &["amount=5", HIDDEN]);
        pair.rejects(&post(&["0"]), &[HIDDEN]);
    }
    assert_eq!(pair.statuses(""), [200]);
    assert_eq!(pair.app.take_lines(), ["GET /end "]);
}

/// Section 8.1.1. The requests in between give the gateway time to send what it has.
#[test]
fn all_the_declared_bytes_make_no_whole_request_until_the_stream_ends() {
    let pair = Pair::start();
    for (length, body) in [("8", "amount=5"), ("0", "")] {
        let mut frames = Frames::open(&pair.gateway);
        for stream in [1, 3, 5] {
            frames.headers(
                stream,
                &request("POST", "/public", &[("content-length", length)]),
                false,
            );
            frames.data(stream, body.as_bytes(), false);
        }
        for later in [7, 9] {
            frames.headers(later, &request("GET", "/next", &[]), true);
            assert_eq!(frames.ending(later), Ending::Passed("/next".to_owned()));
        }
        assert_eq!(pair.app.take_lines(), ["GET /next "; 2]);
        frames.reset(1, 0);
        frames.data(3, HIDDEN.as_bytes(), true);
        frames.data(5, b"", true);
        assert_eq!(frames.ending(5), Ending::Passed("/public".to_owned()));
        assert_eq!(pair.app.take_lines(), [format!("POST /public {body}")]);
    }
}

/// Section 8.1: only END_STREAM completes a request, whatever code a reset carries.
#[test]
fn a_reset_stream_is_never_a_whole_request() {
    let pair = Pair::start();
    let mut frames = Frames::open(&pair.gateway);
    let cases = TARGETS
        .into_iter()
        .flat_map(|target| [(target, 0), (target, 8)]);
    for ((target, code), stream) in cases.zip((1..).step_by(6)) {
        frames.headers(stream, &request("POST", target, &[]), false);
        frames.data(stream, b"amount=5", false);
        for later in [stream + 2, stream + 4] {
            frames.headers(later, &request("GET", "/next", &[]), true);
            assert_eq!(frames.ending(later), Ending::Passed("/next".to_owned()));
            if later == stream + 2 {
                frames.reset(stream, code);
            }
        }
    }
    assert_eq!(pair.app.take_lines(), ["GET /next "; 8]);
}

/// Sections 8.2.1 and 8.2.2.
#[test]
fn a_field_cannot_add_a_line_or_speak_for_the_connection() {
    let (pair, split) = (Pair::start(), format!("b\r\n\r\n{HIDDEN}"));
    let values = [&split, "b\nc: d", "b\rc", "b\0", " b", "b\t"].map(|value| ("a", value));
    let names = ["a\r\nb", "a: b", "a b", "a\"", "A", "", "\u{e4}", ":a"].map(|name| (name, "c"));
    let hops = [
        "transfer-encoding",
        "te",
        "connection",
        "upgrade",
        "keep-alive",
        "proxy-connection",
    ];
    for field in [&values[..], &names, &hops.map(|name| (name, "chunked"))].concat() {
        pair.rejects(&request("POST", "/public", &[field]), &["0\r\n\r\n"]);
    }
}

/// Sections 8.3 and 8.5.
#[test]
fn pseudo_headers_make_one_plain_request_line() {
    let pair = Pair::start();
    let with = |name: &str, value| {
        let fields = request("GET", "/public", &[]).into_iter();
        fields
            .filter_map(|field| {
                if field.0 == name {
                    Some((field.0, value?))
                } else {
                    Some(field)
                }
            })
            .collect::<Vec<_>>()
    };
    let paths = [
        "",
        "*",
        "export",
        "http://other.test/a",
        "app.test",
        "/a HTTP/1.1\r\nB: c",
        "/a b",
        "/a\tb",
    ];
    let methods = ["", "GET /export HTTP/1.1\r\nA:", "GET /export?", "CONNECT"];
    let hosts = [
        "",
        "other.test",
        "a@app.test",
        "app.test/export?",
        "app.test\r\nA: b",
    ];
    let schemes = ["http://app.test/export?", "a b"];
    for (name, values) in [
        (":path", &paths[..]),
        (":method", &methods),
        (":authority", &hosts),
        (":scheme", &schemes),
    ] {
        values
            .iter()
            .copied()
            .map(Some)
            .chain([None])
            .for_each(|value| pair.rejects(&with(name, value), &[]));
    }
    for field in [
        (":path", "/export"),
        (":status", "200"),
        (":protocol", "websocket"),
        ("host", "other.test"),
    ] {
        pair.rejects(&request("GET", "/public", &[field]), &[]);
        pair.rejects(
            &[&request("GET", "/public", &[])[..4], &[field]].concat(),
            &[],
        );
    }
    pair.rejects(&[(":method", "CONNECT"), (":authority", "app.test")], &[]);
    let by_host = [with(":authority", None), vec![("host", "app.test")]].concat();
    assert_eq!(pair.translates(&by_host, &[]), "GET /public ");
    assert_eq!(
        pair.translates(&request("OPTIONS", "*", &[]), &[]),
        "OPTIONS * "
    );
}

#[test]
fn http2_trailers_end_a_body_and_are_dropped() {
    let pair = Pair::start();
    for target in TARGETS {
        let mut frames = Frames::open(&pair.gateway);
        frames.headers(
            1,
            &request("POST", target, &[("trailer", "stepgate-user")]),
            false,
        );
        frames.data(1, b"amount=5", false);
        frames.headers(1, &[("stepgate-user", "bob")], true);
        assert_eq!(frames.ending(1), Ending::Passed(target.to_owned()));
        assert_eq!(pair.app.take_lines(), [format!("POST {target} amount=5")]);
    }
}
