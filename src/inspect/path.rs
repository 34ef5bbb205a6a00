//! The paths that an app might take a request's path to mean.
//!
//! Servers and frameworks each normalise a path in a few ways, in an order of their own, and a
//! request may cross several of them. [`STEPS`] lists the ways; the readings are everything that
//! any sequence of them can reach. A newly learned quirk is one more step, and combines with the
//! rest.

use std::borrow::Cow;
use std::collections::BTreeSet;

use http::HeaderMap;
use smallvec::SmallVec;
use unicode_normalization::UnicodeNormalization;

use super::decode::{has_wide_escape, standard_decode};
use super::{Unreadable, name, percent_decode};
use crate::util::text;

const MAX_READINGS: usize = 256;
const MAX_BYTES: usize = 256 << 10;

/// Headers in which IIS rewriting, Symfony and Zend take the real path to be.
const OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Returns the normalised path, or `None` if the step does not apply.
type Step = fn(&[u8]) -> Option<Vec<u8>>;

const STEPS: [Step; 12] = [
    decode,
    decode_but_slashes,
    decode_wide,
    replace_backslashes,
    drop_parameters,
    merge_slashes,
    resolve_dots,
    cut_at_terminator,
    drop_blanks,
    trim_segments,
    normalise_unicode,
    drop_authority,
];

pub(crate) type Readings<'a> = SmallVec<[Cow<'a, [u8]>; 2]>;

/// Every reading of `path`, the literal one first.
pub(crate) fn readings<'a>(
    path: &'a str,
    headers: &'a HeaderMap,
) -> Result<Readings<'a>, Unreadable> {
    let mut found = Readings::new();
    found.push(Cow::Borrowed(path.as_bytes()));
    for other in overrides(headers) {
        found.push(Cow::Borrowed(other));
    }
    let mut next = 0;
    let mut bytes = 0;
    while let Some(reading) = found.get(next) {
        next += 1;
        if is_plain(reading) {
            continue;
        }
        for normalised in STEPS.map(|step| step(reading)).into_iter().flatten() {
            if !found.iter().any(|known| **known == *normalised) {
                bytes += normalised.len();
                found.push(Cow::Owned(normalised));
            }
        }
        if found.len() > MAX_READINGS || bytes > MAX_BYTES {
            return Err(Unreadable::Path);
        }
    }
    Ok(found)
}

/// The readings as texts. The router looks past case and a closing slash by itself, and a
/// condition does not, so here those are readings too.
pub(crate) fn texts(path: &str, headers: &HeaderMap) -> Result<BTreeSet<String>, Unreadable> {
    let mut texts = BTreeSet::new();
    for reading in readings(path, headers)? {
        let reading = String::from_utf8_lossy(&reading);
        for cased in [&*reading, &text::fold(&reading)] {
            let bare = cased.strip_suffix('/').filter(|bare| !bare.is_empty());
            texts.extend(bare.map(str::to_owned));
            texts.insert(cased.to_owned());
        }
    }
    Ok(texts)
}

/// Other paths that the request's headers ask for.
pub(crate) fn overrides(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    name::header_values(headers, &OVERRIDES)
}

/// Whether no step can change the path, which is so for nearly all traffic.
fn is_plain(path: &[u8]) -> bool {
    let mut before = 0;
    for &byte in path {
        match byte {
            b'/' if matches!(before, b'/' | b'.') => return false,
            b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'/' | b'.' | b'-' | b'_' | b'~' | b',' => {}
            _ => return false,
        }
        before = byte;
    }
    before != b'.'
}

pub(super) fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
}

fn each_segment(path: &[u8], normalise: fn(&[u8]) -> &[u8]) -> Option<Vec<u8>> {
    Some(
        segments(path)
            .map(normalise)
            .collect::<Vec<_>>()
            .join(&b'/'),
    )
}

pub(super) fn before<'a>(bytes: &'a [u8], stops: &[u8]) -> &'a [u8] {
    bytes
        .split(|byte| stops.contains(byte))
        .next()
        .unwrap_or(bytes)
}

fn decode(path: &[u8]) -> Option<Vec<u8>> {
    path.contains(&b'%')
        .then(|| standard_decode(path).into_owned())
}

/// Browsers' URL parser, and Node's, take `%2e%2e` for `..` while `%2f` is still part of a name.
fn decode_but_slashes(path: &[u8]) -> Option<Vec<u8>> {
    let find_slash = |bytes: &[u8]| {
        bytes
            .windows(3)
            .position(|escape| escape.eq_ignore_ascii_case(b"%2f"))
    };
    // Without an encoded slash, `decode` gives the same reading.
    find_slash(path)?;
    let mut rest = path;
    let mut decoded = Vec::new();
    while let Some(at) = find_slash(rest) {
        decoded.extend(standard_decode(rest.split_at(at).0).iter().chain(b"%2f"));
        rest = rest.split_at(at + 3).1;
    }
    Some([&*decoded, &standard_decode(rest)].concat())
}

