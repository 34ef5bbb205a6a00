//! All the parameters of a request, from its query and its body, with every occurrence kept.

use std::borrow::Cow;

use http::HeaderMap;

use super::decode::Charset;
use super::media::{self, BodyType, Media};
use super::name::{FieldName, FoldCache, Relation};
use super::{Unreadable, form, json, multipart};

const MAX_NAME: usize = 4096;
/// Each member of a JSON object repeats its parent's name, so a small body can hold long names.
const NAME_BYTES_PER_FIELD: usize = 512;
const MIN_NAME_BYTES: usize = 1 << 20;

/// How much of a request is read. Reaching any bound makes it unreadable.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) bytes: usize,
    pub(crate) fields: usize,
    pub(crate) depth: usize,
}

#[derive(Debug)]
pub(crate) struct Params<'a> {
    pub(super) found: Vec<Param<'a>>,
    pub(super) bounds: Bounds,
    /// The body holds values under no name that a policy could give, as a JSON batch does.
    pub(super) has_unnamed: bool,
    /// The body is of a type that is not read here.
    is_opaque: bool,
    /// The length of all names so far.
    name_bytes: usize,
    effort: usize,
}

#[derive(Debug)]
pub(super) struct Param<'a> {
    pub(super) name: Cow<'a, str>,
    pub(super) content: Content<'a>,
    pub(super) source: Source,
    fold_cache: FoldCache,
}

