//! Route patterns: their syntax, and the strict match that exemptions use.

use std::borrow::Cow;

use http::HeaderMap;

use crate::inspect::method::Methods;
use crate::inspect::{path, percent_decode};

pub(super) const MAX_SEGMENTS: usize = 32;

/// `POST /accounts/{id}/close`, as written in a policy.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub(crate) methods: Methods,
    pub(super) segments: Vec<Segment>,
}

#[derive(Clone, Debug)]
pub(super) enum Segment {
    Literal(String),
    /// `{name}`, or `*` with an empty name.
    One(String),
    /// `**`: anything from here on, or nothing.
    Rest,
}

impl Pattern {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let shape = || "expected methods and a path, such as `POST /transfer`".to_owned();
        let (methods, path) = text.split_once(" /").ok_or_else(shape)?;
        if path.contains(['?', '#']) {
            return Err("a pattern has no query; test parameters with `where`".to_owned());
        }
        let mut segments = Vec::new();
        for word in path.trim_end().split('/').filter(|word| !word.is_empty()) {
            if matches!(segments.last(), Some(Segment::Rest)) {
                return Err("`**` must be the last segment".to_owned());
            }
            segments.push(Segment::parse(word)?);
        }
        if segments.len() > MAX_SEGMENTS {
            return Err(format!("a pattern has at most {MAX_SEGMENTS} segments"));
        }
        Ok(Self {
            methods: Methods::parse(methods)?,
            segments,
        })
    }

    /// Whether every reading of the path matches this pattern exactly.
    pub(crate) fn is_exactly(&self, path: &str) -> bool {
        let matches = |reading: &Cow<'_, [u8]>| {
            str::from_utf8(reading).is_ok_and(|reading| self.matches(reading))
        };
        self.matches(path)
            && path::readings(path, &HeaderMap::new())
                .is_ok_and(|all| all.iter().skip(1).all(matches))
    }

    /// A trailing `;jsessionid=…` or slash is allowed.
    fn matches(&self, path: &str) -> bool {
        let (path, parameter) = path.split_once(';').unwrap_or((path, ""));
        let plain = |word: &str| !word.contains(['/', '%', '\\']) && !word.ends_with('.');
        let mut words = path.strip_suffix('/').unwrap_or(path).split('/').skip(1);
        let matches = self.segments.iter().all(|segment| match segment {
            Segment::Literal(literal) => words
                .next()
                .is_some_and(|word| percent_decode(word.as_bytes()) == literal.as_bytes()),
            Segment::One(_) => words
                .next()
                .is_some_and(|word| !word.is_empty() && plain(word)),
            Segment::Rest => words.by_ref().all(plain),
        });
        matches && words.next().is_none() && plain(parameter)
    }
}

impl Segment {
    fn parse(word: &str) -> Result<Self, String> {
        let name = word
            .strip_prefix('{')
            .and_then(|word| word.strip_suffix('}'));
        match (word, name) {
            ("**", _) => Ok(Self::Rest),
            ("*", _) => Ok(Self::One(String::new())),
            (_, Some(name)) if !name.contains(['{', '}', '*']) => Ok(Self::One(name.to_owned())),
            _ if word.contains(['{', '}', '*']) || word.starts_with(':') => {
                Err("a wildcard is a whole segment: `{name}`, `*` or `**`".to_owned())
            }
            ("." | "..", _) => Err("write the path without `.` and `..`".to_owned()),
            _ => Ok(Self::Literal(
                String::from_utf8_lossy(&percent_decode(word.as_bytes())).into(),
            )),
        }
    }
}
