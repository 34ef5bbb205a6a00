//! Query strings and URL-encoded forms.

use std::borrow::Cow;

use super::decode::Charset;
use super::params::{Content, Params, Source};
use super::{Unreadable, percent_decode};

pub(super) fn read<'a>(
    bytes: &'a [u8],
    charset: Charset,
    source: Source,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    let mut add = |pair: &'a [u8], source| {
        let mut halves = pair.splitn(2, |&byte| byte == b'=');
        let (name, value) = (halves.next().unwrap_or_default(), halves.next());
        if name.is_empty() || (source == Source::Aside && value.is_none()) {
            return Ok(());
        }
        let value = Content::Text(decode(value.unwrap_or_default(), charset));
        params.push(decode(name, charset), value, source)
    };
    for pair in bytes.split(|&byte| byte == b'&') {
        add(pair, source)?;
        // Older Rack, Python, Go and Perl split at semicolons as well.
        if pair.contains(&b';') {
            let mut pieces = pair.split(|&byte| byte == b';');
            add(pieces.next().unwrap_or_default(), Source::Aside)?;
            pieces.filter(|piece| piece.contains(&b'=')).try_for_each(|piece| add(piece, source))?;
        }
    }
    Ok(())
}

fn decode(bytes: &[u8], charset: Charset) -> Cow<'_, str> {
    if !bytes.contains(&b'+') {
        return charset.decode(percent_decode(bytes));
    }
    let spaced: Vec<u8> = bytes.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    Cow::Owned(charset.decode(percent_decode(&spaced)).into_owned())
}
