//! The input is a line of `Content-Type`, a line of query, and a body. Unless we refuse them, we
//! have every value that another parser finds for a field.

use std::io::Write;

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde_json::Value;

use super::{first_line, header_lines};
use crate::inspect::field::{Field, FieldValue, Kind, Reading};
use crate::inspect::name::FieldName;
use crate::inspect::params::{Bounds, Params};

const BOUNDS: Bounds = Bounds {
    bytes: 1 << 16,
    fields: 64,
    depth: 8,
};
const NAME: &str = "to";

pub(super) fn check(input: &[u8]) -> Option<()> {
    let (media, rest) = first_line(input);
    let (query, body) = first_line(rest);
    let mut headers = header_lines(&CONTENT_TYPE, media)?;
    let query = std::str::from_utf8(query).ok()?;
    let ours = read(&headers, query, body)?;
    assert!(!ours.readings.is_empty(), "a field has no reading");

    let media = String::from_utf8_lossy(media.trim_ascii());
    let essence = media.split(';').next()?.trim().to_ascii_lowercase();
    let in_body = match essence.as_str() {
        "application/x-www-form-urlencoded" => in_form(body),
        "application/json" => in_json(body).into_iter().collect(),
        "multipart/form-data" => in_parts(&media, body).unwrap_or_default(),
        _ => Vec::new(),
    };
    // Beyond ASCII, a text depends on the charset, which the other parsers here ignore.
    for theirs in in_form(query.as_bytes())
        .into_iter()
        .chain(in_body)
        .filter(|text| text.is_ascii())
    {
        let is_known = ours.typed.iter().any(|typed| is_same(&typed.text, &theirs));
        let is_given_up = !ours.typed.is_empty() && ours.readings.contains(&Reading::Unknown);
        assert!(
            is_known || is_given_up,
            "an app finds {theirs:?}, and we find {ours:?}"
        );
    }

    if !body.is_empty() && input.len().is_multiple_of(8) {
        let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        zipped.write_all(body).unwrap();
        headers.insert(CONTENT_ENCODING, "gzip".parse().unwrap());
        if let Some(inflated) = read(&headers, query, &zipped.finish().unwrap()) {
            let is_kept = ours
                .typed
                .iter()
                .all(|typed| inflated.typed.contains(typed));
            assert!(
                is_kept || inflated.readings.contains(&Reading::Unknown),
                "gzip hides some of {ours:?}"
            );
        }
    }
    Some(())
}

fn read(headers: &HeaderMap, query: &str, body: &[u8]) -> Option<FieldValue> {
    let mut params = Params::from_query(Some(query), BOUNDS).ok()?;
    params.read_body(headers, body, None).ok()?;
    params.require_whole().ok()?;
    assert!(
        params.names_and_texts().count() <= BOUNDS.fields,
        "more fields were kept than the bound allows"
    );
    let field = Field {
        name: NAME.into(),
        from: FieldName::new(NAME)?,
        kind: Kind::Text,
        format: None,
        default: None,
    };
    field.read(&params, [].iter()).ok()
}

/// A JSON number may be written in several ways.
fn is_same(ours: &str, theirs: &str) -> bool {
    ours == theirs || serde_json::from_str::<f64>(ours).is_ok_and(|ours| theirs.parse() == Ok(ours))
}

fn in_form(bytes: &[u8]) -> Vec<String> {
    url::form_urlencoded::parse(bytes)
        .filter(|(name, _)| name == NAME)
        .map(|(_, value)| value.into_owned())
        .collect()
}

fn in_json(body: &[u8]) -> Option<String> {
    match serde_json::from_slice::<Value>(body).ok()?.get(NAME)? {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

/// A careless parser: any line end will do, and it looks for the name without minding quotes.
fn in_parts(media: &str, body: &[u8]) -> Option<Vec<String>> {
    let boundary = media
        .split_once("boundary=")?
        .1
        .split(';')
        .next()?
        .trim()
        .trim_matches('"');
    let field = |part: &str| {
        let (head, content) = part
            .split_once("\r\n\r\n")
            .or_else(|| part.split_once("\n\n"))?;
        let line = head.lines().find(|line| {
            line.to_ascii_lowercase()
                .starts_with("content-disposition:")
        })?;
        let name = line
            .split(';')
            .filter_map(|piece| piece.trim().strip_prefix("name="))
            .next_back()?;
        let content = content
            .strip_suffix("\r\n")
            .or_else(|| content.strip_suffix('\n'))?;
        (name.trim_matches(['"', '\'']) == NAME).then(|| content.to_owned())
    };
    Some(
        String::from_utf8_lossy(body)
            .split(&format!("--{boundary}"))
            .skip(1)
            .filter_map(field)
            .collect(),
    )
}
