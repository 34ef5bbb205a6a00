//! Typed access to a YAML tree. A wrong value is reported and parsing goes on, so that one pass
//! finds every error.

use std::cell::{OnceCell, RefCell};
use std::collections::HashSet;
use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::diagnostic::{Diagnostic, Report};
use super::yaml::{self, Node, Value};
use super::{files, secrets};
use crate::util::clock::parse_duration;
use crate::util::text::suggest;

/// One file being read.
pub(crate) struct Reader<'a> {
    pub(super) text: &'a str,
    folder: &'a Path,
    diagnostics: RefCell<Vec<Diagnostic>>,
    /// What its URL paths may be relative to, as its file names are to `folder`.
    app_path: OnceCell<String>,
    /// The other files that it brought in, with a hash of each.
    pub(super) included: RefCell<Vec<(PathBuf, files::Digest)>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(path: &'a Path, text: &'a str) -> Self {
        let folder = path.parent().unwrap_or(Path::new(""));
        Self {
            text,
            folder,
            diagnostics: RefCell::default(),
            app_path: OnceCell::new(),
            included: RefCell::default(),
        }
    }

    /// Parses the text and hands its root to `read`. Succeeds only if no error was reported.
    pub(crate) fn read<T>(
        &self,
        path: &Path,
        read: impl FnOnce(Item<'_>) -> Option<T>,
    ) -> Result<T, Report> {
        let report = |diagnostics| Report::new(path, self.text, diagnostics);
        let root = yaml::parse(self.text).map_err(|diagnostic| report(vec![diagnostic]))?;
        let value = read(Item {
            node: &root,
            key: None,
            reader: self,
        });
        match (value, self.diagnostics.take()) {
            (Some(value), diagnostics) if diagnostics.is_empty() => Ok(value),
            (_, diagnostics) => Err(report(diagnostics)),
        }
    }
}

/// A value in the file. Each accessor returns `None` exactly when it has reported an error.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    node: &'a Node,
    key: Option<&'a Node>,
    reader: &'a Reader<'a>,
}

impl<'a> Item<'a> {
    pub(crate) fn error<T>(self, message: impl Into<String>, help: impl Into<String>) -> Option<T> {
        let node = match self.key {
            Some(key) if self.node.scalar().is_none() => key,
            _ => self.node,
        };
        let span = node.span.clone();
        self.reader
            .diagnostics
            .borrow_mut()
            .push(Diagnostic::new(span, message, help));
        None
    }

    /// Reports an error unless `condition` is true.
    pub(crate) fn require(
        self,
        condition: bool,
        message: impl Into<String>,
        help: impl Into<String>,
    ) -> Option<()> {
        if condition {
            Some(())
        } else {
            self.error(message, help)
        }
    }

    /// Reports an error at offsets within this scalar, or at all of it if it is folded or escaped.
    pub(super) fn error_within(self, diagnostic: Diagnostic) {
        let Range { start, end } = self.node.span;
        let source = self.reader.text.get(start..end).unwrap_or_default();
        let span = match self.node.scalar().and_then(|text| source.find(text)) {
            Some(at) => start + at + diagnostic.span.start..start + at + diagnostic.span.end,
            None => start..end,
        };
        self.reader
            .diagnostics
            .borrow_mut()
            .push(Diagnostic { span, ..diagnostic });
    }

    /// The key under which this value stands, as an item that errors can point at.
    pub(crate) fn key(self) -> Self {
        Self {
            node: self.key.unwrap_or(self.node),
            key: None,
            ..self
        }
    }

    fn unexpected<T>(self, expected: &str) -> Option<T> {
        let found = match self.node.value {
            Value::Null => "nothing",
            Value::Scalar(_) => "a single value",
            Value::List(_) => "a list",
            Value::Map(_) => "keys and values",
        };
        let subject = self
            .key
            .and_then(Node::scalar)
            .map_or("this".to_owned(), |key| format!("`{key}`"));
        let help = "check the indentation, and quote a text that starts with `{` or `[`";
        self.error(format!("{subject} takes {expected}, but has {found}"), help)
    }

