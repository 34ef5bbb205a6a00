//! The headers that a proxy must take out, rewrite or add.

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_LOCATION, Entry, HOST, LOCATION, REFRESH,
    TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use smallvec::SmallVec;

use super::{Fault, Peer, urls};
use crate::inspect::client::X_FORWARDED_FOR;
use crate::inspect::name::{header_starts_with, same_header};
use crate::util::upstream::Server;

pub(crate) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub(super) const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

const FRAMING: [&str; 4] = [
    "content-type",
    "content-length",
    "content-encoding",
    "transfer-encoding",
];

type Names = SmallVec<[HeaderName; 4]>;

/// A header value from text that the gateway made. Were it not a valid one, it would be empty.
pub(crate) fn value(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// As [`value`], for text that is only borrowed.
pub(crate) fn copied(text: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(text).unwrap_or(HeaderValue::from_static(""))
}

/// Removes what concerns only the client's own connection, and what the peer may not claim.
///
/// This comes before anything reads the request, so that what is scored is what is sent.
pub(crate) fn clean_request(head: &mut Parts, peer: &Peer) -> Result<(), &'static str> {
    let mut to_remove = Names::new();
    let mut has_length = false;
    for name in head.headers.keys() {
        has_length |= name == CONTENT_LENGTH;
        if is_hop_by_hop(name) || is_forbidden(name.as_str(), peer) {
            mark_for_removal(name, &head.headers, &mut to_remove)
                .ok_or("the only Transfer-Encoding accepted is chunked")?;
        }
    }
    if has_length {
        normalise_length(&mut head.headers).ok_or("Content-Length is not one number")?;
    }
    // An HTTP/2 request, or an absolute target, becomes a plain path with one `Host`.
    if let Some(authority) = head.uri.authority() {
        head.headers
            .insert(HOST, copied(authority.as_str().as_bytes()));
        head.uri = match head.uri.path_and_query() {
            Some(target) if target.as_str().starts_with('/') => target.clone().into(),
            target => Uri::try_from(target.map_or("/".to_owned(), ToString::to_string))
                .map_err(|_| "the request's target is malformed")?,
        };
    }
    if !to_remove.is_empty() {
        remove_from_request(head, &to_remove);
    }
    Ok(())
}

