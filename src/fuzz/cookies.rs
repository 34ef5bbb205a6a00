//! The input is `Cookie` lines. Unless we call them ambiguous, every parser finds our session.

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};

use super::{header_lines, unescape};
use crate::inspect::cookie::{self, CookieName, SetCookies};

const SESSION: &[u8] = b"my_sid";

pub(super) fn check(input: &[u8]) -> Option<()> {
    let headers = header_lines(&COOKIE, input)?;
    let [name, pattern] = ["my_sid", "my*d"].map(|name| CookieName::parse(name).unwrap());
    for name in [&name, &pattern] {
        check_removal(name, &headers);
    }
    let set = header_lines(&SET_COOKIE, input)?;
    for (cookie, value) in SetCookies::of(&set).values() {
        let Some(value) = value.filter(|_| name.is(cookie.name)) else {
            continue;
        };
        assert!(
            !value.is_empty() && sessions(&set_pairs(&set)).count() > 0,
            "a session was set from nowhere"
        );
    }
    // A split cookie is not the value that stands under its name.
    memchr::memmem::find(&cookie::plain(input), b"chunks")
        .is_none()
        .then_some(())?;
    let ours = name.value(&headers).ok()?.unwrap_or_default();
    for theirs in sessions(&headers) {
        assert_eq!(
            cookie::plain(theirs),
            ours,
            "an app finds another session in {headers:?}"
        );
    }
    Some(())
}

/// What a browser would send back.
fn set_pairs(set: &HeaderMap) -> HeaderMap {
    let pairs: Vec<_> = set
        .values()
        .filter_map(|line| line.as_bytes().split(|&byte| byte == b';').next())
        .collect();
    header_lines(&COOKIE, &pairs.join(&b'\n')).unwrap()
}

/// Each value whose name is the session's, once it is decoded, lowered and mangled as PHP does.
fn sessions(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let pieces = headers
        .values()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pieces.filter_map(|piece| {
        let (name, value) = piece.split_at(piece.iter().position(|&byte| byte == b'=')?);
        let mangle = |byte: &u8| {
            if b" .[+".contains(byte) {
                b'_'
            } else {
                byte.to_ascii_lowercase()
            }
        };
        let name = unescape(name.trim_ascii());
        let name = name.split(|&byte| byte == 0).next()?.trim_ascii_start();
        name.iter()
            .map(mangle)
            .eq(SESSION.iter().copied())
            .then(|| &value[1..])
    })
}

fn check_removal(name: &CookieName, headers: &HeaderMap) {
    let mut left = headers.clone();
    name.remove(&mut left);
    assert_eq!(name.value(&left), Ok(None), "{left:?} still has a session");
    assert_eq!(
        sessions(&left).next(),
        None,
        "an app still finds a session in {left:?}"
    );
    let named = |headers| {
        cookie::pairs(headers)
            .filter(|(name, _)| !name.is_empty())
            .collect::<Vec<_>>()
    };
    let before = named(headers);
    let after = named(&left);
    assert!(
        after.iter().all(|pair| before.contains(pair)),
        "{left:?} has a cookie that was not sent"
    );
    assert!(
        before == after || name.lookalikes(headers).next().is_some(),
        "{headers:?} lost another cookie"
    );
}
