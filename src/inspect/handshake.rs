//! The schemes of `Authorization` that sign in a connection and not a request: NTLM and Negotiate.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

/// How the names of the schemes begin, so that `Nego2` counts too.
const SCHEMES: [&[u8]; 3] = [b"ntlm", b"nego", b"kerberos"];

/// What follows the scheme, if that is one which signs in a connection.
pub(crate) fn token(value: &[u8]) -> Option<&[u8]> {
    let value = value.trim_ascii();
    let is_named = |scheme: &&[u8]| {
        value
            .get(..scheme.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    };
    if !SCHEMES.iter().any(is_named) {
        return None;
    }
    let token = value.splitn(2, u8::is_ascii_whitespace).nth(1);
    Some(token.unwrap_or_default().trim_ascii())
}

/// The line by which a request takes a step in a handshake.
pub(crate) fn step(headers: &HeaderMap) -> Option<&HeaderValue> {
    let mut lines = headers.get_all(AUTHORIZATION).iter();
    lines.find(|line| token(line.as_bytes()).is_some())
}

/// Removes every such line, and keeps those of other schemes.
pub(crate) fn remove_steps(headers: &mut HeaderMap) {
    let lines = headers.get_all(AUTHORIZATION).iter();
    let others: Vec<_> = lines
        .filter(|line| token(line.as_bytes()).is_none())
        .cloned()
        .collect();
    headers.remove(AUTHORIZATION);
    for line in others {
        headers.append(AUTHORIZATION, line);
    }
}