fn remove_from_request(head: &mut Parts, to_remove: &Names) {
    let is_websocket = to_remove.contains(&UPGRADE)
        && head.method == Method::GET
        && head.version == Version::HTTP_11
        && head
            .headers
            .get_all(UPGRADE)
            .iter()
            .all(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && head.headers.contains_key(UPGRADE);
    for name in to_remove
        .iter()
        .filter(|name| **name != HOST && !(is_websocket && *name == UPGRADE))
    {
        head.headers.remove(name);
    }
    if is_websocket {
        head.headers
            .insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    // Apps trust this one over `Host`, so it has to name the host whose policy applies.
    if to_remove.contains(&X_FORWARDED_HOST)
        && let Some(host) = head.headers.get(HOST).cloned()
    {
        head.headers.insert(X_FORWARDED_HOST, host);
    }
}

fn is_forbidden(name: &str, peer: &Peer) -> bool {
    // CGI gives `X_Forwarded_For` the same name as the real one, which a balancer may not know.
    let is_alias = || {
        name.bytes()
            .any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-')
    };
    match name.as_bytes() {
        b"x-forwarded-for" | b"x-forwarded-proto" | b"x-real-ip" | b"forwarded" => !peer.is_trusted,
        b"x-forwarded-host" | b"expect" => true,
        [b'x', ..]
            if header_starts_with(name, "x-forwarded-") || same_header(name, "x-real-ip") =>
        {
            !peer.is_trusted || is_alias()
        }
        [b'c' | b't', ..] => FRAMING
            .iter()
            .any(|real| name != *real && same_header(name, real)),
        _ => false,
    }
}

/// Tells the app who asked, and over which scheme.
pub(crate) fn add_forwarded(headers: &mut HeaderMap, peer: &Peer, is_https: bool) {
    match headers.entry(X_FORWARDED_FOR) {
        Entry::Occupied(mut lines) if peer.is_trusted => {
            let mut chain = SmallVec::<[u8; 128]>::new();
            for line in &lines {
                chain.extend_from_slice(line.as_bytes());
                chain.extend_from_slice(b", ");
            }
            chain.extend_from_slice(peer.forwarded_for.as_bytes());
            lines.insert(copied(&chain));
        }
        Entry::Occupied(mut lines) => {
            lines.insert(peer.forwarded_for.clone());
        }
        Entry::Vacant(entry) => {
            entry.insert_entry(peer.forwarded_for.clone());
        }
    }
    let scheme = if is_https {
        const { HeaderValue::from_static("https") }
    } else {
        const { HeaderValue::from_static("http") }
    };
    headers.insert(X_FORWARDED_PROTO, scheme);
}

pub(super) fn clean_response(
    headers: &mut HeaderMap,
    servers: &[Server],
    public: &str,
) -> Result<(), Fault> {
    let mut to_remove = Names::new();
    let mut has_url = false;
    for name in headers.keys() {
        has_url |= name == LOCATION || name == CONTENT_LOCATION || name == REFRESH;
        if is_hop_by_hop(name) {
            mark_for_removal(name, headers, &mut to_remove).ok_or(Fault::Protocol)?;
        }
    }
    for name in &to_remove {
        let removed = headers.remove(name);
        if removed.is_some() && name == TRANSFER_ENCODING {
            headers.remove(CONTENT_LENGTH);
        }
    }
    normalise_length(headers).ok_or(Fault::Protocol)?;
    if has_url {
        urls::publish(headers, servers, public);
    }
    Ok(())
}

/// Whether the connection certainly stays open after this message.
pub(super) fn is_keep_alive(version: Version, headers: &HeaderMap) -> bool {
    let says_keep_alive = |line: &HeaderValue| line.as_bytes().eq_ignore_ascii_case(b"keep-alive");
    version == Version::HTTP_11 && headers.get_all(CONNECTION).iter().all(says_keep_alive)
}

/// RFC 9110, section 7.6.1.
fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "transfer-encoding"
            | "upgrade"
            | "te"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authorization"
            | "http2-settings"
    )
}

/// Adds a header to `to_remove`, with any headers that it lists. `None` for a transfer coding other
/// than `chunked`, which would be lost by removing the header.
fn mark_for_removal(name: &HeaderName, headers: &HeaderMap, to_remove: &mut Names) -> Option<()> {
    if name == CONNECTION {
        for line in headers
            .get_all(CONNECTION)
            .iter()
            .filter(|line| *line != "keep-alive")
        {
            let listed = line
                .as_bytes()
                .split(|&byte| byte == b',')
                .map(<[u8]>::trim_ascii);
            to_remove.extend(listed.filter_map(|word| HeaderName::from_bytes(word).ok()));
        }
    } else if name == TRANSFER_ENCODING {
        let mut lines = headers.get_all(TRANSFER_ENCODING).iter();
        let first = lines.next()?;
        if !first.as_bytes().eq_ignore_ascii_case(b"chunked") || lines.next().is_some() {
            return None;
        }
    }
    to_remove.push(name.clone());
    Some(())
}

/// Makes `Content-Length` one line in plain decimal, since parsers differ on `010` and on `2, 2`.
/// `None` if its values are not all the same number.
fn normalise_length(headers: &mut HeaderMap) -> Option<()> {
    let mut lines = headers
        .get_all(CONTENT_LENGTH)
        .iter()
        .map(HeaderValue::as_bytes);
    match (lines.next(), lines.next()) {
        (None | Some(b"0"), None) => return Some(()),
        (Some(digits @ [b'1'..=b'9', ..]), None) if digits.iter().all(u8::is_ascii_digit) => {
            return Some(());
        }
        _ => {}
    }
    let words = headers
        .get_all(CONTENT_LENGTH)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let numbers = words.map(<[u8]>::trim_ascii).map(|word| {
        if !word.iter().all(u8::is_ascii_digit) {
            return None;
        }
        std::str::from_utf8(word).ok()?.parse::<u64>().ok()
    });
    let length = numbers.reduce(|a, b| if a == b { a } else { None })??;
    headers.insert(CONTENT_LENGTH, length.into());
    Some(())
}
