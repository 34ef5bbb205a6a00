//! YAML text to a tree in which every node knows where it stands.
//!
//! Scalars stay text, so `0.10` keeps its digits and `no` is never taken for `false`. What a
//! scalar means is decided by the key that it belongs to.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle, Span};

use super::diagnostic::Diagnostic;
use super::limits;

const MAX_DEPTH: usize = 32;

#[derive(Debug)]
pub(crate) struct Node {
    pub(super) span: Range<usize>,
    pub(super) value: Value,
    /// Its nodes after aliases are expanded. A limit on this is what stops an alias bomb.
    size: usize,
}

#[derive(Debug)]
pub(super) enum Value {
    Null,
    Scalar(String),
    List(Vec<Rc<Node>>),
    Map(Vec<(Rc<Node>, Rc<Node>)>),
}

impl Node {
    pub(super) fn scalar(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(text) => Some(text),
            _ => None,
        }
    }
}

struct Builder<'a> {
    text: &'a str,
    line_starts: Vec<usize>,
    /// The line, column and offset of the last marker. Counting on from there keeps a file that is
    /// one long line, as generated JSON is, from taking quadratic time.
    cursor: (usize, usize, usize),
    parser: Parser<'a, saphyr_parser::StrInput<'a>>,
    anchors: HashMap<usize, Rc<Node>>,
}

/// Parses the one document in `text`.
pub(crate) fn parse(text: &str) -> Result<Rc<Node>, Diagnostic> {
    let starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
    let parser = Parser::new_from_str(text);
    let mut builder = Builder {
        text,
        line_starts: starts.collect(),
        cursor: (1, 0, 0),
        parser,
        anchors: HashMap::new(),
    };
    let mut root = None;
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => break,
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (_, span) if root.is_some() => {
                return Err(Diagnostic::new(
                    span,
                    "the file has a second document",
                    "give each app a file of its own",
                ));
            }
            first => root = Some(builder.node(first, 0)?),
        }
    }
    root.filter(|root| !matches!(root.value, Value::Null))
        .ok_or_else(|| {
            Diagnostic::new(
                0..0,
                "the file is empty",
                "`stepgate init` writes a starter policy",
            )
        })
}

impl<'a> Builder<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Range<usize>), Diagnostic> {
        match self
            .parser
            .next_event()
            .unwrap_or(Ok((Event::StreamEnd, Span::default())))
        {
            Ok((event, span)) => Ok((event, self.offset(&span.start)..self.offset(&span.end))),
            Err(error) => {
                let at = self.offset(error.marker());
                let help = "indent with spaces, and quote a value that holds `: `, ` #`, `{`, `[` or a comma";
                Err(Diagnostic::new(
                    at..at,
                    format!("this is not valid YAML: {}", error.info()),
                    help,
                ))
            }
        }
    }

    fn offset(&mut self, marker: &Marker) -> usize {
        let line = marker.line();
        let column = marker.col();
        let (from, start) = match self.cursor {
            (last, from, start) if last == line => (from, start),
            _ => (
                0,
                self.line_starts
                    .get(line.saturating_sub(1))
                    .copied()
                    .unwrap_or(self.text.len()),
            ),
        };
        let (before, after) = self.text.split_at_checked(start).unwrap_or_default();
        let found = match column.checked_sub(from) {
            Some(ahead) => after.char_indices().nth(ahead).map(|(at, _)| start + at),
            None => before
                .char_indices()
                .nth_back(from - column - 1)
                .map(|(at, _)| at),
        };
        self.cursor = found.map_or(self.cursor, |at| (line, column, at));
        found.unwrap_or(self.text.len())
    }

    fn node(
        &mut self,
        (event, span): (Event<'a>, Range<usize>),
        depth: usize,
    ) -> Result<Rc<Node>, Diagnostic> {
        let wrong = |message, help| Err(Diagnostic::new(span.clone(), message, help));
        let (value, size, anchor) = match event {
            _ if depth > MAX_DEPTH => {
                return wrong(
                    "this is nested too deeply",
                    "a policy needs fewer than ten levels",
                );
            }
            Event::Scalar(.., Some(_))
            | Event::SequenceStart(_, Some(_))
            | Event::MappingStart(_, Some(_)) => {
                return wrong(
                    "YAML reads a leading `!` as a tag",
                    "put the whole value in single quotes",
                );
            }
            Event::Alias(anchor) => match self.anchors.get(&anchor) {
                Some(node) => return Ok(Rc::clone(node)),
                None => {
                    return wrong(
                        "this alias refers to itself",
                        "an alias must follow its anchor's whole value",
                    );
                }
            },
            Event::Scalar(text, ScalarStyle::Plain, anchor, _)
                if matches!(&*text, "" | "~" | "null") =>
            {
                (Value::Null, 1, anchor)
            }
            Event::Scalar(text, _, anchor, _) => {
                let size = 1 + text.len() / 64;
                (Value::Scalar(text.into_owned()), size, anchor)
            }
            Event::SequenceStart(anchor, _) => {
                let (items, size) = self.children(depth)?;
                (Value::List(items), size, anchor)
            }
            Event::MappingStart(anchor, _) => {
                let (items, size) = self.children(depth)?;
                (Value::Map(entries(items)), size, anchor)
            }
            _ => return wrong("a value is missing here", "check the indentation"),
        };
        let node = Rc::new(Node { span, value, size });
        if anchor != 0 {
            self.anchors.insert(anchor, Rc::clone(&node));
        }
        Ok(node)
    }

    fn children(&mut self, depth: usize) -> Result<(Vec<Rc<Node>>, usize), Diagnostic> {
        let mut items = Vec::new();
        let mut size = 1;
        loop {
            let next = self.next()?;
            if matches!(next.0, Event::SequenceEnd | Event::MappingEnd) {
                return Ok((items, size));
            }
            let span = next.1.clone();
            let item = self.node(next, depth + 1)?;
            size += item.size;
            let max = limits::current().max_policy_values;
            if size > max {
                let message = format!(
                    "the file has more than {max} values once its aliases are expanded (--max-policy-values)"
                );
                return Err(Diagnostic::new(
                    span,
                    message,
                    "use fewer aliases, or keep a long list in a file",
                ));
            }
            items.push(item);
        }
    }
}

/// Pairs keys with values, and applies `<<: *anchor`.
fn entries(items: Vec<Rc<Node>>) -> Vec<(Rc<Node>, Rc<Node>)> {
    let mut items = items.into_iter();
    let pairs = std::iter::from_fn(|| items.next().zip(items.next()));
    let is_merge = |(key, value): &(Rc<Node>, Rc<Node>)| {
        key.scalar() == Some("<<") && matches!(value.value, Value::Map(_))
    };
    let (merges, mut own): (Vec<_>, Vec<_>) = pairs.partition(is_merge);
    if merges.is_empty() {
        return own;
    }
    let key_of = |(key, _): &(Rc<Node>, Rc<Node>)| key.scalar().map(str::to_owned);
    let mut known: HashSet<_> = own.iter().filter_map(key_of).collect();
    for (_, merged) in merges {
        let Value::Map(inherited) = &merged.value else {
            continue;
        };
        let is_new =
            |(key, _): &&(Rc<Node>, Rc<Node>)| key.scalar().is_none_or(|key| !known.contains(key));
        own.extend(inherited.iter().filter(is_new).cloned());
        known.extend(inherited.iter().filter_map(key_of));
    }
    own
}