impl Param<'_> {
    #[inline]
    pub(super) fn relation_to(&self, name: &FieldName) -> Relation {
        name.relation_with(&self.name, &self.fold_cache)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Content<'a> {
    Text(Cow<'a, str>),
    /// A JSON number, whose dot can only be a decimal point.
    Number(Cow<'a, str>),
    Null,
    /// `[]` or `{}`.
    Empty,
    /// An upload, by its file name.
    File(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Query,
    Body,
    /// Seen only by an app that parses the same bytes another way. Such a value is one more
    /// reading, never a conflict, since an innocent request can hold one by chance.
    Alternative,
}

impl<'a> Params<'a> {
    /// Whether a body with these headers is of a type in which apps look for parameters.
    pub(crate) fn may_be_in_body(headers: &HeaderMap) -> bool {
        !matches!(Media::of(headers), Ok((Media::Other, _)))
    }

    pub(crate) fn from_query(query: Option<&'a str>, bounds: Bounds) -> Result<Self, Unreadable> {
        let mut params = Self::empty(bounds);
        if let Some(query) = query {
            form::read(query.as_bytes(), Charset::Utf8, Source::Query, &mut params)?;
        }
        Ok(params)
    }

    fn empty(bounds: Bounds) -> Self {
        Self {
            found: Vec::new(),
            bounds,
            has_unnamed: false,
            is_opaque: false,
            name_bytes: 0,
            effort: usize::MAX,
        }
    }

    /// Makes reading stop with [`Unreadable::TooCostly`] once the body, what it inflates to, or
    /// the names in it exceed this many bytes. The caller can then start again on another thread.
    pub(crate) fn with_effort(self, effort: usize) -> Self {
        Self { effort, ..self }
    }

    /// Adds the body's parameters. `declared` says what a body of no known type holds.
    pub(crate) fn read_body(
        &mut self,
        headers: &HeaderMap,
        body: &'a [u8],
        declared: Option<BodyType>,
    ) -> Result<(), Unreadable> {
        if body.is_empty() {
            return Ok(());
        }
        let (media, charset) = Media::of(headers)?;
        let media = match (media, declared.and_then(BodyType::media)) {
            (Media::Untyped | Media::Other, Some(declared)) => declared,
            (Media::Untyped, _) => {
                self.is_opaque = declared.is_none();
                self.check_effort(body.len())?;
                // Raw bytes can hold any number of `&` by chance, which is no reason to refuse
                // them.
                let read = form::read(body, charset, Source::Alternative, self);
                self.has_unnamed |= read.is_err();
                return Ok(());
            }
            (Media::Other, _) => {
                self.is_opaque = declared.is_none();
                return Ok(());
            }
            (media, _) => media,
        };
        self.check_effort(body.len())?;
        let plain = match media::inflate(headers, body, self.bounds.bytes.min(self.effort)) {
            Err(Unreadable::TooLarge(_)) if self.effort < self.bounds.bytes => {
                return Err(Unreadable::TooCostly);
            }
            plain => plain?,
        };
        match plain {
            Cow::Borrowed(plain) => self.parse(&media, charset, plain)?,
            Cow::Owned(plain) => {
                self.parse_copy(&media, charset, &plain)?;
                // An app that ignores `Content-Encoding` parses the compressed bytes.
                match media {
                    Media::Form => form::read(body, charset, Source::Alternative, self)?,
                    Media::Multipart { .. } => return Err(Unreadable::Encoding),
                    _ => {}
                }
            }
        }
        // Jetty and others let this field name the charset of the rest.
        let labels = self.all(&FieldName::CHARSET).unwrap_or_default();
        for label in &labels {
            if !label.is_empty() {
                Charset::named(label)?;
            }
        }
        Ok(())
    }

    pub(crate) fn check_effort(&self, bytes: usize) -> Result<(), Unreadable> {
        if bytes > self.effort {
            Err(Unreadable::TooCostly)
        } else {
            Ok(())
        }
    }

    fn parse(&mut self, media: &Media, charset: Charset, body: &'a [u8]) -> Result<(), Unreadable> {
        // Many apps parse a body as the type that they expect, whatever it says that it is.
        let start = body
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(body)
            .trim_ascii_start();
        let looks_like_json = matches!(start, [b'{', ..] | [b'[', b'{', ..]);
        match media {
            Media::Multipart { .. } if looks_like_json => Err(Unreadable::Multipart(
                "there is data before the first boundary",
            )),
            Media::Multipart { boundary } => multipart::read(body, boundary, charset, self),
            Media::Form if !looks_like_json => form::read(body, charset, Source::Body, self),
            Media::Form | Media::Json | Media::Untyped | Media::Other => {
                self.parse_json(media, charset, body)
            }
        }
    }

    fn parse_json(
        &mut self,
        media: &Media,
        charset: Charset,
        body: &'a [u8],
    ) -> Result<(), Unreadable> {
        let marked = crate::util::text::marked_encoding(body);
        if marked.is_some_and(|(encoding, _)| encoding != encoding_rs::UTF_8) {
            return Err(Unreadable::Charset);
        }
        if charset == Charset::Windows1252 && !body.is_ascii() {
            let text = charset.decode(Cow::Borrowed(body));
            return self.parse_copy(media, Charset::Utf8, text.as_bytes());
        }
        json::read(body, Source::Body, self)?;
        if body.contains(&b'&') {
            form::read(body, charset, Source::Alternative, self)?;
        }
        Ok(())
    }

    /// Parses bytes that do not outlive this call.
    fn parse_copy(
        &mut self,
        media: &Media,
        charset: Charset,
        body: &[u8],
    ) -> Result<(), Unreadable> {
        let mut copy = Params::empty(self.bounds).with_effort(self.effort);
        copy.parse(media, charset, body)?;
        self.has_unnamed |= copy.has_unnamed;
        let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        for param in copy.found {
            let content = match param.content {
                Content::Text(text) => Content::Text(own(text)),
                Content::Number(digits) => Content::Number(own(digits)),
                Content::Null => Content::Null,
                Content::Empty => Content::Empty,
                Content::File(name) => Content::File(name),
            };
            self.push(own(param.name), content, param.source)?;
        }
        Ok(())
    }

    pub(super) fn push(
        &mut self,
        name: Cow<'a, str>,
        content: Content<'a>,
        source: Source,
    ) -> Result<(), Unreadable> {
        if self.found.len() >= self.bounds.fields {
            return Err(Unreadable::TooManyFields(self.bounds.fields));
        }
        // Any stretch of an innocent body can look like a name to a parser of another type.
        if source != Source::Alternative {
            self.count_name(&name)?;
        }
        self.found.push(Param {
            name,
            content,
            source,
            fold_cache: FoldCache::default(),
        });
        Ok(())
    }

    fn count_name(&mut self, name: &str) -> Result<(), Unreadable> {
        if name.len() > MAX_NAME {
            return Err(Unreadable::LongName(MAX_NAME));
        }
        self.name_bytes += name.len();
        let max_name_bytes = self
            .bounds
            .fields
            .saturating_mul(NAME_BYTES_PER_FIELD)
            .max(MIN_NAME_BYTES);
        if self.name_bytes > max_name_bytes {
            return Err(Unreadable::LongNames(max_name_bytes));
        }
        self.check_effort(self.name_bytes)
    }

    /// Fails if the body was of a type that cannot be read. A route that reads fields asks this,
    /// so that an unread field is never taken for an absent one.
    pub(crate) fn require_whole(&self) -> Result<(), Unreadable> {
        if self.is_opaque {
            Err(Unreadable::UnknownType)
        } else {
            Ok(())
        }
    }

    /// Every text that an app could take as a value of `name`: each occurrence, and for
    /// `name[key]=value` both the key and the value. `None` if one of them cannot be told.
    pub(crate) fn all(&self, name: &FieldName) -> Option<Vec<Cow<'_, str>>> {
        self.values(name, None)
    }

    /// `empty` stands for `[]` and `{}`.
    fn values(&self, name: &FieldName, empty: Option<&'static str>) -> Option<Vec<Cow<'_, str>>> {
        let mut values = Vec::new();
        for param in &self.found {
            match param.relation_to(name) {
                Relation::Unrelated => continue,
                Relation::Inside(key) if !key.is_empty() => values.push(Cow::Owned(key)),
                Relation::Inside(_) | Relation::Same => {}
            }
            match &param.content {
                Content::Text(text) | Content::Number(text) => values.push(Cow::Borrowed(&**text)),
                Content::Empty => values.extend(empty.map(Cow::Borrowed)),
                Content::Null => {}
                Content::File(_) => return None,
            }
        }
        Some(values)
    }

    /// As [`Self::all`], but also `None` if the body may hold the value where no name reaches.
    /// An empty list or object counts as an empty text, since sending one can change something.
    pub(crate) fn all_for_certain(&self, name: &FieldName) -> Option<Vec<Cow<'_, str>>> {
        if self.has_unnamed || self.is_opaque {
            return None;
        }
        self.values(name, Some(""))
    }

    /// Whether the body has this field, spelled as the policy spells it.
    pub(crate) fn is_plainly_in_body(&self, name: &FieldName) -> bool {
        let mut in_body = self.found.iter().filter(|it| it.source == Source::Body);
        in_body.any(|param| name.is_written_as(&param.name))
    }

    /// Whether the body is of a type that is not read here.
    pub(crate) fn is_opaque(&self) -> bool {
        self.is_opaque
    }

    pub(crate) fn names_and_texts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.found.iter().filter_map(|param| match &param.content {
            Content::Text(text) => Some((&*param.name, &**text)),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests;
