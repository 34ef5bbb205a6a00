//! Cookies, as a strict parser reads them and as a lenient one might.

use std::borrow::Cow;

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};

use super::decode::split;
use super::percent_decode;
use crate::util::clock::Time;

/// A cookie's name, in which one `*` may stand for any run of characters.
#[derive(Clone, Debug)]
pub(crate) struct CookieName {
    start: String,
    end: Option<String>,
}

/// A request carries different values that an app could take for its session.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ambiguous;

/// What a response does to a cookie.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Set(Vec<u8>),
    Cleared,
}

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

    fn is(&self, name: &[u8]) -> bool {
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

    /// The one value that every parser would find in the request.
    pub(crate) fn value<'a>(
        &self,
        headers: &'a HeaderMap,
    ) -> Result<Option<Cow<'a, [u8]>>, Ambiguous> {
        let mut strict = None;
        let mut lenient = None;
        for piece in lines(headers) {
            let (name, value) = split_pair(piece);
            if strict.is_none() && self.is(name) {
                strict = Some(plain(value));
            }
            for other in self.lookalikes_in(piece) {
                let first = lenient.get_or_insert_with(|| other.clone());
                if *first != other {
                    return Err(Ambiguous);
                }
            }
        }
        if lenient.is_some() && lenient != strict {
            return Err(Ambiguous);
        }
        Ok(strict.filter(|value| !value.is_empty()))
    }

    /// Every value that some parser would find under this name.
    pub(crate) fn lookalikes<'a>(
        &self,
        headers: &'a HeaderMap,
    ) -> impl Iterator<Item = Cow<'a, [u8]>> {
        lines(headers).flat_map(|piece| self.lookalikes_in(piece))
    }

    /// Old parsers also start a new cookie after a comma or a space.
    fn lookalikes_in<'a>(&self, piece: &'a [u8]) -> impl Iterator<Item = Cow<'a, [u8]>> {
        memchr::memchr_iter(b'=', piece).filter_map(move |equals| {
            let before = piece.get(..equals)?.trim_ascii();
            let value = piece.get(equals + 1..)?;
            if self.is(before) {
                return Some(plain(value));
            }
            let before = before.get(before.len().saturating_sub(256)..)?;
            let word = before
                .rsplit(|byte| !byte.is_ascii_graphic() || b",\"".contains(byte))
                .next()?;
            (self.resembles(before) || (word.len() < before.len() && self.resembles(word)))
                .then(|| plain(value))
        })
    }

    /// Takes every lookalike out of a request.
    pub(crate) fn remove(&self, headers: &mut HeaderMap) {
        retain(headers, |piece| self.lookalikes_in(piece).next().is_none());
    }

    /// The last thing that a response says about this cookie.
    pub(crate) fn change(&self, headers: &HeaderMap) -> Option<Change> {
        headers.get_all(SET_COOKIE).iter().rev().find_map(|line| {
            let mut pieces = line.as_bytes().split(|&byte| byte == b';').map(split_pair);
            let (name, value) = pieces.next()?;
            if !self.is(name) {
                return None;
            }
            let value = plain(value);
            let is_expired = |(key, value): (&[u8], &[u8])| {
                let value = String::from_utf8_lossy(value);
                (key.eq_ignore_ascii_case(b"max-age")
                    && value.parse().is_ok_and(|age: i64| age <= 0))
                    || (key.eq_ignore_ascii_case(b"expires") && is_past(&value))
            };
            let is_cleared = value.is_empty() || pieces.any(is_expired);
            Some(if is_cleared {
                Change::Cleared
            } else {
                Change::Set(value.into_owned())
            })
        })
    }
}

fn is_past(date: &str) -> bool {
    let parser = jiff::fmt::rfc2822::DateTimeParser::new().relaxed_weekday(true);
    parser
        .parse_timestamp(date.replace('-', " "))
        .is_ok_and(|at| at <= Time::now().timestamp())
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

fn lines(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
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
    fn an_expired_cookie_is_cleared() {
        let name = CookieName::parse("DW*").unwrap();
        let change = |line| name.change(&with(SET_COOKIE, line));
        assert_eq!(
            change("DW1=deleted; expires=Thu, 01-Jan-1970 00:00:01 GMT"),
            Some(Change::Cleared)
        );
        assert_eq!(change("DW1=x; Max-Age=0"), Some(Change::Cleared));
        assert_eq!(
            change("DW1=x; Expires=Fri, 01 Jan 2100 00:00:00 GMT"),
            Some(Change::Set(b"x".into()))
        );
        assert_eq!(change("DokuWiki=x"), None);
    }
}