    pub(crate) fn is_map(self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    pub(crate) fn is_list(self) -> bool {
        matches!(self.node.value, Value::List(_))
    }

    /// The text as written, with `${…}` left alone.
    pub(crate) fn literal(self) -> Option<&'a str> {
        self.node
            .scalar()
            .or_else(|| self.unexpected("a single value"))
    }

    /// The text, with `${NAME}` and `${file:PATH}` filled in.
    pub(crate) fn text(self) -> Option<String> {
        let Reader {
            folder, included, ..
        } = self.reader;
        let filled = secrets::fill(self.literal()?, folder, &mut included.borrow_mut());
        filled
            .map_err(|diagnostic| self.error_within(diagnostic))
            .ok()
    }

    /// The text as `parse` converts it. Its error is the help; the message quotes only the source.
    pub(crate) fn parse<T, E: Display>(
        self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let key = self
            .key
            .and_then(Node::scalar)
            .map_or(String::new(), |key| format!(" for `{key}`"));
        let written = crate::util::text::printable(self.literal()?, 60);
        // What stands before an `@` in a URL may be a password.
        let shown = if written.contains('@') {
            "this".to_owned()
        } else {
            format!("`{written}`")
        };
        match parse(&self.text()?) {
            Ok(value) => Some(value),
            Err(help) => self.error(format!("{shown} is not valid{key}"), help.to_string()),
        }
    }

    pub(crate) fn number<T: FromStr + PartialOrd + Display>(
        self,
        range: RangeInclusive<T>,
    ) -> Option<T> {
        let help = format!(
            "expected a number from {} to {}",
            range.start(),
            range.end()
        );
        self.parse(|text| {
            text.parse()
                .ok()
                .filter(|number| range.contains(number))
                .ok_or(help)
        })
    }

    pub(crate) fn duration(self) -> Option<Duration> {
        self.parse(parse_duration)
    }

    /// A duration that is not zero.
    pub(crate) fn period(self) -> Option<Duration> {
        self.parse(|text| match parse_duration(text)? {
            Duration::ZERO => Err("expected a duration longer than zero"),
            period => Ok(period),
        })
    }

    pub(crate) fn flag(self) -> Option<bool> {
        self.choice(&[("true", true), ("false", false)])
    }

    pub(crate) fn choice<T: Copy>(self, options: &[(&str, T)]) -> Option<T> {
        self.parse(|text| {
            let found = options.iter().find(|(name, _)| *name == text);
            found
                .map(|(_, value)| *value)
                .ok_or_else(|| suggest(text, options.iter().map(|(name, _)| *name)))
        })
    }

    /// A name that is safe in URLs, headers and metric labels.
    pub(crate) fn name(self) -> Option<String> {
        self.parse(|text| {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
            let is_name = (1..=64).contains(&text.len())
                && text.bytes().all(allowed)
                && !text.starts_with('.');
            is_name
                .then(|| text.to_owned())
                .ok_or("a name has up to 64 letters, digits, `_`, `-` and `.`")
        })
    }

