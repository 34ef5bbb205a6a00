//! Cookies, as a strict parser reads them and as a lenient one might.

mod chunks;
mod set;

use std::borrow::Cow;

use http::HeaderMap;
use http::header::COOKIE;

pub(crate) use self::set::SetCookies;
use super::decode::split;
use super::percent_decode;

/// The most parts of a split cookie.
const MAX_CHUNKS: usize = 32;

/// A cookie's name, in which one `*` may stand for any run of characters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CookieName {
    start: String,
    end: Option<String>,
}

/// A request carries different values that an app could take for its session.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ambiguous;

impl CookieName {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let allowed = |byte: u8| byte.is_ascii_graphic() && !b"=;,\"".contains(&byte);
        if text.is_empty()
            || text == "*"
            || !text.bytes().all(allowed)
            || text.matches('*').count() > 1
        {
            return Err(
                "expected a cookie's name, with at most one `*`, such as `SESSIONID` or `DW*`",
            );
        }
        let (start, end) = text
            .split_once('*')
            .map_or((text, None), |(a, b)| (a, Some(b)));
        Ok(Self {
            start: start.to_owned(),
            end: end.map(str::to_owned),
        })
    }

    fn matches_by(&self, name: &[u8], alike: fn(u8, u8) -> bool) -> bool {
        let start = self.start.as_bytes();
        let end = self.end.as_deref().unwrap_or("").as_bytes();
        let fixed = start.len() + end.len();
        (name.len() == fixed || (self.end.is_some() && name.len() > fixed))
            && start.iter().zip(name).all(|(a, b)| alike(*a, *b))
            && end
                .iter()
                .rev()
                .zip(name.iter().rev())
                .all(|(a, b)| alike(*a, *b))
    }

    pub(crate) fn is_pattern(&self) -> bool {
        self.end.is_some()
    }

    pub(crate) fn is(&self, name: &[u8]) -> bool {
        self.matches_by(name, |a, b| a == b)
    }

    /// Whether some app could take `name` for this one: decoded, in any case, with PHP's mangling.
    pub(crate) fn resembles(&self, name: &[u8]) -> bool {
        // Decoding and trimming leave a first letter where it is.
        if let (Some(first), Some(own)) = (name.first(), self.start.as_bytes().first())
            && first.is_ascii_alphanumeric()
            && !first.eq_ignore_ascii_case(own)
        {
            return false;
        }
        if self.is(name) {
            return true;
        }
        let name = percent_decode(name);
        let name = super::path::before(&name, b"\0").trim_ascii();
        let alike = |a: u8, b: u8| {
            a.eq_ignore_ascii_case(&b) || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric())
        };
        self.matches_by(name, alike) || self.matches_by(super::path::before(name, b"["), alike)
    }

    /// Whether a parameter could stand in for the cookie. No app takes one by a pattern.
    pub(crate) fn names_parameter(&self, name: &[u8]) -> bool {
        self.end.is_none() && self.resembles(name)
    }

    /// The one value that every parser would find in the request. A split cookie is joined.
    pub(crate) fn value<'a>(
        &self,
        headers: &'a HeaderMap,
    ) -> Result<Option<Cow<'a, [u8]>>, Ambiguous> {
        let mut strict = None;
        let mut lenient = None;
        for piece in lines(headers) {
            let (name, value) = split_pair(piece);
            if self.is_pattern() && self.is(name) && self.is_chunk(name, headers) {
                continue;
            }
            if strict.is_none() && self.is(name) {
                strict = Some((name, plain(value)));
            }
            for (_, other) in self.lookalikes_in(piece) {
                let first = lenient.get_or_insert_with(|| other.clone());
                if *first != other {
                    return Err(Ambiguous);
                }
            }
        }
        if lenient.is_some() && lenient.as_ref() != strict.as_ref().map(|(_, value)| value) {
            return Err(Ambiguous);
        }
        match strict {
            Some((name, value)) if !value.is_empty() => joined(name, value, headers).map(Some),
            _ => Ok(None),
        }
    }

    /// Whether `name` is a part of a split cookie of this name.
    pub(crate) fn is_chunk(&self, name: &[u8], headers: &HeaderMap) -> bool {
        let Some(base) = chunks::base(name).filter(|base| self.is(base)) else {
            return false;
        };
        let mut early = pairs(headers).take(8 * MAX_CHUNKS);
        early.any(|(name, value)| name == base && chunks::names(name, value).is_some())
    }

    /// Every name and value that some parser would find under this name. A split cookie is not joined.
    pub(crate) fn lookalikes<'a>(
        &self,
        headers: &'a HeaderMap,
    ) -> impl Iterator<Item = (&'a [u8], Cow<'a, [u8]>)> {
        lines(headers).flat_map(|piece| self.lookalikes_in(piece))
    }

    /// Old parsers also start a new cookie after a comma or a space.
    fn lookalikes_in<'a>(
        &self,
        piece: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], Cow<'a, [u8]>)> {
        memchr::memchr_iter(b'=', piece).filter_map(move |equals| {
            let before = piece.get(..equals)?.trim_ascii();
            let value = piece.get(equals + 1..)?;
            if self.is(before) {
                return Some((before, plain(value)));
            }
            let before = before.get(before.len().saturating_sub(256)..)?;
            let word = before
                .rsplit(|byte| !byte.is_ascii_graphic() || b",\"".contains(byte))
                .next()?;
            if self.resembles(before) {
                return Some((before, plain(value)));
            }
            (word.len() < before.len() && self.resembles(word)).then(|| (word, plain(value)))
        })
    }

    /// Takes every lookalike out of a request.
    pub(crate) fn remove(&self, headers: &mut HeaderMap) {
        retain(headers, |piece| self.lookalikes_in(piece).next().is_none());
    }
}

