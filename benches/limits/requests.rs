//! Requests that grow in one direction each. All of them are scored and allowed.

use std::io::Write;

use crate::it::support::{Request, transfer};

pub(crate) const POLICY: &str = r#"version: 1
app: bank
public_url: http://app.test
upstream: {upstream}
identity: { whoami: { path: /me, session_cookie: sid, user_field: name } }
tiers: { high: { score: 75, verify: [totp] } }
routes:
  - action: transfer
    match: [POST /transfer, POST /deep/**]
    fields: { amount: { type: amount }, to: { type: text, default: "" } }
    rules:
      - { name: large, when: fields.amount >= 1000, score: 75 }
      - { name: barred, when: 'fields.to.contains("barred") || fields.to.matches("^[0-9]+$")', then: deny }
  - action: delete
    match: POST /transfer
    where: 'params("do").exists(x, x == "delete" || x in params("also"))'
    at_least: high
"#;
const FORM: &str = "application/x-www-form-urlencoded";

/// What grows, its largest size, and the request of a size.
type Input = (&'static str, usize, fn(usize) -> Request);

pub(crate) const ALL: [Input; 25] = [
    ("form fields", 9_990, |n| {
        form(&each(n, |i| format!("&f{i}=1")))
    }),
    ("repeats of a field that is read", 9_990, |n| {
        form(&"&to=a".repeat(n))
    }),
    ("values in a loop of `where`", 9_990, |n| {
        form(&each(n, |i| format!("&do={i}")))
    }),
    ("query fields", 9_990, |n| {
        Request::post(&format!("/transfer?{}", "a=1&".repeat(n))).form("amount=5")
    }),
    ("JSON members", 9_990, |n| {
        json(&each(n, |i| format!(r#","f{i}":{i}"#)))
    }),
    ("JSON items, 60 levels deep", 9_990, |n| {
        json(&format!(
            r#","a":{}{}0{}"#,
            "[".repeat(60),
            "0,".repeat(n),
            "]".repeat(60)
        ))
    }),
    ("multipart parts", 9_990, |n| {
        multipart(&each(n, |i| part(&format!("name=f{i}"), "1")))
    }),
    ("form bytes", 8_000_000, |n| {
        form(&format!("&pad={}", "x".repeat(n)))
    }),
    ("form bytes in a field that is read", 8_000_000, |n| {
        form(&format!("&to={}", "X%C3%A4+".repeat(n / 8)))
    }),
    ("form bytes in names", 5_000_000, |n| {
        form(&format!("&{}=1", "\u{e4}".repeat(2000)).repeat(n / 4000))
    }),
    ("form bytes of separators", 8_000_000, |n| {
        form(&"&".repeat(n))
    }),
    ("JSON bytes of escapes", 8_000_000, |n| {
        json(&format!(r#","pad":"{}""#, r"\u00e4\n".repeat(n / 8)))
    }),
    ("file bytes like a boundary", 8_000_000, |n| {
        multipart(&part("name=f; filename=f", &"\r\n--boun".repeat(n / 8)))
    }),
    ("inflated bytes", 8_000_000, |n| {
        gzipped(&[&format!("amount=5&pad={}", "x".repeat(n))])
    }),
    ("inflated bytes in names", 5_000_000, |n| {
        gzipped(&[&format!(
            "amount=5{}",
            format!("&{}=1", "\u{e4}".repeat(2000)).repeat(n / 4000)
        )])
    }),
    ("inflated bytes in a field that is read", 8_000_000, |n| {
        gzipped(&[&format!("amount=5&to={}", "\u{e4}".repeat(n / 2))])
    }),
    ("JSON items under a long key", 2_500, |n| {
        json(&format!(
            r#","{}":[{}0]"#,
            "\u{e4}".repeat(1000),
            "0,".repeat(n)
        ))
    }),
    ("gzip members", 10_000, |n| {
        gzipped(&[vec!["amount=5&pad="], vec!["x"; n]].concat())
    }),
    ("chunks", 100_000, |n| chunked(&"1\r\nx\r\n".repeat(n))),
    ("header lines", 250, |n| {
        (0..n).fold(form(""), |request, i| {
            request.header(&format!("X-{i}"), "1")
        })
    }),
    ("names in `Connection`", 8_000, |n| {
        form("").header("Connection", &each(n, |i| format!("h{i},")))
    }),
    ("cookies", 6_000, |n| {
        form("").header(
            "Cookie",
            &(each(n, |i| format!("c{i}=1; ")) + "sid=a; stepgate_a=1"),
        )
    }),
    ("forwarded addresses", 6_000, |n| {
        form("").header("X-Forwarded-For", &("127.0.0.1,".repeat(n) + "127.0.0.1"))
    }),
    ("path segments", 30_000, |n| {
        Request::post(&format!("/deep{}", "/a".repeat(n))).form("amount=5")
    }),
    ("path segments to tidy", 1_000, |n| {
        Request::post(&format!("/deep{}", "/a/..//%62".repeat(n))).form("amount=5")
    }),
];

pub(crate) fn each(count: usize, text: impl Fn(usize) -> String) -> String {
    (0..count).map(text).collect()
}

fn form(more: &str) -> Request {
    transfer(&format!("amount=5{more}"))
}

fn json(more: &str) -> Request {
    Request::post("/transfer").typed("application/json", format!(r#"{{"amount":5{more}}}"#))
}

fn part(parameters: &str, content: &str) -> String {
    format!("--boundary\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{content}\r\n")
}

fn multipart(more: &str) -> Request {
    let body = part("name=amount", "5") + more + "--boundary--";
    Request::post("/transfer").typed("multipart/form-data; boundary=boundary", body)
}

fn gzipped(members: &[&str]) -> Request {
    let pack = |member: &&str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(member.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let body: Vec<_> = members.iter().flat_map(pack).collect();
    Request::post("/transfer")
        .typed(FORM, body)
        .header("Content-Encoding", "gzip")
}

fn chunked(more: &str) -> Request {
    transfer(&format!("d\r\namount=5&pad=\r\n{more}0\r\n\r\n"))
        .header("Transfer-Encoding", "chunked")
}
