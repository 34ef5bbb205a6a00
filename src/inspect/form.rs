//! Query strings and URL-encoded forms.

use std::borrow::Cow;

use super::decode::{Charset, has_wide_escape, split, standard_decode};
use super::params::{Content, Params, Source};
use super::{Unreadable, percent_decode};

pub(super) fn read<'a>(
    bytes: &'a [u8],
    charset: Charset,
    source: Source,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    let text = match charset {
        Charset::Utf8 => std::str::from_utf8(bytes).ok(),
        Charset::Windows1252 => None,
    };
    let mut start = 0;
    for pair in split(bytes, b'&') {
        let plain = text.and_then(|text| text.get(start..start + pair.len()));
        start += pair.len() + 1;
        // Fast path: nothing to decode, and only one way to split the pair.
        if let Some(plain) = plain
            && memchr::memchr3(b'%', b'+', b';', pair).is_none()
            && let Some(equals @ 1..) = plain.bytes().position(|byte| byte == b'=')
            && !plain.split_at(equals).1.contains(']')
        {
            let name = plain.split_at(equals).0;
            let value = plain.split_at(equals + 1).1;
            params.push(name.into(), Content::Text(value.into()), source)?;
            continue;
        }
        add(pair, charset, source, params)?;
        // Older Rack, Python, Go and Perl split at semicolons as well.
        if pair.contains(&b';') {
            let mut pieces = split(pair, b';');
            add(
                pieces.next().unwrap_or_default(),
                charset,
                Source::Alternative,
                params,
            )?;
            for piece in pieces {
                if piece.contains(&b'=') {
                    add(piece, charset, source, params)?;
                }
            }
        }
    }
    Ok(())
}

fn add<'a>(
    pair: &'a [u8],
    charset: Charset,
    source: Source,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    let Some(equals) = memchr::memchr(b'=', pair) else {
        return if source == Source::Alternative {
            Ok(())
        } else {
            push(pair, b"", charset, source, params)
        };
    };
    let halves = |equals| (pair.split_at(equals).0, pair.split_at(equals + 1).1);
    let (name, value) = halves(equals);
    push(name, value, charset, source, params)?;
    // To `qs`, a name goes on to the first `=` that follows a bracket.
    let follows_bracket =
        |&at: &usize| matches!(halves(at).0, [.., b']'] | [.., b'%', b'5', b'D' | b'd']);
    match memchr::memchr_iter(b'=', pair)
        .find(follows_bracket)
        .filter(|&at| at > equals)
        .map(halves)
    {
        Some((name, value)) => push(name, value, charset, Source::Alternative, params),
        None => Ok(()),
    }
}

fn push<'a>(
    name: &'a [u8],
    value: &'a [u8],
    charset: Charset,
    source: Source,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    if name.is_empty() {
        return Ok(());
    }
    let mut push_by = |unescape: Unescape, source| {
        params.push(
            decode(name, charset, unescape),
            Content::Text(decode(value, charset, unescape)),
            source,
        )
    };
    push_by(standard_decode, source)?;
    if has_wide_escape(name) || has_wide_escape(value) {
        push_by(percent_decode, Source::Alternative)
    } else {
        Ok(())
    }
}

type Unescape = fn(&[u8]) -> Cow<'_, [u8]>;

fn decode(bytes: &[u8], charset: Charset, unescape: Unescape) -> Cow<'_, str> {
    if !bytes.contains(&b'+') {
        return charset.decode(unescape(bytes));
    }
    let spaced: Vec<u8> = bytes
        .iter()
        .map(|&byte| if byte == b'+' { b' ' } else { byte })
        .collect();
    Cow::Owned(charset.decode(unescape(&spaced)).into_owned())
}
