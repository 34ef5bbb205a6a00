//! JSON bodies, flattened to the names that a form would use: `payment[amount]`, `items[0]`.
//!
//! Every occurrence of a key is kept, and every number keeps the digits that were sent.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::Unreadable;
use super::params::{Content, Params, Source};

/// Each member repeats its parent's name, so this bounds the memory that the names take.
const MAX_PARENT_NAME: usize = 2048;

pub(super) fn read<'a>(
    text: &'a [u8],
    source: Source,
    params: &mut Params<'a>,
) -> Result<(), Unreadable> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    params.has_unnamed |= !text.trim_ascii_start().starts_with(b"{");
    let mut walk = Walk {
        params,
        source,
        numbers: Numbers(text),
        refused: None,
    };
    let mut parser = serde_json::Deserializer::from_slice(text);
    let root = Member {
        walk: &mut walk,
        name: Cow::Borrowed(""),
        depth: 0,
    };
    let parsed = root.deserialize(&mut parser).and_then(|()| parser.end());
    parsed.map_err(|error| {
        let position = || format!("at line {}, column {}", error.line(), error.column());
        walk.refused.unwrap_or_else(|| Unreadable::Json(position()))
    })
}

struct Walk<'a, 'p> {
    params: &'p mut Params<'a>,
    source: Source,
    numbers: Numbers<'a>,
    refused: Option<Unreadable>,
}

struct Member<'a, 'p, 'w> {
    walk: &'w mut Walk<'a, 'p>,
    name: Cow<'a, str>,
    depth: usize,
}

#[derive(Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a, 'p> Member<'a, 'p, '_> {
    fn child(&mut self, key: Cow<'a, str>) -> Member<'a, 'p, '_> {
        let name = if self.depth == 0 {
            key
        } else {
            Cow::Owned(format!("{}[{key}]", self.name))
        };
        Member {
            walk: self.walk,
            name,
            depth: self.depth + 1,
        }
    }

    fn refuse<E: Error>(walk: &mut Walk<'_, '_>, reason: Unreadable) -> E {
        walk.refused = Some(reason);
        E::custom("refused")
    }

    fn enter<E: Error>(&mut self) -> Result<(), E> {
        let max_depth = self.walk.params.bounds.depth;
        if self.depth >= max_depth {
            return Err(Self::refuse(self.walk, Unreadable::TooDeep(max_depth)));
        }
        if self.name.len() > MAX_PARENT_NAME {
            let message = format!("a path of keys is longer than {MAX_PARENT_NAME} bytes");
            return Err(Self::refuse(self.walk, Unreadable::Json(message)));
        }
        Ok(())
    }

    fn leaf<E: Error>(self, content: Content<'a>) -> Result<(), E> {
        let pushed = self.walk.params.push(self.name, content, self.walk.source);
        pushed.map_err(|reason| Self::refuse(self.walk, reason))
    }

    fn number<E: Error>(self) -> Result<(), E> {
        let digits = self
            .walk
            .numbers
            .next()
            .ok_or_else(|| E::custom("lost a number"))?;
        self.leaf(Content::Number(Cow::Borrowed(digits)))
    }
}

impl<'a> DeserializeSeed<'a> for Member<'a, '_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'a>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Member<'a, '_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<(), M::Error> {
        self.enter()?;
        let mut is_empty = self.depth > 0;
        while let Some(Key(key)) = map.next_key()? {
            map.next_value_seed(self.child(key))?;
            is_empty = false;
        }
        if is_empty {
            self.leaf(Content::Empty)
        } else {
            Ok(())
        }
    }

    fn visit_seq<S: SeqAccess<'a>>(mut self, mut seq: S) -> Result<(), S::Error> {
        self.enter()?;
        let mut count = 0usize;
        while seq
            .next_element_seed(self.child(Cow::Owned(count.to_string())))?
            .is_some()
        {
            count += 1;
        }
        if count == 0 {
            self.leaf(Content::Empty)
        } else {
            Ok(())
        }
    }

    fn visit_borrowed_str<E: Error>(self, text: &'a str) -> Result<(), E> {
        self.leaf(Content::Text(Cow::Borrowed(text)))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.leaf(Content::Text(Cow::Owned(text.to_owned())))
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<(), E> {
        self.leaf(Content::Text(Cow::Borrowed(if value {
            "true"
        } else {
            "false"
        })))
    }

    fn visit_unit<E: Error>(self) -> Result<(), E> {
        self.leaf(Content::Null)
    }

    fn visit_u64<E: Error>(self, _: u64) -> Result<(), E> {
        self.number()
    }

    fn visit_i64<E: Error>(self, _: i64) -> Result<(), E> {
        self.number()
    }

    fn visit_f64<E: Error>(self, _: f64) -> Result<(), E> {
        self.number()
    }
}

/// The numbers of a document as written, in order. The parser has checked the text up to each
/// before it is asked for, but can only offer it as a float.
struct Numbers<'a>(&'a [u8]);

impl<'a> Iterator for Numbers<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let mut quoted = false;
        let mut escaped = false;
        let start = self.0.iter().position(|&byte| {
            quoted ^= byte == b'"' && !escaped;
            escaped = byte == b'\\' && !escaped;
            !quoted && (byte == b'-' || byte.is_ascii_digit())
        })?;
        let rest = self.0.get(start..)?;
        let length = rest
            .iter()
            .take_while(|byte| b"0123456789+-.eE".contains(byte))
            .count();
        let (number, rest) = rest.split_at(length);
        self.0 = rest;
        std::str::from_utf8(number).ok()
    }
}
