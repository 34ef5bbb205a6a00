//! Route patterns: their syntax, and the strict match that exemptions use.

use std::borrow::Cow;

use http::HeaderMap;

use super::script_stem;
use crate::inspect::method::Methods;
use crate::inspect::{path, percent_decode};
use crate::util::text;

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
    /// `{name}.json` or `*.json`. The suffix starts with its dot.
    Suffixed {
        name: String,
        suffix: String,
    },
    /// `**`: any number of segments, or none.
    Many,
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
            if word == "**" && matches!(segments.last(), Some(Segment::Many)) {
                return Err("`**/**` means the same as `**`".to_owned());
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
        let words = path.strip_suffix('/').unwrap_or(path).split('/').skip(1);
        // Bit `n` says that the first `n` segments can take the words so far, so one pass is enough.
        let reached = words.fold(self.skip_many(1), |reached, word| self.take(reached, word));
        reached >> self.segments.len() & 1 == 1 && is_plain(parameter)
    }

    fn take(&self, reached: u64, word: &str) -> u64 {
        let mut next = 0;
        for (index, segment) in self.segments.iter().enumerate() {
            let is_last = index + 1 == self.segments.len();
            if reached >> index & 1 == 1 && segment.takes(word, is_last) {
                let stays = matches!(segment, Segment::Many);
                next |= 1 << (index + usize::from(!stays));
            }
        }
        self.skip_many(next)
    }

    /// A `**` may take no word at all.
    fn skip_many(&self, mut reached: u64) -> u64 {
        for (index, segment) in self.segments.iter().enumerate() {
            if matches!(segment, Segment::Many) {
                reached |= (reached >> index & 1) << (index + 1);
            }
        }
        reached
    }
}

fn is_plain(word: &str) -> bool {
    !word.contains(['/', '%', '\\']) && !word.ends_with('.')
}

impl Segment {
    fn parse(word: &str) -> Result<Self, String> {
        let is_literal = |text: &str| !text.contains(['{', '}', '*']);
        let decode = |text: &str| String::from_utf8_lossy(&percent_decode(text.as_bytes())).into();
        let wildcard = match word.strip_prefix('*') {
            Some(suffix) => Some(("", suffix)),
            None => word.strip_prefix('{').and_then(|rest| rest.split_once('}')),
        };
        let wildcard = wildcard.filter(|(name, suffix)| is_literal(name) && is_literal(suffix));
        match (word, wildcard) {
            ("**", _) => Ok(Self::Many),
            (_, Some((name, ""))) => Ok(Self::One(name.to_owned())),
            (_, Some((name, suffix))) if suffix.starts_with('.') && !suffix.ends_with('.') => {
                Ok(Self::Suffixed {
                    name: name.to_owned(),
                    suffix: decode(suffix),
                })
            }
            _ if !is_literal(word) || word.starts_with(':') => Err(
                "a wildcard is a whole segment: `{name}`, `*` or `**`; or has a suffix, as in `{name}.json`"
                    .to_owned(),
            ),
            ("." | "..", _) => Err("write the path without `.` and `..`".to_owned()),
            _ => Ok(Self::Literal(decode(word))),
        }
    }

    /// Whether the word fits to the letter.
    fn takes(&self, word: &str, is_last: bool) -> bool {
        match self {
            Self::Literal(literal) => percent_decode(word.as_bytes()) == literal.as_bytes(),
            Self::One(_) => !word.is_empty() && is_plain(word),
            Self::Suffixed { suffix, .. } => word
                .strip_suffix(suffix)
                .is_some_and(|stem| !stem.is_empty() && is_plain(stem)),
            // A server runs `/admin.php/site.css` as the script, whatever follows its name.
            Self::Many => is_plain(word) && (is_last || script_stem(&text::fold(word)).is_none()),
        }
    }
}
