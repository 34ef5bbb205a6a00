//! Fields written as a form, as JSON or as multipart, in plain and in doubtful ways.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};

use super::spellings::Dice;
use crate::support::Request;

pub(super) type Fields = [(String, String)];

const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";
const PARTS: &str = "multipart/form-data; boundary=b";
const TYPES: [&str; 9] = [
    FORM,
    JSON,
    "text/plain",
    "",
    "APPLICATION/JSON",
    "application/x-www-form-urlencoded,text/plain",
    "multipart/mixed; boundary=b",
    "multipart/form-data; boundary=\"b\"; boundary=c",
    "multipart/form-data; xboundary=c; BOUNDARY=b",
];
const CHARSETS: [&str; 6] = [
    "; charset=@",
    ";CHARSET=\"@\"",
    "; charset=utf-8; charset=@",
    "; charset*=utf-8''@",
    "; x=\"; charset=@;\"",
    "; charset =@",
];
const DISPOSITIONS: [&str; 14] = [
    "form-data; name=\"@\"",
    "form-data; name=@",
    "form-data;NAME='@'",
    "form-data; name=\"x\"; name=\"@\"",
    "form-data; name=\"@\"; name=\"x\"",
    "form-data; name=x; name*=utf-8''@",
    "form-data; name=\"@\"; filename=\"\"",
    "form-data; filename=\"; name=@;\"; name=x",
    "form-data;\r\n name=\"@\"",
    "attachment; name=\"@\"",
    "form-data; name=\"\\@\"",
    "form-data; name=\"x\"\r\nContent-Disposition: form-data; name=\"@\"",
    "form-data\r\nContent-ID: @",
    "form-data; name=\"@\"\r\nContent-Type: text/plain; charset=utf-8",
];

pub(super) fn form(dice: &mut Dice, fields: &Fields) -> String {
    let escape = |dice: &mut Dice, text: &str| -> String {
        let is_raw = dice.one_in(2);
        let byte = |byte: u8| match byte {
            b' ' if is_raw => "+".to_owned(),
            _ if byte.is_ascii_alphanumeric() || (is_raw && byte.is_ascii_graphic()) => {
                char::from(byte).into()
            }
            _ => format!("%{byte:02X}"),
        };
        text.bytes().map(byte).collect()
    };
    let pairs: Vec<_> = fields
        .iter()
        .map(|(name, value)| [name, value].map(|it| escape(dice, it)).join("="))
        .collect();
    pairs.join(dice.mostly(5, &["&", ";", "&&", "&+", "&amp;", "#&"]))
}

fn json(dice: &mut Dice, fields: &Fields) -> String {
    let member = |(name, value): &(String, String)| {
        let is_bare = value.parse::<f64>().is_ok() && dice.one_in(2);
        let value = if is_bare {
            value.clone()
        } else {
            serde_json::to_string(value).unwrap()
        };
        let keys: Vec<_> = name
            .trim_end_matches(']')
            .split('[')
            .map(|key| key.replace(']', ""))
            .collect();
        let nested = keys.iter().rev().fold(value, |inner, key| {
            let key = serde_json::to_string(key)
                .unwrap()
                .replace('a', dice.mostly(4, &["a", "\\u0061"]));
            format!("{{{key}:{inner}}}")
        });
        nested[1..nested.len() - 1].to_owned()
    };
    let members = fields.iter().map(member).collect::<Vec<_>>().join(",");
    let frames = [
        "{@}",
        "\u{feff}{@}",
        "\r\n {@}",
        "[{@}]",
        "{@,}",
        "{}{@}",
        "/**/{@}",
        "{\"x\":NaN,@}",
        "{\"__proto__\":{@}}",
    ];
    dice.mostly(4, &frames).replace('@', &members)
}

fn parts(dice: &mut Dice, fields: &Fields) -> String {
    let part = |(name, value): &(String, String)| {
        let line = dice.mostly(3, &DISPOSITIONS).replace('@', name);
        let (more, value) = match dice.below(20) {
            0 => (
                "\r\nContent-Transfer-Encoding: quoted-printable",
                value.replace('5', "=35"),
            ),
            1 => (
                "\r\nContent-Type: text/plain; charset=utf-16le",
                value.chars().flat_map(|c| [c, '\0']).collect(),
            ),
            _ => ("", value.clone()),
        };
        format!("--b\r\nContent-Disposition: {line}{more}\r\n\r\n{value}\r\n")
    };
    let all: String = fields.iter().map(part).collect();
    let body = dice
        .mostly(
            6,
            &["@--b--\r\n", "@", "x\r\n@--b--", "--b--\r\n@--b--\r\n"],
        )
        .replace('@', &all);
    body.replace("\r\n", dice.mostly(12, &["\r\n", "\n"]))
}

/// The text in a charset in which ASCII does not look like ASCII, and the charset's name.
fn recoded(dice: &mut Dice, text: &str) -> (Vec<u8>, &'static str) {
    let marked = format!("{}{text}", dice.pick(&["", "\u{feff}"]));
    match dice.below(5) {
        0 => (
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "utf-16le",
        ),
        1 => (
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            "utf-16be",
        ),
        2 => (
            marked
                .chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
            "utf-32le",
        ),
        3 => (
            marked
                .chars()
                .flat_map(|c| u32::from(c).to_be_bytes())
                .collect(),
            "utf-32be",
        ),
        _ => (text.replace('o', "+AG8-").into(), "utf-7"),
    }
}

fn compressed(coding: &str, body: &[u8]) -> Vec<u8> {
    if coding == "deflate" {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(body).unwrap();
        return encoder.finish().unwrap();
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(body).unwrap();
    encoder.finish().unwrap()
}

pub(super) fn attach(dice: &mut Dice, mut request: Request, fields: &Fields) -> Request {
    let (media, mut text) = match dice.below(5) {
        0 | 1 => (FORM, form(dice, fields)),
        2 | 3 => (JSON, json(dice, fields)),
        _ => (PARTS, parts(dice, fields)),
    };
    if dice.one_in(10) {
        text = dice.mark(&text);
    }
    let mut media = if dice.one_in(5) {
        dice.pick(&TYPES)
    } else {
        media
    }
    .to_owned();
    let (mut body, charset) = if dice.one_in(8) {
        recoded(dice, &text)
    } else {
        (text.into(), "")
    };
    if dice.one_in(if charset.is_empty() { 10 } else { 2 }) {
        let label = if charset.is_empty() {
            dice.pick(&["utf-8", "iso-8859-1"])
        } else {
            charset
        };
        media += &dice.pick(&CHARSETS).replace('@', label);
    }
    if dice.one_in(10) {
        let coding = dice.pick(&["gzip", "deflate", "GZIP", "x-gzip", "identity, gzip"]);
        // Two gzip members in a row are one stream to most decoders.
        let (start, end) = body.split_at(if dice.one_in(4) { body.len() / 2 } else { 0 });
        body = [start, end]
            .iter()
            .filter(|it| !it.is_empty())
            .flat_map(|it| compressed(coding, it))
            .collect();
        request = request.header("Content-Encoding", coding);
    }
    if media.is_empty() {
        request.body(body)
    } else {
        request.typed(&media, body)
    }
}
