//! A field that cannot be read with certainty is refused or held, and never taken to be absent.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

use crate::support::{BANK, HEAD, Request, Rig, reasons, transfer};

const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";

fn typed(media: &str, body: impl Into<Vec<u8>>) -> Request {
    Request::post("/transfer").typed(media, body)
}

/// Each part is what follows `form-data; ` in its head, and its content.
fn multipart(parts: &[(&str, &str)]) -> Request {
    let part = |(head, content): &(&str, &str)| {
        format!("--b\r\nContent-Disposition: form-data; {head}\r\n\r\n{content}\r\n")
    };
    typed(
        "multipart/form-data; boundary=b",
        parts.iter().map(part).collect::<String>() + "--b--\r\n",
    )
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn conflicting_values_are_refused_wherever_they_stand() {
    let mut rig = Rig::new(BANK);
    for request in [
        typed(JSON, r#"{"amount":1,"amount":5000}"#),
        typed(JSON, r#"{"amount":5000,"amount":1}"#),
        typed(JSON, r#"{"amount":1,"Amount":5000}"#),
        typed(JSON, r#"{"amount":1,"\u0061mount":5000}"#),
        typed(JSON, r#"{"amount":1,"amount":null}"#),
        transfer("amount=1&amount=5000"),
        transfer("amount=1&%61mount=5000"),
        transfer("amount=1&+AMOUNT=5000"),
        transfer("amount=1&note=x;amount=5000"),
        transfer("amount=1&amount%00x=5000"),
        Request::post("/transfer?amount=5000").form("amount=1"),
        Request::post("/transfer?amount=1").typed(JSON, r#"{"amount":5000}"#),
        multipart(&[("name=\"amount\"", "1"), ("name=amount", "5000")]),
    ] {
        rig.refuses(request, 400, "`amount` is given more than once");
    }
}

#[test]
fn ordinary_bodies_pass_unchanged() {
    let mut rig = Rig::new(BANK);
    let nested = r#"{"amount": 12.50, "tags": [], "items": [{"amount": 5000}], "note": "R&D; \"x\" 9", "n": null}"#;
    for (media, body) in [
        (
            FORM,
            &b"amount=999.99&tag=a&tag=b&tags[]=c&amount_due=5000&note=a%3Bb+%26+c;d&empty=&flag"[..],
        ),
        (FORM, b"note=100%&amount=0&name=Jos%E9"),
        (
            "Application/X-WWW-Form-Urlencoded; Charset=\"UTF-8\"",
            b"utf8=%E2%9C%93&amount=50.00",
        ),
        (
            "application/x-www-form-urlencoded; charset=ISO-8859-1",
            b"amount=5&note=caf\xe9",
        ),
        (
            "application/json; charset=windows-1252",
            b"{\"amount\":5,\"note\":\"\x80\"}",
        ),
        ("application/json;charset=utf-8", nested.as_bytes()),
        ("application/vnd.api+json", br#"{"amount":"5","x":1,"x":2}"#),
        (
            JSON,
            "\u{feff} {\"amount\":5e1,\"note\":\"\\ud83d\\ude00 é\"}\n".as_bytes(),
        ),
    ] {
        let seen = rig.passes(typed(media, body));
        assert_eq!(
            (seen.body.as_slice(), seen.header("content-type")),
            (body, Some(media))
        );
        assert_eq!(
            (seen.header("stepgate-user"), seen.header("stepgate-score")),
            (Some("ann"), Some("0"))
        );
    }
    rig.passes(Request::post("/transfer?amount=5").form("amount=5"));
    rig.passes(Request::post("/transfer?amount=5"));
    let chunked =
        transfer("4\r\namou\r\n4\r\nnt=5\r\n0\r\n\r\n").header("Transfer-Encoding", "chunked");
    assert_eq!(rig.passes(chunked).text(), "amount=5");
}

#[test]
fn an_amount_takes_its_riskiest_reading_and_is_shown_as_typed() {
    let mut rig = Rig::new(BANK);
    let large = [
        "1000", "5.000", "5,000", "1.234,56", "5e3", "%2B5000", "+5000", "5_000", "5+000", "5'000",
        "01000",
    ];
    let unclear = [
        "5000abc", "NaN", "-5000", "-1", "Infinity", "0x1388", "1e999", "", "%245000", "%D9%A5",
        "5%005000",
    ];
    for amount in large.into_iter().chain(unclear) {
        let hold = rig.holds(transfer(&format!("amount={amount}")));
        assert_eq!(reasons(&hold), ["large"], "{amount}");
        assert_eq!(
            hold["reasons"][0]["doubted"] == true,
            unclear.contains(&amount),
            "{amount}"
        );
    }
    for body in [
        "{}",
        r#"{"amount":null}"#,
        r#"{"amount":true}"#,
        r#"{"amount":1E3}"#,
        r#"{"x":{"amount":5}}"#,
    ] {
        rig.holds(typed(JSON, body));
    }
    rig.passes(typed(JSON, r#"{"amount":999.99999999999999999}"#));
    rig.passes(typed(JSON, r#"{"amount":5.000}"#));
    assert_eq!(
        rig.holds(transfer("amount=5,000&to_account=bo"))["description"],
        "Send 5,000 to bo"
    );
}

#[test]
fn a_declared_format_and_body_type_settle_the_reading() {
    let mut rig = Rig::new(&format!(
        r#"{HEAD}routes:
  - action: pay
    match: ['POST /transfer', 'POST /pay/{{sum}}']
    body: json
    fields: {{ sum: {{ type: amount, format: "1.234,56" }}, fee: {{ type: amount, from: extra.fee, default: 0 }} }}
    rules: [{{ name: large, when: fields.sum + fields.fee >= 1000, score: 75 }}]"#
    ));
    rig.passes(transfer("sum=5,000"));
    rig.holds(transfer("sum=5.000"));
    rig.passes(typed("text/plain", r#"{"sum":5}"#));
    rig.holds(typed("text/plain", r#"{"sum":5,"extra":{"fee":995}}"#));
    rig.holds(transfer("sum=5&extra[fee]=995"));
    rig.passes(Request::post("/pay/999"));
    rig.holds(Request::post("/pay/%31000"));
    rig.refuses(
        Request::post("/pay/5000").form("sum=5"),
        400,
        "more than once",
    );
}

#[test]
fn a_charset_or_type_that_could_hide_a_field_is_refused() {
    let mut rig = Rig::new(BANK);
    let body = r#"{"amount":5000}"#;
    let wide: Vec<_> = body.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (request, status, cause) in [
        (
            typed(&format!("{FORM}; charset=ibm037"), "amount=1"),
            415,
            "charset",
        ),
        (
            typed("application/json; charset=utf-16le", wide.clone()),
            415,
            "charset",
        ),
        (
            typed(JSON, [&[0xff, 0xfe], &wide[..]].concat()),
            415,
            "charset",
        ),
        (typed(JSON, wide), 415, "charset"),
        (transfer("amount=1&_charset_=ibm037"), 415, "charset"),
        (
            typed("application/json; charset=utf-8; charset=utf-7", body),
            415,
            "Content-Type",
        ),
        (
            typed("application/json, text/plain", body),
            415,
            "Content-Type",
        ),
        (
            typed(JSON, body).header("Content-Type", FORM),
            415,
            "Content-Type",
        ),
        (typed("text/plain", body), 415, "Content-Type"),
        (
            typed("application/xml", "<amount>5000</amount>"),
            415,
            "Content-Type",
        ),
        (
            Request::post("/transfer?amount=1").body(body),
            415,
            "Content-Type",
        ),
        (typed(JSON, r#"{"amount":1}{"amount":5000}"#), 400, "JSON"),
        (
            typed(JSON, r#"{"amount":1/*,"amount":5000*/}"#),
            400,
            "JSON",
        ),
        (typed(JSON, "amount=5000"), 400, "JSON"),
    ] {
        rig.refuses(request, status, cause);
    }
    rig.holds(typed("application/vnd.api+json", body));
    rig.holds(typed(FORM, body));
    rig.holds(typed(JSON, r#"{"amount":1,"x":"&amount=5000&"}"#));
}

#[test]
fn a_compressed_body_is_read_and_sent_on_as_it_came() {
    let mut rig = Rig::new(BANK);
    let coded = |coding, body: &[u8]| typed(JSON, body).header("Content-Encoding", coding);
    let (small, large) = (gzip(br#"{"amount":5}"#), gzip(br#"{"amount":5000}"#));
    assert_eq!(rig.passes(coded("gzip", &small)).body, small);
    let seen = rig.releases(coded("GZIP", &large));
    assert_eq!(
        (&seen.body, seen.header("content-encoding")),
        (&large, Some("GZIP"))
    );
    let mut deflated = ZlibEncoder::new(Vec::new(), Compression::fast());
    deflated.write_all(br#"{"amount":5000}"#).unwrap();
    rig.holds(coded("deflate", &deflated.finish().unwrap()));
    rig.refuses(
        coded("gzip", &gzip(&vec![b' '; 2 << 20])),
        413,
        "larger than",
    );
    rig.refuses(coded("gzip", &large[..20]), 400, "damaged");
    rig.refuses(coded("gzip, gzip", &gzip(&large)), 415, "Content-Encoding");
    rig.refuses(coded("br", &large), 415, "Content-Encoding");
}

#[test]
fn an_alias_counts_as_the_field_and_an_odd_shape_is_refused() {
    let mut rig = Rig::new(BANK);
    for pair in [
        "to.account=barred",
        "to+account=barred",
        "to[account=barred",
        "toAccount=barred",
        "to_account=+BARRED",
    ] {
        rig.refuses(transfer(&format!("amount=1&{pair}")), 403, "not allowed");
    }
    for request in [
        transfer("amount=1&to_account[]=barred"),
        transfer("amount[x]=5000"),
        typed(JSON, r#"{"amount":[5000]}"#),
        typed(JSON, r#"{"amount":{"value":5000}}"#),
        multipart(&[("name=\"amount\"; filename=\"a\"", "5000")]),
    ] {
        rig.refuses(request, 400, "a single value is expected");
    }
}

#[test]
fn reaching_a_limit_never_hides_a_field() {
    let mut rig = Rig::new(BANK);
    let filler = |count| {
        (0..count)
            .map(|number| format!("f{number}=1&"))
            .collect::<String>()
    };
    rig.holds(transfer(&(filler(2000) + "amount=5000")));
    rig.refuses(
        transfer(&(filler(10_000) + "amount=5000")),
        413,
        "more than 10000 fields",
    );
    let padded = format!("x={}&amount=5000", "y".repeat(1 << 20));
    rig.refuses(transfer(&padded), 413, "larger than 1048576 bytes");
    let chunked = transfer(&format!("{:x}\r\n{padded}\r\n0\r\n\r\n", padded.len()));
    rig.refuses(
        chunked.header("Transfer-Encoding", "chunked"),
        413,
        "larger than",
    );
    rig.refuses(
        typed(JSON, format!("{{\"x\":{}", "[".repeat(100_000))),
        400,
        "nested",
    );
}

#[test]
fn multipart_is_read_only_where_all_parsers_agree() {
    let mut rig = Rig::new(BANK);
    let amount = ("name=\"amount\"", "5");
    for file in [
        "it's.pdf",
        "a;b, c.pdf",
        "résumé (1).pdf",
        "my name.txt",
        "say \\\"hi\\\".txt",
        "",
    ] {
        rig.passes(multipart(&[
            amount,
            (
                &format!("name=\"doc\"; filename=\"{file}\""),
                "amount=5000\r\n--c",
            ),
        ]));
    }
    rig.holds(multipart(&[("name=amount", "5000")]));
    for head in [
        "name='amount'",
        "name=\"x\"; name=\"amount\"",
        "name=\"x\"; name*=UTF-8''amount",
        "name=\"am\\ount\"",
        "filename=\"; name=amount;\"; name=\"x\"",
        "name=\"x\"\r\nContent-Disposition: form-data; name=\"amount\"",
        "name=\"to_account\"\r\nContent-Transfer-Encoding: base64",
    ] {
        rig.refuses(multipart(&[amount, (head, "5000")]), 400, "multipart");
    }
    rig.refuses(
        multipart(&[
            amount,
            (
                "name=x",
                "\n--b\nContent-Disposition: form-data; name=amount\n\n5000",
            ),
        ]),
        400,
        "multipart",
    );
    rig.refuses(
        typed("multipart/form-data; boundary=b; boundary=c", "--b--"),
        415,
        "Content-Type",
    );
}

#[test]
fn a_route_that_reads_no_field_takes_any_body() {
    let mut rig = Rig::new(BANK);
    let request = Request::new("DELETE", "/account")
        .typed("application/xml; charset=ibm037", &b"\xff\x00<a>"[..]);
    assert_eq!(rig.releases(request).body, b"\xff\x00<a>");
}
