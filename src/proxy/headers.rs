//! The headers that a proxy must take out, rewrite or add.

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, Entry, HOST, LOCATION, TE, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use smallvec::SmallVec;

use super::{Fault, Peer};
use crate::inspect::client::X_FORWARDED_FOR;
use crate::inspect::name::{header_starts_with, same_header};

pub(crate) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub(super) const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

type Names = SmallVec<[HeaderName; 4]>;

/// A header value from text that the gateway made. Were it not a valid one, it would be empty.
pub(crate) fn value(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// Removes what concerns only the client's own connection, and what the peer may not claim.
///
/// This comes before anything reads the request, so that what is scored is what is sent.
pub(crate) fn clean_request(head: &mut Parts, peer: &Peer) -> Result<(), &'static str> {
    let mut doomed = hop_by_hop(&head.headers).ok_or("the only Transfer-Encoding accepted is chunked")?;
    let is_websocket = doomed.contains(&UPGRADE)
        && head.method == Method::GET
        && head.version == Version::HTTP_11
        && head.headers.get_all(UPGRADE).iter().all(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && head.headers.contains_key(UPGRADE);
    for name in head.headers.keys() {
        let text = name.as_str();
        let is_claim =
            header_starts_with(text, "x-forwarded-") || same_header(text, "x-real-ip") || text == "forwarded";
        // CGI gives `X_Forwarded_For` the same name as the real one, which a balancer may not know.
        let is_alias = || text.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-');
        let shadows_framing = || {
            ["content-type", "content-length", "content-encoding", "transfer-encoding"]
                .iter()
                .any(|real| same_header(text, real) && text != *real)
        };

        if (is_claim && (!peer.is_trusted || is_alias() || name == X_FORWARDED_HOST))
            || name == EXPECT
            || shadows_framing()
        {
            doomed.push(name.clone());
        }
    }
    for name in doomed.iter().filter(|name| **name != HOST && !(is_websocket && *name == UPGRADE)) {
        head.headers.remove(name);
    }
    if is_websocket {
        head.headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
    // An HTTP/2 request, or an absolute target, becomes a plain path with one `Host`.
    if let Some(authority) = head.uri.authority() {
        head.headers.insert(HOST, value(authority.as_str().to_owned()));
        let target = head.uri.path_and_query().map_or("/".to_owned(), ToString::to_string);
        head.uri = Uri::try_from(target).map_err(|_| "the request's target is malformed")?;
    }
    // Apps trust this one over `Host`, so it has to name the host whose policy applies.
    if let Some(host) = doomed.contains(&X_FORWARDED_HOST).then(|| head.headers.get(HOST).cloned()).flatten() {
        head.headers.insert(X_FORWARDED_HOST, host);
    }
    Ok(())
}

/// Tells the app who asked, and over which scheme.
pub(crate) fn add_forwarded(headers: &mut HeaderMap, peer: &Peer, is_https: bool) {
    match headers.entry(X_FORWARDED_FOR) {
        Entry::Occupied(mut lines) if peer.is_trusted => {
            let mut chain = Vec::with_capacity(lines.get().len() + 2 + peer.text.len());
            lines
                .iter()
                .for_each(|line| [line.as_bytes(), b", "].iter().for_each(|part| chain.extend_from_slice(part)));
            chain.extend_from_slice(peer.text.as_bytes());
            lines.insert(value(chain));
        }
        Entry::Occupied(mut lines) => drop(lines.insert(peer.text.clone())),
        Entry::Vacant(place) => drop(place.insert_entry(peer.text.clone())),
    }
    headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(if is_https { "https" } else { "http" }));
}

pub(super) fn clean_response(headers: &mut HeaderMap, own: &str, public: &str) -> Result<(), Fault> {
    for name in hop_by_hop(headers).ok_or(Fault::Protocol)? {
        if headers.remove(&name).is_some() && name == TRANSFER_ENCODING {
            headers.remove(CONTENT_LENGTH);
        }
    }
    if let Some(location) = headers.get_mut(LOCATION)
        && let Some((origin, rest)) = location.as_bytes().split_at_checked(own.len())
        && origin.eq_ignore_ascii_case(own.as_bytes())
        && matches!(rest, [] | [b'/' | b'?' | b'#', ..])
    {
        *location = value([public.as_bytes(), rest].concat());
    }
    Ok(())
}

/// RFC 9110, section 7.6.1. Nothing if the message has a transfer coding that we would lose.
fn hop_by_hop(headers: &HeaderMap) -> Option<Names> {
    let mut names = Names::new();
    for (name, line) in headers {
        if name == CONNECTION {
            let listed = line.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
            let listed = listed.filter(|word| !word.eq_ignore_ascii_case(b"keep-alive"));
            names.extend(listed.filter_map(|word| HeaderName::from_bytes(word).ok()));
        } else if name == TRANSFER_ENCODING {
            if names.contains(name) || !line.as_bytes().eq_ignore_ascii_case(b"chunked") {
                return None;
            }
        } else if name != UPGRADE
            && name != TE
            && !matches!(name.as_str(), "keep-alive" | "proxy-connection" | "proxy-authorization" | "http2-settings")
        {
            continue;
        }
        names.push(name.clone());
    }
    Some(names)
}
