//! What an answer does to a client's cookies.

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};

use super::{chunks, pairs, plain, split_pair};
use crate::util::clock::Time;

const MAX_LINES: usize = 128;

/// The outcome of an answer for one cookie's name.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct SetCookie<'a> {
    pub(crate) name: &'a [u8],
    /// As it is written. Nothing if the cookie is cleared.
    raw: Option<&'a [u8]>,
    path: &'a [u8],
    /// It has `SameSite=None`.
    pub(crate) is_cross_site: bool,
}

/// One entry for each name.
pub(crate) struct SetCookies<'a>(Vec<SetCookie<'a>>);

impl<'a> SetCookie<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let mut pieces = line.split(|&byte| byte == b';').map(split_pair);
        let (name, value) = pieces.next()?;
        let mut cookie = Self {
            name,
            raw: Some(value).filter(|value| !plain(value).is_empty()),
            path: b"",
            is_cross_site: false,
        };
        for (key, value) in pieces {
            let text = String::from_utf8_lossy(value);
            match key.to_ascii_lowercase().as_slice() {
                b"max-age" if text.parse().is_ok_and(|age: i64| age <= 0) => cookie.raw = None,
                b"expires" if is_past(&text) => cookie.raw = None,
                b"path" => cookie.path = value,
                b"samesite" => cookie.is_cross_site = text.eq_ignore_ascii_case("none"),
                _ => {}
            }
        }
        Some(cookie)
    }
}

impl<'a> SetCookies<'a> {
    /// The last line for a name counts, unless it only clears a namesake under another path.
    pub(crate) fn of(answer: &'a HeaderMap) -> Self {
        let mut found: Vec<SetCookie<'a>> = Vec::new();
        let lines = answer.get_all(SET_COOKIE).iter().take(MAX_LINES);
        for cookie in lines.filter_map(|line| SetCookie::parse(line.as_bytes())) {
            match found.iter_mut().find(|earlier| earlier.name == cookie.name) {
                Some(earlier) if cookie.raw.is_none() && earlier.path != cookie.path => {}
                Some(earlier) => *earlier = cookie,
                None => found.push(cookie),
            }
        }
        Self(found)
    }

    /// Each cookie with its plain value, if it is not cleared. A split cookie comes as one.
    pub(crate) fn values(&self) -> impl Iterator<Item = (&SetCookie<'a>, Option<Vec<u8>>)> {
        let whole = self.0.iter().filter(|cookie| !self.is_chunk(cookie.name));
        whole.map(|cookie| (cookie, self.value(cookie)))
    }

    pub(crate) fn has(&self, name: &[u8]) -> bool {
        self.0.iter().any(|cookie| cookie.name == name)
    }

    fn value(&self, cookie: &SetCookie<'_>) -> Option<Vec<u8>> {
        let value = plain(cookie.raw?);
        let Some(names) = chunks::names(cookie.name, &value) else {
            return Some(value.into_owned());
        };
        let chunk = |name: String| {
            let chunk = self.0.iter().find(|it| it.name == name.as_bytes())?;
            Some(plain(chunk.raw?))
        };
        Some(names.map(chunk).collect::<Option<Vec<_>>>()?.concat())
    }

    fn is_chunk(&self, name: &[u8]) -> bool {
        chunks::base(name).is_some_and(|base| self.0.iter().any(|it| it.name == base))
    }

    /// Changes a request's cookies as a browser would for its next one.
    pub(crate) fn apply(&self, request: &mut HeaderMap) {
        let is_untouched = |(name, _): &(&[u8], &[u8])| self.0.iter().all(|it| it.name != *name);
        let set = self.0.iter().filter_map(|it| Some((it.name, it.raw?)));
        let pieces: Vec<_> = pairs(request)
            .filter(is_untouched)
            .chain(set)
            .map(|(name, value)| [name, value].join(&b'='))
            .collect();
        match http::HeaderValue::from_bytes(&pieces.join(&b"; "[..])) {
            Ok(line) if !line.is_empty() => request.insert(COOKIE, line),
            _ => request.remove(COOKIE),
        };
    }
}

fn is_past(date: &str) -> bool {
    let parser = jiff::fmt::rfc2822::DateTimeParser::new().relaxed_weekday(true);
    parser
        .parse_timestamp(date.replace('-', " "))
        .is_ok_and(|at| at <= Time::now().timestamp())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(lines: &[&str]) -> Vec<Option<String>> {
        let line = |line: &&str| (SET_COOKIE, line.parse().unwrap());
        let answer = HeaderMap::from_iter(lines.iter().map(line));
        let text = |value: Vec<u8>| String::from_utf8(value).unwrap();
        let cookies = SetCookies::of(&answer);
        cookies.values().map(|(_, it)| it.map(text)).collect()
    }

    #[test]
    fn an_expired_cookie_is_cleared() {
        let past = "a=deleted; expires=Thu, 01-Jan-1970 00:00:01 GMT";
        let future = "c=x; Expires=Fri, 01 Jan 2100 00:00:00 GMT";
        assert_eq!(
            outcome(&[past, "b=x; Max-Age=0", future]),
            [None, None, Some("x".into())]
        );
    }

    #[test]
    fn clearing_a_namesake_under_another_path_changes_nothing() {
        assert_eq!(outcome(&["a=1; Path=/x", "a=; Path=/"]), [Some("1".into())]);
        assert_eq!(outcome(&["a=1; Path=/x", "a=; Path=/x"]), [None]);
    }

    #[test]
    fn a_split_cookie_is_joined() {
        assert_eq!(
            outcome(&["a=chunks-2", "aC2=y", "aC1=x", "bC1=z"]),
            [Some("xy".into()), Some("z".into())]
        );
    }
}