/// The whole value of a cookie that may be split. It fails if a part is missing or ambiguous.
pub(crate) fn joined<'a>(
    name: &[u8],
    value: Cow<'a, [u8]>,
    headers: &HeaderMap,
) -> Result<Cow<'a, [u8]>, Ambiguous> {
    let Some(names) = chunks::names(name, &value) else {
        return Ok(value);
    };
    let mut whole = Vec::new();
    for (place, start) in names.enumerate() {
        let part = CookieName { start, end: None };
        let mut values = part.lookalikes(headers).map(|(_, value)| value);
        let first = values.next().ok_or(Ambiguous)?;
        if place == MAX_CHUNKS || values.any(|other| other != first) {
            return Err(Ambiguous);
        }
        whole.extend_from_slice(&first);
    }
    Ok(whole.into())
}

/// What is the same for all spellings that some app takes for one name.
pub(crate) fn folded_name(name: &[u8]) -> Vec<u8> {
    let name = percent_decode(name);
    let letters = super::path::before(&name, b"\0").iter();
    letters
        .filter(|byte| byte.is_ascii_alphanumeric())
        .map(u8::to_ascii_lowercase)
        .collect()
}

/// Each name and value in a piece, as a strict parser or an old one would split it.
pub(crate) fn readings(piece: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let is_separator = |byte: &u8| b", \t".contains(byte);
    let piece = piece.trim_ascii();
    let words = piece.split(is_separator);
    let parts = words.filter(move |word| word.len() < piece.len());
    [piece].into_iter().chain(parts).map(split_pair)
}

/// A value without its quotes and percent-encoding, which apps undo before they look it up.
pub(crate) fn plain(value: &[u8]) -> Cow<'_, [u8]> {
    let value = value.trim_ascii();
    percent_decode(
        value
            .strip_prefix(b"\"")
            .and_then(|it| it.strip_suffix(b"\""))
            .unwrap_or(value),
    )
}

pub(crate) fn lines(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|line| split(line.as_bytes(), b';'))
}

pub(crate) fn pairs(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    lines(headers).map(split_pair)
}

pub(crate) fn split_pair(piece: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = piece
        .splitn(2, |&byte| byte == b'=')
        .map(<[u8]>::trim_ascii);
    (
        halves.next().unwrap_or_default(),
        halves.next().unwrap_or_default(),
    )
}

/// Takes every spelling of one name out of a request.
pub(crate) fn remove(headers: &mut HeaderMap, name: &[u8]) {
    let exact = CookieName {
        start: String::from_utf8_lossy(name).into_owned(),
        end: None,
    };
    exact.remove(headers);
    retain(headers, |piece| split_pair(piece).0 != name);
}

/// Rewrites the request's cookies as one line, of the `name=value` pieces that `keep` accepts.
pub(crate) fn retain(headers: &mut HeaderMap, mut keep: impl FnMut(&[u8]) -> bool) {
    let mut line = smallvec::SmallVec::<[u8; 512]>::new();
    for piece in lines(headers)
        .map(<[u8]>::trim_ascii)
        .filter(|piece| !piece.is_empty() && keep(piece))
    {
        if !line.is_empty() {
            line.extend_from_slice(b"; ");
        }
        line.extend_from_slice(piece);
    }
    match http::HeaderValue::from_bytes(&line) {
        Ok(line) if !line.is_empty() => headers.insert(COOKIE, line),
        _ => headers.remove(COOKIE),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: http::HeaderName, line: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, line.parse().unwrap())])
    }

    #[test]
    fn a_second_session_under_any_spelling_is_ambiguous() {
        let name = CookieName::parse("MY_SID").unwrap();
        for other in [
            "MY_SID=b",
            "my_sid=b",
            "MY.SID=b",
            "MY SID=b",
            "%4dY_SID=b",
            "x=1,MY_SID=b",
            "x=1 MY_SID = b",
        ] {
            let headers = with(COOKIE, &format!("MY_SID=a; {other}"));
            assert_eq!(name.value(&headers), Err(Ambiguous), "{other}");
        }
        let headers = with(
            COOKIE,
            "NOT_MY_SID=b; MY_SID=\"a=\"; MY_SID=a%3D; next=/?x=1",
        );
        assert_eq!(name.value(&headers).unwrap().unwrap().as_ref(), b"a=");
    }

    #[test]
    fn whatever_a_pattern_takes_for_the_session_is_also_removed() {
        let name = CookieName::parse("my*d").unwrap();
        for odd in ["my%00id".to_owned(), format!("my{}d", "x".repeat(300))] {
            let mut headers = with(COOKIE, &format!("{odd}=a; other=b"));
            assert_eq!(name.value(&headers).unwrap().unwrap().as_ref(), b"a");
            name.remove(&mut headers);
            assert_eq!(headers[COOKIE], "other=b");
        }
    }

    #[test]
    fn a_split_cookie_is_its_parts_and_is_ambiguous_without_them() {
        for name in ["Auth", "Au*"] {
            let value = |line| {
                let headers = with(COOKIE, line);
                let value = CookieName::parse(name).unwrap().value(&headers);
                value.map(|value| value.unwrap().into_owned())
            };
            assert_eq!(value("AuthC2=b; Auth=chunks-2; AuthC1=a").unwrap(), b"ab");
            assert_eq!(value("Auth=chunks-2; AuthC1=a"), Err(Ambiguous));
            assert_eq!(value("Auth=chunks-1; AuthC1=a; authc1=b"), Err(Ambiguous));
        }
    }
}
