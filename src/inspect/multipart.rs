//! Multipart bodies.
//!
//! Multipart parsers are lenient in many different ways, so only the one form on which they all
//! agree is accepted. It is the form that browsers and HTTP libraries send.

use std::borrow::Cow;

use memchr::memmem;

use super::Unreadable::{self, Multipart};
use super::decode::Charset;
use super::media::parameters;
use super::params::{Content, Params, Source};
use super::percent_decode;

pub(super) fn read<'a>(
    body: &'a [u8],
    boundary: &str,
    charset: Charset,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    let delimiter = format!("--{boundary}");
    let finder = memmem::Finder::new(&delimiter);
    // Every occurrence has to be a proper delimiter, since some parser will take it for one.
    let split = |bytes: &'a [u8]| {
        let (before, after) = bytes.split_at(finder.find(bytes)?);
        Some((before, after.get(delimiter.len()..)?))
    };
    let (preamble, mut rest) = split(body).ok_or(Multipart("its boundary never appears"))?;
    if preamble.contains(&b':') || !(preamble.is_empty() || preamble.ends_with(b"\r\n")) {
        return Err(Multipart("there is data before the first boundary"));
    }
    loop {
        if let Some(epilogue) = rest.strip_prefix(b"--") {
            return match epilogue.trim_ascii() {
                [] => Ok(()),
                _ => Err(Multipart("there is data after the last boundary")),
            };
        }
        let (part, after) = split(rest).ok_or(Multipart("the last boundary is missing"))?;
        let part = part
            .strip_prefix(b"\r\n")
            .and_then(|part| part.strip_suffix(b"\r\n"));
        let part = part.ok_or(Multipart("a boundary is not on a line of its own"))?;
        let (name, content) = read_part(part, charset)?;
        params.push(name, content, Source::Body)?;
        rest = after;
    }
}

fn read_part(part: &[u8], charset: Charset) -> Result<(Cow<'_, str>, Content<'_>), Unreadable> {
    let malformed = Multipart("the headers of a part are malformed");
    let mut lines = [httparse::EMPTY_HEADER; 16];
    let Ok(httparse::Status::Complete((length, lines))) = httparse::parse_headers(part, &mut lines)
    else {
        return Err(malformed);
    };
    let (head, content) = part.split_at_checked(length).ok_or(malformed.clone())?;
    let head = head.to_ascii_lowercase();
    let count = |text: &[u8]| memmem::find_iter(&head, text).count();
    if count(b"\n") != count(b"\r\n") || count(b"content-disposition") != 1 || length > 4096 {
        return Err(malformed);
    }
    let header = |name: &str| {
        let mut found = lines
            .iter()
            .filter(|line| line.name.eq_ignore_ascii_case(name));
        match (found.next(), found.next()) {
            (line, None) => Ok(charset.decode(Cow::Borrowed(line.map_or(&[], |line| line.value)))),
            (_, Some(_)) => Err(malformed.clone()),
        }
    };
    let (name, filename) = disposition(&header("content-disposition")?)?;
    let media = header("content-type")?.to_ascii_lowercase();
    if media.starts_with("multipart/") {
        return Err(Multipart("a part is itself multipart"));
    }
    if let Some(filename) = filename {
        return Ok((Cow::Owned(name), Content::File(filename)));
    }
    let coding = header("content-transfer-encoding")?.to_ascii_lowercase();
    if !matches!(coding.as_str(), "" | "7bit" | "8bit" | "binary") {
        return Err(Multipart("a field has a Content-Transfer-Encoding"));
    }
    let own = parameters(media.split_once(';').map_or("", |(_, rest)| rest)).ok_or(malformed)?;
    let own = own.iter().find(|(key, _)| key.starts_with("charset"));
    let charset = own.map_or(Ok(charset), |(_, label)| Charset::named(label))?;
    Ok((
        Cow::Owned(name),
        Content::Text(charset.decode(Cow::Borrowed(content))),
    ))
}

/// The field's name, and the file's name if it is a file.
fn disposition(line: &str) -> Result<(String, Option<String>), Unreadable> {
    let unclear = || Multipart("a part does not have exactly one plainly written name");
    let (kind, rest) = line.split_once(';').ok_or_else(unclear)?;
    let all = parameters(rest).ok_or_else(unclear)?;
    let value = |key| all.iter().find(|(name, _)| name == key).map(|pair| pair.1);
    let name = value("name").ok_or_else(unclear)?;
    let known = |key: &String| matches!(key.as_str(), "name" | "filename" | "filename*" | "size");
    let is_clear = kind.trim().eq_ignore_ascii_case("form-data")
        && all.iter().all(|(key, _)| known(key))
        && name_mentions(line) == 1
        && !name.contains('\\')
        && !name.contains("=?")
        && !name.starts_with('\'');
    if !is_clear {
        return Err(unclear());
    }
    let name = String::from_utf8_lossy(&percent_decode(name.as_bytes())).into_owned();
    Ok((
        name,
        value("filename").or(value("filename*")).map(str::to_owned),
    ))
}

/// How often a parser that ignores quotes would find a `name=` parameter.
fn name_mentions(line: &str) -> usize {
    let line = line.to_ascii_lowercase();
    let mentions = line.match_indices("name").filter(|&(at, _)| {
        let (before, after) = line.split_at(at);
        let after = after.trim_start_matches("name").trim_start();
        !before.ends_with(|c: char| c.is_ascii_alphanumeric()) && after.starts_with(['=', '*'])
    });
    mentions.count()
}
