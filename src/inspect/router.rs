//! Finds every pattern that some reading of a path could reach.
//!
//! On top of the readings, matching ignores case and empty segments, allows a format suffix on
//! the last segment, looks past a front controller such as `/index.php`, and lets a script's
//! pattern cover any path that follows the script.

use std::borrow::Cow;

use foldhash::HashMap;
use http::HeaderMap;
use smallvec::SmallVec;

use super::decode::{Charset, standard_decode};
use super::method::Methods;
use super::path::{self, Readings};
use super::percent_decode;
use crate::util::text;

const SCRIPTS: [&str; 16] = [
    "php", "php5", "php7", "php8", "phtml", "asp", "aspx", "ashx", "asmx", "svc", "jsp", "cfm",
    "cgi", "fcgi", "pl", "py",
];
/// Scripts that a server runs when asked for their folder.
const INDEXES: [&str; 2] = ["index", "default"];
const MAX_SEGMENTS: usize = 32;

/// `POST /accounts/{id}/close`, as written in a policy.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub(crate) methods: Methods,
    segments: Vec<Segment>,
}

#[derive(Clone, Debug)]
enum Segment {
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

    /// Whether every reading of the path is this pattern to the letter.
    pub(crate) fn is_exactly(&self, path: &str) -> bool {
        let fits = |reading: &Cow<'_, [u8]>| {
            str::from_utf8(reading).is_ok_and(|reading| self.fits(reading))
        };
        self.fits(path)
            && path::readings(path, &HeaderMap::new()).is_ok_and(|all| all.iter().skip(1).all(fits))
    }

    /// A closing `;jsessionid=…` or slash is allowed.
    fn fits(&self, path: &str) -> bool {
        let (path, parameter) = path.split_once(';').unwrap_or((path, ""));
        let plain = |word: &str| !word.contains(['/', '%', '\\']) && !word.ends_with('.');
        let mut words = path.strip_suffix('/').unwrap_or(path).split('/').skip(1);
        let fits = self.segments.iter().all(|segment| match segment {
            Segment::Literal(literal) => words
                .next()
                .is_some_and(|word| percent_decode(word.as_bytes()) == literal.as_bytes()),
            Segment::One(_) => words
                .next()
                .is_some_and(|word| !word.is_empty() && plain(word)),
            Segment::Rest => words.by_ref().all(plain),
        });
        fits && words.next().is_none() && plain(parameter)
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

/// A tree of patterns, each leading to a `T`. Its cost follows the path's depth, not the count.
#[derive(Debug)]
pub(crate) struct Router<T> {
    literals: HashMap<Box<[u8]>, Self>,
    any: Option<Box<Self>>,
    /// Patterns that end here, and patterns that also cover whatever follows.
    ends: Vec<Leaf<T>>,
    covers: Vec<Leaf<T>>,
}

#[derive(Debug)]
struct Leaf<T> {
    target: T,
    methods: Methods,
    names: Vec<String>,
}

/// A pattern that some reading reaches. Its methods are yet to be compared.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Match<T> {
    pub(crate) target: T,
    pub(crate) methods: Methods,
    /// The `{name}` segments, decoded.
    pub(crate) captures: Vec<(String, String)>,
}

pub(crate) type Matches<T> = SmallVec<[Match<T>; 2]>;

impl<T> Default for Router<T> {
    fn default() -> Self {
        Self {
            literals: HashMap::default(),
            any: None,
            ends: Vec::new(),
            covers: Vec::new(),
        }
    }
}

impl<T: Copy + PartialEq> Router<T> {
    pub(crate) fn add(&mut self, pattern: &Pattern, target: T) {
        let all = &pattern.segments;
        let script = all
            .iter()
            .enumerate()
            .find_map(|(place, segment)| match segment {
                Segment::Literal(word) => Some((place, script_stem(&text::fold(word))?.to_owned())),
                _ => None,
            });
        let Some((place, stem)) = script else {
            return self.insert(all, false, pattern.methods, target);
        };
        let is_last = place + 1 == all.len();
        self.insert(all, is_last, pattern.methods, target);
        // Rewriting hides a front controller or an index, and content negotiation an extension.
        let mut other = all.clone();
        other.remove(place);
        // With only wildcards left, the pattern would cover every other script as well.
        let names_more = all
            .iter()
            .skip(place + 1)
            .any(|segment| matches!(segment, Segment::Literal(_)));
        if names_more || INDEXES.contains(&stem.as_str()) {
            self.insert(&other, false, pattern.methods, target);
        }
        other.insert(place, Segment::Literal(stem));
        self.insert(&other, false, pattern.methods, target);
    }