fn decode_wide(path: &[u8]) -> Option<Vec<u8>> {
    has_wide_escape(path).then(|| percent_decode(path).into_owned())
}

fn replace_backslashes(path: &[u8]) -> Option<Vec<u8>> {
    let replace = |&byte: &u8| if byte == b'\\' { b'/' } else { byte };
    path.contains(&b'\\')
        .then(|| path.iter().map(replace).collect())
}

/// Servlet containers drop `;jsessionid=…` and its like from each segment.
fn drop_parameters(path: &[u8]) -> Option<Vec<u8>> {
    if !path.contains(&b';') {
        return None;
    }
    each_segment(path, |segment| before(segment, b";"))
}

fn merge_slashes(path: &[u8]) -> Option<Vec<u8>> {
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
    Some(merged)
}

/// RFC 3986, section 5.2.4.
fn resolve_dots(path: &[u8]) -> Option<Vec<u8>> {
    let mut kept: Vec<&[u8]> = vec![b""];
    for segment in segments(path.strip_prefix(b"/").unwrap_or(path)) {
        match segment {
            b"." => {}
            b".." => kept.truncate(kept.len().saturating_sub(1).max(1)),
            _ => kept.push(segment),
        }
    }
    Some(kept.join(&b'/'))
}

/// A decoded path that is parsed again, or handed to C, ends at the first of these.
fn cut_at_terminator(path: &[u8]) -> Option<Vec<u8>> {
    Some(before(path, b"?#;\0\r\n").to_vec())
}

/// The WHATWG URL parser removes tabs and line ends wherever they stand.
fn drop_blanks(path: &[u8]) -> Option<Vec<u8>> {
    Some(
        path.iter()
            .copied()
            .filter(|byte| !b"\t\r\n".contains(byte))
            .collect(),
    )
}

/// Routers trim white space, and Windows ignores trailing dots and a stream name.
fn trim_segments(path: &[u8]) -> Option<Vec<u8>> {
    each_segment(path, |mut segment| {
        if let Some(stream) = memchr::memmem::find(segment, b"::") {
            segment = segment.split_at(stream).0;
        }
        while let [0..=b' ' | b'+', rest @ ..] | [rest @ .., 0..=b' ' | b'+'] = segment {
            segment = rest;
        }
        while let [rest @ .., b'.'] = segment
            && segment != b"."
            && segment != b".."
        {
            segment = rest;
        }
        segment
    })
}

/// Compatibility forms such as `／`, overlong UTF-8, and bytes that a lenient decoder drops.
fn normalise_unicode(path: &[u8]) -> Option<Vec<u8>> {
    if path.is_ascii() {
        return None;
    }
    let mut short = Vec::with_capacity(path.len());
    let mut rest = path;
    while let Some((&first, tail)) = rest.split_first() {
        let (byte, after) = match rest {
            [high @ (0xc0 | 0xc1), low, after @ ..]
            | [0xe0, high @ (0x80 | 0x81), low, after @ ..] => {
                ((high & 1) << 6 | low & 0x3f, after)
            }
            _ => (first, tail),
        };
        short.push(byte);
        rest = after;
    }
    let valid = short.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
    Some(valid.nfkc().collect::<String>().into_bytes())
}

/// `new URL(target, base)` takes `//host/path`, and of course `http://host/path`, to name a host.
fn drop_authority(path: &[u8]) -> Option<Vec<u8>> {
    let start = path.iter().position(|&byte| byte == b'/')?;
    let mut rest = path.get(start..)?.strip_prefix(b"//")?;
    while let [b'/', tail @ ..] = rest {
        rest = tail;
    }
    Some(
        memchr::memchr(b'/', rest)
            .map_or(b"/".as_slice(), |slash| rest.split_at(slash).1)
            .to_vec(),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_fast_path_hides_no_reading(path in "/[a-cA./_~,-]{0,12}") {
            let named = |path: &[u8]| -> Vec<Vec<u8>> {
                segments(path).filter(|segment| !segment.is_empty()).map(<[u8]>::to_vec).collect()
            };
            if is_plain(path.as_bytes()) {
                for normalised in STEPS.iter().filter_map(|step| step(path.as_bytes())) {
                    prop_assert_eq!(named(&normalised), named(path.as_bytes()));
                }
            }
        }
    }

    #[test]
    fn encoded_dots_may_undo_a_segment_that_has_an_encoded_slash() {
        let none = HeaderMap::new();
        assert!(
            readings("/a%2Fb/%2E./export", &none)
                .unwrap()
                .contains(&Cow::Borrowed(b"/export"))
        );
    }

    #[test]
    fn endless_layers_of_encoding_are_refused() {
        let path = format!("/%{}65xport", "25".repeat(300));
        assert_eq!(
            readings(&path, &HeaderMap::new()).unwrap_err(),
            Unreadable::Path
        );
    }
}
