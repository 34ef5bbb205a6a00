//! `Content-Type`, `Content-Encoding` and the `key=value` parameters of such headers.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::Unreadable;
use super::decode::Charset;

/// What a route may declare about bodies whose `Content-Type` says nothing useful.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BodyType {
    Form,
    Json,
    /// Raw bytes, in which the app looks for no fields.
    Opaque,
}

impl BodyType {
    /// How such a body is parsed, if at all.
    pub(super) fn media(self) -> Option<Media> {
        match self {
            Self::Form => Some(Media::Form),
            Self::Json => Some(Media::Json),
            Self::Opaque => None,
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Media {
    Form,
    Json,
    Multipart {
        boundary: String,
    },
    /// No `Content-Type` at all. Rack reads such a body as a form.
    Untyped,
    Other,
}

impl Media {
    pub(super) fn of(headers: &HeaderMap) -> Result<(Self, Charset), Unreadable> {
        let mut lines = headers.get_all(CONTENT_TYPE).iter();
        let line = match (lines.next(), lines.next()) {
            (Some(line), None) if line == "application/x-www-form-urlencoded" => {
                return Ok((Self::Form, Charset::Utf8));
            }
            (Some(line), None) if line == "application/json" => {
                return Ok((Self::Json, Charset::Utf8));
            }
            (Some(line), None) => line.to_str().map_err(|_| Unreadable::MalformedType)?,
            (None, _) => "",
            (Some(_), Some(_)) => return Err(Unreadable::MalformedType),
        };
        let (essence, rest) = line.split_once(';').unwrap_or((line, ""));
        let essence = crate::util::text::fold(essence);
        if line.contains(',') || essence.contains([' ', '\t']) {
            return Err(Unreadable::MalformedType);
        }
        let parameters = parameters(rest).ok_or(Unreadable::MalformedType)?;
        let parameter = |key| {
            parameters
                .iter()
                .find(|(name, _)| name == key)
                .map(|pair| pair.1)
        };
        // Frameworks test these by prefix or by substring, so we do too.
        let media = match &*essence {
            "" => Self::Untyped,
            named if named.starts_with("application/x-www-form-urlencoded") => Self::Form,
            named if named.contains("/json") || named.contains("+json") => Self::Json,
            "text/x-json" => Self::Json,
            named if named.starts_with("multipart/") => {
                let is_ambiguous = rest.to_ascii_lowercase().matches("boundary=").count() != 1
                    || parameters
                        .iter()
                        .any(|(name, _)| name != "boundary" && name != "charset");
                if is_ambiguous {
                    return Err(Unreadable::MalformedType);
                }
                let boundary = parameter("boundary").filter(|text| is_boundary(text));
                Self::Multipart {
                    boundary: boundary.ok_or(Unreadable::MalformedType)?.to_owned(),
                }
            }
            _ => Self::Other,
        };
        match parameter("charset").map(Charset::named).transpose() {
            Err(_) if media == Self::Other => Ok((media, Charset::default())),
            charset => Ok((media, charset?.unwrap_or_default())),
        }
    }
}

/// RFC 2046, without the space and comma on which parsers disagree.
fn is_boundary(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"'()+_-./:=?*".contains(&byte);
    (1..=200).contains(&text.len()) && text.bytes().all(allowed)
}

/// Splits `a=1; b="x; y"` into lower-case names and unquoted values, with escapes left in place.
/// Returns `None` if a name repeats or the syntax is off.
pub(super) fn parameters(mut rest: &str) -> Option<Vec<(String, &str)>> {
    let mut found: Vec<(String, &str)> = Vec::new();
    loop {
        rest = rest.trim_start_matches([';', ' ', '\t']);
        if rest.is_empty() {
            return Some(found);
        }
        let (name, tail) = rest.split_once('=')?;
        let (value, tail) = match tail.strip_prefix('"') {
            Some(quoted) => {
                let mut escaped = false;
                let end = quoted.find(|c| {
                    let closes = c == '"' && !escaped;
                    escaped = c == '\\' && !escaped;
                    closes
                })?;
                (quoted.get(..end)?, quoted.get(end + 1..)?.trim_start())
            }
            None => {
                let (value, tail) = tail.split_at(tail.find(';').unwrap_or(tail.len()));
                let value = value.trim_end();
                if value.contains(['"', ' ', '\t']) {
                    return None;
                }
                (value, tail)
            }
        };
        let name = name.to_ascii_lowercase();
        let is_token = name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_*.".contains(&byte));
        let repeats = found.len() >= 16 || found.iter().any(|(known, _)| *known == name);
        if !is_token || repeats || !(tail.is_empty() || tail.starts_with(';')) {
            return None;
        }
        found.push((name, value));
        rest = tail;
    }
}

/// The body with its `Content-Encoding` undone. Borrowed if it has none.
pub(crate) fn inflate<'a>(
    headers: &HeaderMap,
    body: &'a [u8],
    max_bytes: usize,
) -> Result<Cow<'a, [u8]>, Unreadable> {
    let mut lines = headers.get_all(CONTENT_ENCODING).iter();
    let coding = match (lines.next(), lines.next()) {
        (None, _) => return Ok(Cow::Borrowed(body)),
        (Some(line), None) => line.as_bytes().trim_ascii().to_ascii_lowercase(),
        (Some(_), Some(_)) => return Err(Unreadable::Encoding),
    };
    let decoder: Box<dyn Read> = match coding.as_slice() {
        b"" | b"identity" => return Ok(Cow::Borrowed(body)),
        b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(body)),
        b"deflate" => Box::new(ZlibDecoder::new(body)),
        _ => return Err(Unreadable::Encoding),
    };
    let mut plain = Vec::new();
    let read = decoder.take(max_bytes as u64 + 1).read_to_end(&mut plain);
    let length = read.map_err(|_| Unreadable::Compression)?;
    if length > max_bytes {
        return Err(Unreadable::TooLarge(max_bytes));
    }
    Ok(Cow::Owned(plain))
}