    fn insert(&mut self, segments: &[Segment], mut covers: bool, methods: Methods, target: T) {
        let mut node = self;
        let mut names = Vec::new();
        for segment in segments {
            match segment {
                Segment::Literal(word) => {
                    node = node
                        .literals
                        .entry(text::fold(word).as_bytes().into())
                        .or_default();
                }
                Segment::One(name) => {
                    names.push(name.clone());
                    node = node.any.get_or_insert_default();
                }
                Segment::Rest => covers = true,
            }
        }
        let leaves = if covers {
            &mut node.covers
        } else {
            &mut node.ends
        };
        leaves.push(Leaf {
            target,
            methods,
            names,
        });
    }

    pub(crate) fn find(&self, readings: &Readings<'_>) -> Matches<T> {
        let mut search = Search {
            captures: SmallVec::new(),
            found: Matches::new(),
        };
        for reading in readings {
            search.walk(self, reading.strip_prefix(b"/").unwrap_or(reading), true);
        }
        search.found
    }
}

struct Search<'a, T> {
    captures: SmallVec<[&'a [u8]; 4]>,
    found: Matches<T>,
}

impl<'a, T: Copy + PartialEq> Search<'a, T> {
    /// Each call goes one level down the tree or uses up `may_skip`, which bounds the recursion.
    fn walk(&mut self, node: &Router<T>, mut path: &'a [u8], may_skip: bool) {
        self.reach(&node.covers);
        if let Some(after_empty) = path.strip_prefix(b"/") {
            self.capture(node, b"", after_empty, may_skip);
        }
        while let [b'/', rest @ ..] = path {
            path = rest;
        }
        if path.is_empty() {
            return self.reach(&node.ends);
        }
        let (segment, rest) = path.split_at(
            path.iter()
                .position(|&byte| byte == b'/')
                .unwrap_or(path.len()),
        );
        let rest = rest.get(1..).unwrap_or_default();
        let is_last = rest.iter().all(|&byte| byte == b'/');
        // Nearly every segment is one that folding would not change, with no suffix to look past.
        if segment
            .iter()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
        {
            if let Some(child) = node.literals.get(segment) {
                self.walk(child, rest, may_skip);
            }
            return self.capture(node, segment, rest, may_skip);
        }
        let lossy = String::from_utf8_lossy(segment);
        let word = text::fold(&lossy);
        let script = script_stem(&word);

        if let Some(child) = node.literals.get(word.as_bytes()) {
            self.walk(child, rest, may_skip);
        }
        self.capture(node, segment, rest, may_skip);
        // A route that ends in a slash takes its format suffix after the slash.
        if is_last && word.starts_with('.') && !word.ends_with('.') {
            self.reach(&node.ends);
        }
        if is_last || script.is_some() {
            for (dot, _) in word.match_indices('.').take(MAX_SEGMENTS) {
                if let Some(child) = node.literals.get(word.split_at(dot).0.as_bytes()) {
                    self.reach(&child.ends);
                    self.walk(child, rest, may_skip);
                }
            }
        }
        if may_skip && script.is_some_and(|stem| !is_last || INDEXES.contains(&stem)) {
            self.walk(node, rest, false);
        }
    }

    fn capture(&mut self, node: &Router<T>, segment: &'a [u8], rest: &'a [u8], may_skip: bool) {
        if let Some(child) = &node.any {
            self.captures.push(segment);
            self.walk(child, rest, may_skip);
            self.captures.pop();
        }
    }

    fn reach(&mut self, leaves: &[Leaf<T>]) {
        for leaf in leaves {
            let decode = |raw| Charset::Utf8.decode(standard_decode(raw));
            let values = self
                .captures
                .iter()
                .map(|raw| decode(raw))
                .map(Cow::into_owned);
            let captures = leaf.names.iter().cloned().zip(values).collect();
            let reached = Match {
                target: leaf.target,
                methods: leaf.methods,
                captures,
            };
            if !self.found.contains(&reached) {
                self.found.push(reached);
            }
        }
    }
}

fn script_stem(word: &str) -> Option<&str> {
    word.rsplit_once('.')
        .filter(|(_, suffix)| SCRIPTS.contains(suffix))
        .map(|(stem, _)| stem)
}

#[cfg(test)]
mod tests;