    /// The path of the file's `public_url`, which is read before any section that needs it.
    pub(super) fn app_path(self) -> &'a str {
        self.reader.app_path.get().map_or("", String::as_str)
    }

    pub(super) fn set_app_path(self, path: &str) {
        self.reader.app_path.get_or_init(|| path.to_owned());
    }

    /// An `http` or `https` URL with no credentials in it.
    pub(crate) fn url(self) -> Option<url::Url> {
        self.parse(|text| match url::Url::parse(text) {
            Ok(url) if !url.username().is_empty() || url.password().is_some() => {
                Err("leave the credentials out of the URL")
            }
            Ok(url) if matches!(url.scheme(), "http" | "https") && url.has_host() => Ok(url),
            _ => Err("expected a URL that starts with http:// or https://"),
        })
    }

    /// The items of a list. A single value counts as a list of one.
    pub(crate) fn list(self) -> Vec<Self> {
        match &self.node.value {
            Value::List(items) => items
                .iter()
                .map(|node| Self {
                    node,
                    key: None,
                    ..self
                })
                .collect(),
            Value::Scalar(_) => vec![self],
            Value::Null | Value::Map(_) => self.unexpected("a list").unwrap_or_default(),
        }
    }

    /// Parses every item of a list that must not be empty.
    pub(crate) fn non_empty_list<T>(self, read: impl FnMut(Self) -> Option<T>) -> Option<Vec<T>> {
        if matches!(&self.node.value, Value::List(items) if items.is_empty()) {
            return self.error("this list is empty", "it needs at least one item");
        }
        let all: Vec<_> = self.list().into_iter().map(read).collect();
        all.into_iter()
            .collect::<Option<Vec<_>>>()
            .filter(|all| !all.is_empty())
    }

    /// The entries of a map whose keys the author chooses.
    pub(crate) fn entries(self) -> Vec<(&'a str, Self)> {
        let Value::Map(entries) = &self.node.value else {
            return self.unexpected("keys and values").unwrap_or_default();
        };
        let mut seen = HashSet::new();
        let read = |(key, node): &'a (_, std::rc::Rc<Node>)| {
            let item = Self {
                node,
                key: Some(std::rc::Rc::as_ref(key)),
                ..self
            };
            let name = item.key().literal()?;
            item.key().require(
                seen.insert(name),
                format!("the key `{name}` is given twice"),
                "remove one of them",
            )?;
            Some((name, item))
        };
        entries.iter().filter_map(read).collect()
    }

    /// A map with these keys and no others.
    pub(crate) fn section(self, keys: &[&str]) -> Option<Section<'a>> {
        let mut entries = self.entries();
        let mut suggestions = Vec::new();
        entries.retain(|(name, item)| {
            let is_known = keys.contains(name);
            if !is_known {
                let help = suggest(name, keys.iter().copied());
                item.key()
                    .error::<()>(format!("unknown key `{name}`"), &help);
                suggestions.push(help);
            }
            is_known
        });
        self.is_map().then_some(Section {
            item: self,
            entries,
            suggestions,
        })
    }
}

pub(crate) struct Section<'a> {
    pub(crate) item: Item<'a>,
    entries: Vec<(&'a str, Item<'a>)>,
    suggestions: Vec<String>,
}

impl<'a> Section<'a> {
    pub(crate) fn get(&self, key: &str) -> Option<Item<'a>> {
        self.entries
            .iter()
            .find(|(name, _)| *name == key)
            .map(|(_, item)| *item)
    }

    pub(crate) fn required_item(&self, key: &str) -> Option<Item<'a>> {
        self.get(key).or_else(|| {
            if self.suggestions.contains(&format!("did you mean `{key}`?")) {
                None
            } else {
                self.item.error(
                    format!("the key `{key}` is missing"),
                    format!("add `{key}:` to this section"),
                )
            }
        })
    }

    /// The value of an optional key.
    pub(crate) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(Item<'a>) -> Option<T>,
    ) -> Option<T> {
        self.get(key).and_then(read)
    }

    pub(crate) fn or<T>(
        &self,
        key: &str,
        default: T,
        read: impl FnOnce(Item<'a>) -> Option<T>,
    ) -> T {
        self.optional(key, read).unwrap_or(default)
    }

    pub(crate) fn required<T>(
        &self,
        key: &str,
        read: impl FnOnce(Item<'a>) -> Option<T>,
    ) -> Option<T> {
        self.required_item(key).and_then(read)
    }

    /// An optional section within this one. If it is absent, all its keys are.
    pub(crate) fn nested(&self, key: &str, keys: &[&str]) -> Self {
        let absent = || Self {
            item: self.item,
            entries: Vec::new(),
            suggestions: Vec::new(),
        };
        self.optional(key, |item| item.section(keys))
            .unwrap_or_else(absent)
    }

    pub(crate) fn entries(&self, key: &str) -> Vec<(&'a str, Item<'a>)> {
        self.get(key).map(Item::entries).unwrap_or_default()
    }

    pub(crate) fn list(&self, key: &str) -> Vec<Item<'a>> {
        self.get(key).map(Item::list).unwrap_or_default()
    }
}
