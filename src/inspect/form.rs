//! Query strings and URL-encoded forms.

use std::borrow::Cow;

use super::decode::{Charset, split};
use super::params::{Content, Params, Source};
use super::{Unreadable, percent_decode};

pub(super) fn read<'a>(
    bytes: &'a [u8],
    charset: Charset,
    source: Source,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    let text = std::str::from_utf8(bytes).ok().filter(|_| charset == Charset::Utf8);
    let mut start = 0;
    for pair in split(bytes, b'&') {
        let plain = text.and_then(|text| text.get(start..start + pair.len()));
        start += pair.len() + 1;
        if let Some(pair) = plain.filter(|_| memchr::memchr3(b'%', b'+', b';', pair).is_none())
            && let Some(equals @ 1..) = pair.bytes().position(|byte| byte == b'=')
        {
            let (name, value) = (pair.split_at(equals).0, pair.split_at(equals + 1).1);
            params.push(name.into(), Content::Text(value.into()), source)?;
            continue;
        }
        add(pair, charset, source, params)?;
        // Older Rack, Python, Go and Perl split at semicolons as well.
        if pair.contains(&b';') {
            let mut pieces = split(pair, b';');
            add(pieces.next().unwrap_or_default(), charset, Source::Aside, params)?;
            pieces.filter(|piece| piece.contains(&b'=')).try_for_each(|piece| add(piece, charset, source, params))?;
        }
    }
    Ok(())
}

fn add<'a>(pair: &'a [u8], charset: Charset, source: Source, params: &mut Params<'a>) -> Result<(), Unreadable> {
    let mut halves = pair.splitn(2, |&byte| byte == b'=');
    let (name, value) = (halves.next().unwrap_or_default(), halves.next());
    if name.is_empty() || (source == Source::Aside && value.is_none()) {
        return Ok(());
    }
    let value = Content::Text(decode(value.unwrap_or_default(), charset));
    params.push(decode(name, charset), value, source)
}

fn decode(bytes: &[u8], charset: Charset) -> Cow<'_, str> {
    if !bytes.contains(&b'+') {
        return charset.decode(percent_decode(bytes));
    }
    let spaced: Vec<u8> = bytes.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    Cow::Owned(charset.decode(percent_decode(&spaced)).into_owned())
}
