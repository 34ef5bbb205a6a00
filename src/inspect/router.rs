//! Finds every pattern that some reading of a path could reach.
//!
//! On top of the readings, matching ignores case and empty segments, allows a format suffix on
//! the last segment, looks past a front controller such as `/index.php`, and lets a script's
//! pattern cover any path that follows the script.

mod pattern;

use std::borrow::Cow;

use foldhash::HashMap;

use smallvec::SmallVec;

pub(crate) use self::pattern::Pattern;
use self::pattern::{MAX_SEGMENTS, Segment};
use super::decode::{Charset, standard_decode};
use super::method::Methods;
use super::path::Readings;
use crate::util::text;

const SCRIPTS: [&str; 16] = [
    "php", "php5", "php7", "php8", "phtml", "asp", "aspx", "ashx", "asmx", "svc", "jsp", "cfm",
    "cgi", "fcgi", "pl", "py",
];
/// Scripts that a server runs when asked for their folder.
const INDEXES: [&str; 2] = ["index", "default"];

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
            .find_map(|(index, segment)| match segment {
                Segment::Literal(word) => Some((index, script_stem(&text::fold(word))?.to_owned())),
                _ => None,
            });
        let Some((index, stem)) = script else {
            return self.insert(all, false, pattern.methods, target);
        };
        let is_last = index + 1 == all.len();
        self.insert(all, is_last, pattern.methods, target);
        // Rewriting hides a front controller or an index, and content negotiation an extension.
        let mut other = all.clone();
        other.remove(index);
        // With only wildcards left, the pattern would cover every other script as well.
        let names_more = all
            .iter()
            .skip(index + 1)
            .any(|segment| matches!(segment, Segment::Literal(_)));
        if names_more || INDEXES.contains(&stem.as_str()) {
            self.insert(&other, false, pattern.methods, target);
        }
        other.insert(index, Segment::Literal(stem));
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
        self.add_matches(&node.covers);
        if let Some(after_empty) = path.strip_prefix(b"/") {
            self.capture(node, b"", after_empty, may_skip);
        }
        while let [b'/', rest @ ..] = path {
            path = rest;
        }
        if path.is_empty() {
            return self.add_matches(&node.ends);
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
            self.add_matches(&node.ends);
        }
        if is_last || script.is_some() {
            for (dot, _) in word.match_indices('.').take(MAX_SEGMENTS) {
                if let Some(child) = node.literals.get(word.split_at(dot).0.as_bytes()) {
                    self.add_matches(&child.ends);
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

    fn add_matches(&mut self, leaves: &[Leaf<T>]) {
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
