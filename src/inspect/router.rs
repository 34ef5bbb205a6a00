//! Finds every pattern that some reading of a path could reach.
//!
//! On top of the readings, matching ignores case and empty segments, allows a format suffix on
//! the last segment, looks past a front controller such as `/index.php`, and lets a script's
//! pattern cover any path that follows the script.

mod pattern;

use std::borrow::Cow;
use std::collections::BTreeMap;

use foldhash::HashMap;

use smallvec::SmallVec;

pub(crate) use self::pattern::Pattern;
use self::pattern::{MAX_SEGMENTS, Segment};
use super::Unreadable;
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
/// What the search behind inner `**`s may cost for one request, in about the bytes that it reads.
const MAX_GAP_COST: usize = 1 << 20;
/// What a step of that search costs besides its bytes.
const STEP_COST: usize = 32;

/// A tree of patterns, each leading to a `T`. Its cost follows the path's depth, not the count.
#[derive(Debug)]
pub(crate) struct Router<T> {
    literals: HashMap<Box<[u8]>, Self>,
    any: Option<Box<Self>>,
    /// Wildcards with a suffix, by the folded suffix.
    suffixed: BTreeMap<String, Self>,
    /// What follows a `**` that is not the end of its pattern.
    after_gap: Option<Box<Self>>,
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
            suffixed: BTreeMap::new(),
            after_gap: None,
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
            let ends_in_script = matches!(
                all.last(),
                Some(Segment::Suffixed { suffix, .. }) if script_stem(&text::fold(suffix)).is_some()
            );
            return self.insert(all, ends_in_script, pattern.methods, target);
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
        for (index, segment) in segments.iter().enumerate() {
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
                Segment::Suffixed { name, suffix } => {
                    names.push(name.clone());
                    node = node.suffixed.entry(text::fold(suffix).into()).or_default();
                }
                Segment::Many if index + 1 == segments.len() => covers = true,
                Segment::Many => node = node.after_gap.get_or_insert_default(),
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

    pub(crate) fn find(&self, readings: &Readings<'_>) -> Result<Matches<T>, Unreadable> {
        let mut search = Search {
            captures: SmallVec::new(),
            found: Matches::new(),
            is_in_gap: false,
            gap_cost: 0,
        };
        for reading in readings {
            search.walk(self, reading.strip_prefix(b"/").unwrap_or(reading), true);
        }
        if search.gap_cost > MAX_GAP_COST {
            return Err(Unreadable::PathTooDeep);
        }
        Ok(search.found)
    }
}

struct Search<'a, T> {
    captures: SmallVec<[&'a [u8]; 4]>,
    found: Matches<T>,
    is_in_gap: bool,
    gap_cost: usize,
}

impl<'a, T: Copy + PartialEq> Search<'a, T> {
    /// Each call goes one level down the tree or uses up `may_skip`, which bounds the recursion.
    fn walk(&mut self, node: &Router<T>, mut path: &'a [u8], may_skip: bool) {
        self.add_matches(&node.covers);
        if let Some(child) = &node.after_gap {
            self.cross_gap(child, path, may_skip);
        }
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
        self.capture_stem(node, segment, rest, may_skip);
        if is_last && let Some(dot) = memchr::memrchr(b'.', segment) {
            self.capture_stem(node, segment.split_at(dot).0, rest, may_skip);
        }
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

    /// Tries the wildcards whose suffix the segment ends in.
    fn capture_stem(
        &mut self,
        node: &Router<T>,
        segment: &'a [u8],
        rest: &'a [u8],
        may_skip: bool,
    ) {
        for (suffix, child) in &node.suffixed {
            let more_dots = suffix.matches('.').count().saturating_sub(1);
            let Some(dot) = memchr::memrchr_iter(b'.', segment).nth(more_dots) else {
                continue;
            };
            let (stem, end) = segment.split_at(dot);
            if text::fold(&String::from_utf8_lossy(end)) == **suffix {
                self.captures.push(stem);
                self.walk(child, rest, may_skip);
                self.captures.pop();
            }
        }
    }

    /// Goes on from each segment in turn.
    fn cross_gap(&mut self, node: &Router<T>, mut path: &'a [u8], may_skip: bool) {
        let was_in_gap = std::mem::replace(&mut self.is_in_gap, true);
        while self.afford(STEP_COST + path.len()) {
            self.walk(node, path, may_skip);
            let Some(start) = path.iter().position(|&byte| byte != b'/') else {
                break;
            };
            let mut parts = path.split_at(start).1.splitn(2, |&byte| byte == b'/');
            path = parts.nth(1).unwrap_or_default();
        }
        self.is_in_gap = was_in_gap;
    }

    fn afford(&mut self, cost: usize) -> bool {
        self.gap_cost = self.gap_cost.saturating_add(cost);
        self.gap_cost <= MAX_GAP_COST
    }

    /// Copying the captures, and comparing them with those of each match so far.
    fn cost_of_match(&self) -> usize {
        let captured: usize = self.captures.iter().map(|raw| raw.len()).sum();
        (STEP_COST + captured).saturating_mul(self.found.len() + 1)
    }

    fn add_matches(&mut self, leaves: &[Leaf<T>]) {
        for leaf in leaves {
            if self.is_in_gap && !self.afford(self.cost_of_match()) {
                return;
            }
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
